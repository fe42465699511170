"""The gauge: state of charge and runtime, both set by the weakest jar.

THE MODEL

A cell's voltage is a curve of the charge that is left (`discharge_curve`), less a polarisation that
grows with the current and with depth. A fast discharge also locks some charge away, which returns
under a lighter load. The runtime is the time in which the load's mean uses up the charge, until the
load's peak takes the voltage to the cutoff.

Nothing in that is known exactly, so the gauge keeps a probability for each possible end. It starts
from the count of amp-hours and the jar's capacity. Each voltage moves it by as much as that
voltage's error allows. The runtime is the middle of that probability.

The *low bound*, which the manual calls the cautious runtime, signals the servers. It is the early
side of that probability, with two corrections. The model is surer than real jars allow, so the
bound is kept within fixed parts of the runtime. And while the voltage's own fall shows no end, the
bound and the runtime are held above the warning time, even if the count says that the jar is empty.

THE PARTS

`cabinet_gauge` combines one `string_gauge` for each string. On mains, a string's charge comes from
its `amp_hour_counter` and each jar's `capacity`.

Under load, `countdown` takes over, and it lasts across short returns of mains. `load` gives the
mean and the peak. `voltage_trace` reduces each jar's voltage to a few points. `resolution` finds
the readings' step size, and `point_errors` each point's error. `curve_fit` predicts the end from
the points, and `string_discharge` chooses which jars to fit. Before the low bound may signal the
servers, `fall` checks it by a rule that shares none of these assumptions. That rule leaves out what
`false_falls` finds to be doubtful.

A frame costs only a count. A new point costs more, and a fit is made only when a point departs from
the last fit, or that fit is old.

Three terms are used throughout. *Rated amp-hours* are corrected to the 20-hour rate at 25 °C (see
`rating.effort`). A *doubt* is a standard deviation, as a part of the capacity. A *point* is the
median of a few readings under one load.
"""
