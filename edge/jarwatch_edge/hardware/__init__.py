"""What sources, relays and chargers are built from: I²C, Modbus, the chips' drivers, and pins."""
