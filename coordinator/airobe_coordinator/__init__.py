"""The coordinator: one plan for the whole community, and its record."""
