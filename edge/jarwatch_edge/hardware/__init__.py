"""What the I²C source and the relays are built from: the bus, a driver for each chip, and pins."""
