"""Talk to a running controller over MQTT, as a building system would."""
