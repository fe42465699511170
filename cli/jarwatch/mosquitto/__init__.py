"""Mosquitto's accounts, ACL, certificates and configuration, from site files."""
