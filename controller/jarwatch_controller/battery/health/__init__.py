"""How each jar is ageing, and which to replace.

`cabinet_health` has a `string_monitor` for each string, which runs the checks: `resistance` (from
`step_finder` and `step_comparison`), `reported_resistance`, `float_voltage`, `float_current`,
`thermal_runaway`, `warmth`, `ripple_check` and `design_life`. `verdicts` turns their results into
alarms and the `report`.

A verdict needs evidence. A difference counts only beyond the readings' own noise (`channel_noise`,
`weak_jar`). A verdict is made afresh from the present estimates, so later evidence withdraws it.
"""

from jarwatch_controller.battery.health.cabinet_health import Health, HealthMemory
from jarwatch_controller.battery.health.report import (
    HealthReport,
    JarHealth,
    RippleHealth,
    StringHealth,
    Verdict,
)

__all__ = [
    "Health",
    "HealthMemory",
    "HealthReport",
    "JarHealth",
    "RippleHealth",
    "StringHealth",
    "Verdict",
]
