"""Commissioning: proving a site's devices by moving its battery, and handing them back."""
