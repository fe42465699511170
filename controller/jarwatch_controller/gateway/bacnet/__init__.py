"""BACnet/IP. `identifiers` says what is served, and imports no BACnet library."""
