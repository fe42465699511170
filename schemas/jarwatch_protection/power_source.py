"""Whether the battery carries the load, and whether that is an outage or a test.

The mains input, the current and the voltage each say something about it, and any one may be wrong.
"""

import math
from typing import NamedTuple

from jarwatch_protection import thresholds as t
from jarwatch_protection.limits import deadband_a
from jarwatch_protection.reading import Finding, Reading
from jarwatch_schemas.messages import Frame
from jarwatch_schemas.site.model import CabinetSpec

UPS_IS_LOW = "the UPS reports a low battery"
_NO_RECTIFIER = Finding("mains_sensor", "Mains is reported, yet the battery discharges")
_NO_OUTAGE = Finding("mains_sensor", "No mains is reported, yet the battery is being charged")


class PowerSource(NamedTuple):
    on_battery: bool | None
    """None at rest, with no mains input to say."""
    discharging: bool = False
    fault: Finding | None = None


def find_source(
    mains: bool | None, current_a: float | None, voltage_v: float | None, spec: CabinetSpec
) -> PowerSource:
    """`current_a` is that of one string."""
    cell_v = None if voltage_v is None else voltage_v / spec.series_cells
    held_up = cell_v is not None and cell_v > t.CHARGER_V_PER_CELL
    drawn_a, band_a = -(current_a or 0.0), deadband_a(spec)
    drawn_c, charging = drawn_a / spec.profile.capacity_ah, drawn_a < -band_a
    if drawn_a > band_a and not held_up:
        return PowerSource(True, discharging=True, fault=_NO_RECTIFIER if mains else None)
    if mains:
        return PowerSource(False)
    if mains is False:
        if held_up and current_a is not None and drawn_a <= band_a:
            return PowerSource(False, fault=_NO_OUTAGE)
        # A stuck or offset current sensor must not hide an outage, so the voltage decides.
        return PowerSource(
            True, drawn_c > t.NO_CURRENT_C and not held_up, _NO_OUTAGE if charging else None
        )
    if charging or held_up:
        return PowerSource(False)
    drained = cell_v is not None and cell_v < t.DRAINED_V_PER_CELL
    return (
        PowerSource(True, discharging=True)
        if drained and drawn_c > t.TRICKLE_OUT_C
        else PowerSource(None)
    )


class Lowering:
    """Remembers that jarwatch lowered the charger, so that its own test is not an outage."""

    def __init__(self) -> None:
        self._until_s = -math.inf

    def note(self, time_s: float) -> None:
        """The charger is held down, or the test load is on, at this battery time."""
        self._until_s = time_s + t.CHARGER_RETURNS_S

    def explains(self, time_s: float, mains: bool | None) -> bool:
        """Whether a discharge may be ours, and so is no reason to warn anyone."""
        return mains is not False and time_s <= self._until_s

    def excuses(self, time_s: float, mains: bool | None) -> bool:
        """Whether a discharge is surely ours, so that even the cutoff waits for the charger."""
        return bool(mains) and time_s <= self._until_s


class SelfTest(NamedTuple):
    """A UPS tests its own battery: a discharge with mains still reported.

    It is short and begins from float, or else the UPS itself calls it a test.
    """

    from_float: bool = False
    for_s: float | None = None
    reported: bool = False

    @property
    def running(self) -> bool:
        return self.for_s is not None and (self.reported or self.for_s <= t.SELF_TEST_S)

    def excuses(self, frame: Frame) -> bool:
        """The UPS itself says that it has mains, and goes back to it if the battery fails."""
        return self.running and frame.ups is not None and bool(frame.mains)

    def then(self, reading: Reading, spec: CabinetSpec) -> "SelfTest":
        reported = self.reported or bool(reading.ups and reading.ups.testing)
        if reading.mains and reading.discharging and (self.from_float or reported):
            return SelfTest(True, reading.dt_s + (self.for_s or 0.0), reported)
        cell_v = (reading.voltage_v or 0.0) / spec.series_cells
        # Some UPSs let a full battery rest for weeks.
        float_v = t.RESTING_V_PER_CELL if reading.ups else t.CHARGER_V_PER_CELL
        # The voltage may be read after the load has begun, and the current before.
        floating = cell_v > float_v or (self.from_float and self.for_s is None)
        return SelfTest(bool(reading.mains) and floating and not reading.discharging)


def ups_is_low(reading: Reading, *, testing: bool) -> bool:
    """Whether the UPS's own low-battery flag is set in an outage. Servers must then stop.

    No estimate overrules it, because the UPS is about to switch its output off. On mains it means
    nothing: a UPS also sets it while it recharges, and at the end of a test.
    """
    outage = reading.mains is False or (bool(reading.on_battery) and not testing)
    return outage and bool(reading.ups and reading.ups.low_battery)
