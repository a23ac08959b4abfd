"""The closed loop: one conductor drives the real agents and coordinator, in memory or over MQTT."""
