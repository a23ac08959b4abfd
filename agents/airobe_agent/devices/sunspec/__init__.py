"""SunSpec: the models, their discovery on a device, and the driver."""
