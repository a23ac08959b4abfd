"""History in InfluxDB, by way of an outbox on disk."""
