"""How each jar is ageing, and which to replace.

`cabinet_health` has a `string_monitor` for each string, which runs the checks: `resistance` (from
`step_finder` and `step_comparison`), `float_voltage`, `float_current`, `thermal_runaway`,
`ripple_check` and `design_life`. `verdicts` turns their results into alarms and the `report`.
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
