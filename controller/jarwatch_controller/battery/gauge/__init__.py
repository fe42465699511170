"""The gauge: state of charge and runtime, both set by the weakest jar.

`cabinet_gauge` combines one `string_gauge` for each string. On mains, a string's charge comes from
its `amp_hour_counter` and each jar's `capacity`.

Under load, `countdown` takes over. `load_filter` and `load_forecast` give the load until the
cutoff. `voltage_trace` reduces each jar's voltage to a few points, `curve_fit` predicts the end
from them, and `string_discharge` chooses which jars to fit. `end_bounds` checks the prediction by a
simpler method.

Two terms are used throughout. *Rated amp-hours* are corrected to the 20-hour rate at 25 °C (see
`rating.effort`). A *doubt* is a standard deviation, as a part of the capacity.
"""
