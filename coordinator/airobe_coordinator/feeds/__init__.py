"""Prices and weather: from services, files and topics."""
