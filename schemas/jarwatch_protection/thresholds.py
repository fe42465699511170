"""Every fixed number of the protection, with its reason.

Voltages are per cell. A rate in C is amperes over the rated capacity. A depth is charge over the
rated capacity: 0.01 takes 18 s at 2 C. These are engineering choices, not published figures.
"""

# What a lead-acid cell can read
REST_V_PER_CELL = 2.12
"""A full cell with no current. A charger held here neither fills nor drains it."""
RESTING_V_PER_CELL = 2.09
"""A cell above this rests or charges, if another cell of its string is at the cutoff."""
CHARGER_V_PER_CELL = 2.20
"""Only a charger holds a cell above this."""
DRAINED_V_PER_CELL = 1.95
"""Under this, a cell is either empty or under load."""
DEAD_V_PER_CELL = 1.60
"""With no load, even an empty jar with one shorted cell of six reads more."""
HIGHEST_V_PER_CELL = 3.0
"""No charger takes a whole cell this high."""
LOWEST_V_PER_CELL = 0.5
"""A lower reading is a broken wire, unless the second measurement confirms it."""
LOWEST_UNCONFIRMED_V_PER_CELL = 1.0
"""The same where there is no second measurement. The cutoff comes long before this."""
REVERSED_V_PER_CELL = (-1.0, -0.2)
"""An empty jar that the others drive backwards reads in this range. A broken wire reads near 0."""
COLLAPSING_V_PER_CELL = 1.75
"""From here a loaded cell can reverse before a slow source reads it again."""
NO_SIGNAL_V_PER_CELL = 0.1
"""A whole string that reads less than this has lost its sense wires."""
HIGHEST_LOADED_V_PER_CELL, LEAST_SAG_V_PER_C, SAG_UP_TO_C = 2.23, 0.05, 2.0
"""Under load a cell reads no more than the first, less the second for each C up to the third."""
MOST_SAG_V_PER_C = 0.15
"""The most that a cell sags for each further C of load."""
SURFACE_V_PER_CELL, SURFACE_DEPTH = 2.35, 0.01
"""Surface charge can hold a loaded cell this high, down to this depth."""
DIP_DEPTH = 0.1
"""A full cell dips and recovers, and so does one whose load was reduced, for this much charge."""
LEAST_FALL_V_PER_DEPTH, USUAL_FALL_V_PER_DEPTH = 0.15, 0.45
"""After that it falls as its acid is used: at least by the first, at UPS loads by the second."""
MOST_RISE_V_PER_C_AND_DEGREE = 0.0012
"""A cell that warms under load sags less, by at most this much."""

# The two measurements of a jar
MISMATCH_V_PER_CELL, MISMATCH_SHARE = 0.02, 0.0004
"""Calibrated channels agree within the first, plus this share of the string, plus their noise."""
CALIBRATED_SHARE, UNCALIBRATED_SHARE = 0.002, 0.015
"""How far two good converters differ: usually, and at the most. Their ratio is learnt."""
CALIBRATION_S = 600.0
"""The ratio is learnt from the first frames. Then it follows this slowly, so a drift shows."""
RECALIBRATE_S = 6 * 3600.0
"""The ratio is learnt anew after a small mismatch has lasted this long with no load."""
CALIBRATES_WITH_JARS = 5
"""With fewer jars than this and one of them unread, a weak jar could pass for the ratio."""
LINK_RANGE_V_PER_C = (-0.001, 0.01)
"""What the cables between jars drop, for each jar and each C. Noise can make it negative."""
NOISE_FRAMES, NOISE_LIMIT = 50, 4.0
"""Noise is averaged over this many frames. It stays within this many standard deviations."""
MOST_NOISE_V_PER_JAR = 0.001
"""A channel with much more noise than this is faulty, and must not widen the tolerance."""
PEERS_V_PER_CELL = 0.05
"""Healthy jars of one string stay this close to each other under load."""
STEP_V_PER_CELL = 0.03
"""No healthy jar moves this far between two frames at a steady current."""
RISE_V_PER_CELL = 0.01
"""A move of this size, beyond the noise, is real."""
FROZEN_V_PER_CELL, FROZEN_FRAMES = 0.005, 5
"""A channel that repeats one number this often, while the others move this far, is frozen."""
FROZEN_ALONE_FRAMES = 10
"""So is one that repeats it this often, while every other channel changes in every frame."""
STUCK_V_PER_CELL = 0.002
"""A loaded jar falls by more than this while all the others clearly fall."""
COARSEST_V_PER_CELL = 0.05
"""The largest step in which a device reports a voltage."""

# Sense wires
WIRE_V_PER_CELL, WIRE_ON_CHARGE_V_PER_CELL = 0.035, 0.15
"""The least shift that counts as a loose wire. Healthy jars spread far more on charge."""
MIRROR_SHARE = 0.6
"""Two moves mirror each other if the smaller is at least this share of the larger."""
COMPARABLE_S = 300.0
"""In a longer time, one jar can recover while its neighbour fails."""

