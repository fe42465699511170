"""Lead-acid calculations. They are pure, so live control, replay and log analysis share them.

`monitor` passes each frame to `gauge`, `health` and `discharges`. The state machines in `shutdown`,
`charging` and `battery_test` act on what it finds. `discharge_curve`, `rating` and `ripple` are
formulas.
"""
