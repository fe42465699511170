"""The source for a home-built board: I²C converters, 1-Wire probes and a mains input."""
