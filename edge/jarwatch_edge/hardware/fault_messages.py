"""Turn an `OSError` into a message that names the chip and the likely cause."""

import errno
from collections.abc import Mapping

from jarwatch_schemas.site.hardware.wiring import Chip

_CAUSES = {
    errno.EREMOTEIO: "it does not answer",
    errno.ENXIO: "it does not answer",
    errno.ETIMEDOUT: "the bus is stuck",
    errno.ENOENT: "the device file is missing; enable the interface with raspi-config",
    errno.EACCES: "permission denied; add the user to the groups i2c and gpio",
    errno.EBUSY: "another program or a kernel driver holds it",
}


def cause(error: OSError) -> str:
    return _CAUSES.get(error.errno or 0) or error.strerror or str(error)


def describe(name: str, chips: Mapping[str, Chip], error: OSError) -> str:
    """Which chip failed, where it is, and how."""
    if chip := chips.get(name):
        behind = f" behind {chip.behind}" if chip.behind else ""
        name = f"{name} ({chip.type} at {chip.address:#04x}{behind})"
    return f"{name}: {cause(error)}"


def summarise(failures: Mapping[str, OSError], chips: Mapping[str, Chip]) -> str:
    """One line, however many have failed."""
    (name, error), *others = failures.items()
    more = ", ".join(other for other, _ in others[:5]) + (", …" if len(others) > 5 else "")
    return describe(name, chips, error) + (f"; {len(others)} more: {more}" if others else "")
