"""From volts at an input to volts, amperes and degrees at the battery."""

import math
from collections.abc import Mapping, Sequence

from jarwatch_schemas.site.hardware.channels import Channel, Kind
from jarwatch_schemas.site.hardware.wiring import Ntc

_ZERO_C = 273.15
_END_OF_SCALE = 1e-4
_HALL_FLOOR = 0.02


def ntc_temperature_c(ntc: Ntc, input_v: float, supply_v: float) -> float:
    """The B-parameter equation, for a thermistor on the ground side of its divider.

    An open probe comes out far too cold and a shorted one far too hot. That value is passed on, so
    that the frame check can tell a failed probe from one that is not fitted.
    """
    share = min(max(input_v / supply_v, _END_OF_SCALE), 1 - _END_OF_SCALE)
    kohm = ntc.fixed_kohm * share / (1 - share)
    per_kelvin = 1 / (_ZERO_C + 25) + math.log(kohm / ntc.r25_kohm) / ntc.beta_k
    return 1 / max(per_kelvin, 1e-3) - _ZERO_C


def uncalibrated(
    channel: Channel, raw: float | None, ntc: Ntc | None, ntc_supply_v: float | None
) -> float | None:
    """What `channel` measures, going by its parts' nominal values."""
    if raw is None or channel.kind in (Kind.THERMOMETER, Kind.NTC_SUPPLY):
        return raw
    if channel.kind is Kind.NTC:
        return ntc_temperature_c(ntc, raw, ntc_supply_v) if ntc and ntc_supply_v else None
    # A working Hall sensor never gives nearly 0 V, so such a reading means that it is unplugged.
    if abs(raw) > channel.limit_v or (channel.zero_v and raw < _HALL_FLOOR * channel.zero_v):
        return None
    return (raw - channel.zero_v) * channel.scale


def calibrated(channel: Channel, value: float | None) -> float | None:
    return None if value is None else value * channel.calibration.gain + channel.calibration.offset


def jar_voltages_v(
    taps: Sequence[Channel], values: Mapping[str, float | None]
) -> dict[str, float | None]:
    """Each jar's voltage, by its tap's name. `taps` are in order, from the negative end.

    A jar is its tap minus the tap below, so one missing tap makes two jars null.
    """
    jar_v: dict[str, float | None] = {}
    below_v: float | None = 0.0
    for tap in taps:
        if tap.jar == tap.first_jar:
            below_v = 0.0
        tap_v = values[tap.name]
        jar_v[tap.name] = None if tap_v is None or below_v is None else tap_v - below_v
        below_v = tap_v
    return jar_v
