"""Network UPS Tools (RFC 9271): our own server, and the client of an existing one."""
