"""Victron's SmartShunt and BMV. `protocol` parses what they send, and `source` converts it."""
