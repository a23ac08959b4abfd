"""Simulated steered loads: for each kind, its scenario keys and its physics."""
