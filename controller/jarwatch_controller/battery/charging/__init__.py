"""Charging: `stages` is the state machine, and `setpoints` turns a stage into volts and amperes.

`uc3906` sizes an analogue charger with the same stages, for `jarwatch calc`.
"""