# The current
STEADY_SHARE, STEADY_C = 0.05, 0.01
"""A current is steady while it changes by less than this share, plus this rate."""
UNSTEADY_S = 30.0
"""A load that stepped this recently may step again in the middle of a scan."""
SCAN_S = 2.0
"""Frames further apart than this are seldom taken across a load step."""
REAL_LOAD_C = 0.05
"""A load of this size shows clearly in the voltage."""
NO_CURRENT_C = 0.002
"""A battery that carries a load and reads less than this has a dead current sensor."""
TRICKLE_OUT_C = 0.005
"""A drained battery that gives this much is discharging, though it is within the deadband."""
HIGHEST_RATE_C = 30.0
"""More than a short circuit."""
DEADBAND_A, DEADBAND_RANGE_C = 0.15, (0.003, 0.03)
"""A current sensor's offset, kept within these rates for very large and very small jars."""
REBOUND_V_PER_CELL, REBOUNDING_C = 0.01, 0.1
"""A cell rises by at least the first when a load of at least the second is removed."""
REBOUND_S = (1.0, 10.0)
"""The rebound shows after the first time. It cannot be seen in frames slower than the second."""
LEAST_RISE_V_PER_C = 0.1
"""Even a drained cell rises by this much for each C of charge."""
CHARGER_LIMIT_TIMES = 3.0
"""No charger gives this many times the profile's bulk current."""
IDLE_SHARE, CLEAR_LOAD_C = 0.02, 0.3
"""A parallel string is idle under this share of another's current. Under this load it shows."""
SMALL_SHARE = 0.25
"""Up to this share, the current that an open string reads may be its sensor's offset."""
OPENING_V_PER_CELL = 0.15
"""A jar that drops this far within three frames, while the others rise, has an open cell."""
OPEN_CELL_V_PER_CELL, SURELY_OPEN_V_PER_CELL = 2.5, 2.75
"""A jar has an open cell above the first with no current, and above the second with very little."""

# Slow sources
AGE_ERROR_S = 0.2
"""Ages are rounded, and counted on another clock than the frames."""
PEAK_S = 150.0
"""Several readings of the slowest source fall in this time, so one of them shows a load's peak."""

# The cutoff
LEAK = 0.1
"""Seconds that are taken off the time under the cutoff, for each second above it."""
KNEE_V_PER_DEPTH = 2.6
"""Only the knee, which is the end of a discharge, falls this steeply: 1.4 mV/s at 2 C."""
KNEE_WITHIN_DEPTH = 0.12
"""A knee would also reach the cutoff within this much charge."""
KNEE_FRAMES, KNEE_POINTS = 5, 60
"""A steep fall is measured over three groups of the first, and its speeding up over the second."""
KNEE_SPEEDS_UP = 1.05
"""The least by which a knee is steeper in each span than in the one before."""
FRAME_S = 1.0
"""The time under the cutoff that a single frame proves, at the most."""
AT_CUTOFF_V_PER_CELL = 0.03
"""A jar this close is as good as at its cutoff."""
SINKING_V_PER_CELL = 0.008
"""A jar that falls this much further under its cutoff is under load, whatever the current reads."""
TREND_V_PER_CELL, TREND_S, TREND_SETTLES_S = 0.10, 20.0, 60.0
"""The trend counts only this close to the cutoff, over this window, after this steady time."""
TREND_LOAD_SHARE = 0.08
"""The trend starts again when the load has changed by this share."""
KNEE_STEEPENS = 3.0
"""The most that a knee steepens from one window to the next."""
CUTOFF_RANGE_C = (-15.0, 50.0)
"""The temperatures, in °C, between which the cutoff is corrected."""

# Temperatures, in °C
REFERENCE_C = 25.0
"""The temperature at which a profile's voltages hold."""
PROBE_RANGE_C = (-35.0, 110.0)
"""An open thermistor and the error codes of digital probes (−127, −256) all read outside this."""
POWER_ON_C = 85.0
"""What a DS18B20 reads before its first conversion."""
UNDER_AMBIENT_C, SUDDEN_FALL_C = 30.0, 20.0
"""No jar is this much colder than the room, and none cools by this much between two frames."""
COOLING_C_PER_S, LIKE_AMBIENT_C = 5 / 3600, 5.0
"""A hot jar in a cool room cools at least this fast, until it is this close to the room."""

# Tests, the shutdown and the restore
CHARGER_RETURNS_S = 10.0
"""How long a charger may take to carry the load again after a test."""
SELF_TEST_S = 70.0
"""A UPS tests its own battery for up to a minute."""
SHORTEST_SHUTDOWN_S = 30.0
"""Servers get this long to stop before a power cycle, even with no warning time set."""
RESERVE_SHUTDOWNS = 1.25
"""The battery must hold the charge for this many shutdowns before the load is restored."""
FIRST_RUNTIME_S = 60.0
"""It must also last this long, which the controller needs to see that an outage will be short."""
NEAR_FLOAT_V_PER_CELL = 0.05
"""A battery this close to its float voltage counts as being there."""
LONGEST_STEP_S = 900.0
"""One reading of the current says nothing about a longer silence before it."""
