"""What is kept of one string's day. No I/O.

Temperatures are means and extremes. Float values are medians of the readings on mains with almost
no current, so an outage, its recharge and a few wrong readings do not move them.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.battery.health import HealthReport
from jarwatch_controller.history.reader import StoredReading
from jarwatch_controller.history.rows import CABINET_FIELDS, DAY_MS, STRING_FIELDS, StringPlace
from jarwatch_controller.life.trend import HEALTH, MEASURED
from jarwatch_protection.limits import deadband_a
from jarwatch_schemas.site.model import CabinetSpec

SAMPLE_EVERY_MS = 600_000
SAMPLES_A_DAY = DAY_MS // SAMPLE_EVERY_MS

_FLOAT_MAX_C = 0.005
"""With more current than this beyond the sensor's offset, the string is not on float."""

Table = NDArray[np.float32]


class MeasuredDay(NamedTuple):
    string: str
    samples: int
    packed: bytes


def measured(spec: CabinetSpec, samples: Sequence[StoredReading]) -> Iterator[MeasuredDay]:
    """If the site file changed during the day, this uses the strings that it had longest."""
    layouts = [sample.layout for sample in samples]
    if not layouts:
        return
    layout = max(dict.fromkeys(layouts), key=layouts.count)
    packed = b"".join(sample.packed for sample in samples if sample.layout is layout)
    table = np.frombuffer(packed, "<f4").reshape(-1, layout.width)
    float_max_a = deadband_a(spec) + _FLOAT_MAX_C * spec.profile.capacity_ah
    for place in layout.places:
        yield MeasuredDay(place.id, len(table), _measured_string(table, place, float_max_a))


def _measured_string(table: Table, place: StringPlace, float_max_a: float) -> bytes:
    cabinet = dict(zip(CABINET_FIELDS, table.T, strict=False))
    string = dict(zip(STRING_FIELDS, table.T[place.fields :], strict=False))
    jar_v = table[:, place.jar_v : place.jar_v + place.jars]
    jar_c = table[:, place.jar_c : place.jar_c + place.jars]
    # Written with negations, so that an unknown power source or current counts as float.
    floating = ~(cabinet["on_battery"] == 1) & ~(abs(string["current_a"]) > float_max_a)

    def on_float(name: str) -> Any:
        return _of_known(np.nanmedian, string[name][floating])

    of_string = {
        "ambient_c": _of_known(np.nanmean, cabinet["ambient_c"]),
        "ambient_min_c": _of_known(np.nanmin, cabinet["ambient_c"]),
        "ambient_max_c": _of_known(np.nanmax, cabinet["ambient_c"]),
        "float_voltage_v": on_float("voltage_v"),
        "float_current_a": on_float("current_a"),
        "ripple_voltage_rms_v": on_float("ripple_voltage_rms_v"),
        "ripple_current_rms_a": on_float("ripple_current_rms_a"),
    }
    of_jars = {
        "float_voltage_v": _of_known(np.nanmedian, jar_v[floating]),
        "temperature_c": _of_known(np.nanmean, jar_c),
        "temperature_max_c": _of_known(np.nanmax, jar_c),
    }
    return MEASURED.pack(place.jars, of_string, of_jars)


def _of_known(statistic: Callable[..., Any], values: Table) -> Any:
    """A statistic of each column. numpy would warn about a column that has no known value."""
    if values.ndim == 1:
        return _of_known(statistic, values[:, None])[0]
    result, known = np.full(values.shape[1], np.nan), np.isfinite(values).any(axis=0)
    if known.any():
        result[known] = statistic(values[:, known], axis=0)
    return result


def reported(report: HealthReport) -> Iterator[tuple[str, bytes]]:
    """Each string's name and its `HEALTH` part."""
    for string in report.strings:
        jars = [jar for jar in report.jars if jar.string == string.id]
        of_string = {name: getattr(string, name) for name in HEALTH.of_string}
        of_jars = {name: [getattr(jar, name) for jar in jars] for name in HEALTH.of_jars}
        yield string.id, HEALTH.pack(len(jars), of_string, of_jars)


def discharged(record: Discharge) -> Iterator[tuple[str, bytes]]:
    """The same from a discharge, for a day without a health report. It has only capacities."""
    for string in dict.fromkeys(jar.string for jar in record.jars if jar.capacity_pct is not None):
        capacities = [jar.capacity_pct for jar in record.jars if jar.string == string]
        yield string, HEALTH.pack(len(capacities), {}, {"capacity_pct": capacities})
