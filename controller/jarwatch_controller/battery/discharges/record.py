"""What is kept of a discharge. Loads and amp-hours are positive; what is unknown is null."""

from datetime import datetime
from typing import Literal

from jarwatch_schemas.messages import Message


class Cutoff(Message):
    """Where the first jar went under its cutoff and stayed there."""

    string: str
    jar: int | None
    """None where only the string is measured."""
    elapsed_s: float
    voltage_v: float
    cutoff_v: float
    delivered_ah: float | None


class DischargedJar(Message):
    string: str
    jar: int
    lowest_v: float | None
    end_v: float | None
    """At the last reading under load."""
    capacity_pct: float | None
    """The jar's capacity over its rating, as it was known when the discharge ended."""


class StringCurves(Message):
    id: str
    current_a: list[float | None]
    """As measured, so negative in a discharge."""
    cutoff_v: list[float]
    """For one jar."""
    jar_v: list[list[float | None]]
    """One curve for each jar."""


class Curves(Message):
    """Thinned to a few hundred points. After a restart they begin where the controller did."""

    elapsed_s: list[float] = []
    strings: list[StringCurves] = []


class Discharge(Message):
    version: Literal[1] = 1
    id: str
    """The same from the first reading on, and safe in a URL and as a file name."""
    cabinet: str
    kind: Literal["outage", "test"]
    finished: bool
    started_at: datetime | None
    """Wall-clock time, used only as a label."""
    start_s: float
    """Battery time at the first reading under load."""
    duration_s: float
    delivered_ah: float | None
    """All strings together. Null if neither the current nor the load was ever known."""
    energy_wh: float | None
    mean_current_a: float | None
    peak_current_a: float | None
    mean_load_w: float | None
    peak_load_w: float | None
    unmeasured_s: float
    """Time for which the current is inferred, because readings or the sensor were missing."""
    temperature_c: float | None
    """The battery's temperature at the start. The capacity is corrected for this one."""
    peak_temperature_c: float | None
    start_soc_pct: float | None
    end_soc_pct: float | None
    cutoff: Cutoff | None
    jars: list[DischargedJar]
    curves: Curves = Curves()
    current_estimated: bool = False
    """The current is calculated from the load that the UPS reports."""
