"""Commands from MQTT, the console and NUT: `router` delivers them, and `handler` runs them."""
