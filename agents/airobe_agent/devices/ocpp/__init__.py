"""Chargers that speak OCPP 1.6J. It needs the extra `ocpp`."""
