"""Simulated batteries, chargers and chips, for the demo and the tests."""

__all__: list[str] = []
