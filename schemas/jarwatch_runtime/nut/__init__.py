"""The line protocol of Network UPS Tools (RFC 9271), which edge and controller both speak."""
