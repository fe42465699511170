"""The decisions of a UPS cabinet: parallel strings on one charger and one load.

`logic` passes each frame through the other modules, in order. `shutdown_control` decides about
the load, and `charger_control` about the charger. `commands` changes the `control_state` of both.
"""
