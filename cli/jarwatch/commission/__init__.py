"""Commissioning a cabinet: write its site file, find its chips, check it and calibrate it."""
