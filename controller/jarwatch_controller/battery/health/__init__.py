"""How each jar is ageing, and which to replace."""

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
