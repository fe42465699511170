"""Topics, messages, the site file, battery profiles and the MQTT link."""
