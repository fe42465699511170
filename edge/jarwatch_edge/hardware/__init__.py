"""A cabinet's sensors and relays: the bus, one driver a chip, and the board that scans them."""
