"""The MQTT client. Programs use `link`; `connection` and `refusals` are its parts."""
