"""The UPS itself, read through its NUT server. `variables` says what is valid of its readings."""
