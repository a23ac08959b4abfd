"""Home Assistant as a driver: its entities as signals, and its services as commands."""
