"""Steered loads: cars, heaters and appliances. What is particular to a kind is in the module named for it."""
