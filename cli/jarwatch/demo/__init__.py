"""The whole system on loopback, over simulated batteries."""
