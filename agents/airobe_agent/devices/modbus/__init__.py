"""Modbus: the connection, its numbers, and the driver for register maps."""
