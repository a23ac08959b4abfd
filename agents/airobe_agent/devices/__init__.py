"""Meters, inverters and batteries behind one small interface."""
