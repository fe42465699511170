"""`jarwatch calibrate`: fit channels to multimeter readings, and save that in the site file."""

import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from pathlib import Path
from statistics import fmean
from typing import Any

import tomlkit
from pydantic import ValidationError
from tomlkit.items import InlineTable
from typer import echo

from jarwatch.atomic_write import rewrite_text
from jarwatch.commission.channel_reader import (
    EMULATED_NOTICE,
    UNITS,
    ChannelReader,
    choose_cabinet,
    format_value,
    open_reader,
    reading,
)
from jarwatch.errors import BadInputError, CommandError
from jarwatch.terminal import print_columns
from jarwatch_edge.hardware.fault_messages import summarise
from jarwatch_edge.wired_board import hardware_of
from jarwatch_schemas.site.errors import suggest
from jarwatch_schemas.site.hardware.channels import RIPPLE, Channel, Kind
from jarwatch_schemas.site.hardware.wiring import Calibration
from jarwatch_schemas.site.loader import load_site, parse_site, read_site_text

_SCANS = 5
_STEADY = 0.001
"""The largest relative change of a voltage during the scans. With more, the meter's reading is out
of date.
"""
_LARGEST_DIVIDER_ERROR = 0.03
"""Two 1% resistors and the converter cannot cause more. More is a typing error or a wrong part."""
_LARGEST_OFFSET_C = 5.0
_LEAST_CURRENT = 0.02
"""A fraction of `max_a`. A smaller current calibrates the offset, and a larger one the gain."""
_LARGEST_ZERO = 0.05


class _TooFarError(Exception):
    """The meter and the channel differ by more than calibration may correct."""


def run_calibrate(
    path: Path, words: Sequence[str], cabinet: str | None, *, emulated: bool, dry_run: bool
) -> None:
    spec = choose_cabinet(load_site(path), cabinet)
    with open_reader(spec, emulated=emulated) as reader:
        readings = parse_readings(words, reader.board.sensors.channels)
        changes = solve(reader, readings)
        measured = reader.measure()
        scan = reader.board.sensors.as_scan(measured)
    rows = [("channel", "read", "meter", "gain", "offset")]
    for channel in reader.board.sensors.channels:
        if new := changes.get(channel.name):
            before, meter = reading(channel, measured, scan), readings[channel.name]
            values = (format_value(channel, before), format_value(channel, meter))
            rows.append((channel.name, *values, f"{new.gain:.6f}", f"{new.offset:g}"))
    if emulated:
        echo(EMULATED_NOTICE)
    print_columns(rows)
    if dry_run:
        echo(f"{path} is unchanged.")
        return
    remark = "on the emulated bus: not for real hardware" if emulated else str(date.today())
    store(path, spec.name, changes, remark)
    echo(f"Written to {path}. Restart the edge agent to use the new calibration.")


def parse_readings(words: Sequence[str], channels: Sequence[Channel]) -> dict[str, float]:
    """Parse `a.jar1=13.62 a.jar2=13.58`. A space can replace the `=`."""
    names = [channel.name for channel in channels if channel.kind is not Kind.NTC_SUPPLY]
    parts = " ".join(words).replace("=", " ").split()
    if not parts or len(parts) % 2:
        raise BadInputError(f"give each channel with its reading, as {names[0]}=13.62")
    readings: dict[str, float] = {}
    for name, number in zip(parts[::2], parts[1::2], strict=True):
        if name not in names:
            raise BadInputError(f"there is no channel {name!r}; {suggest(name, names)}")
        if name in readings:
            raise BadInputError(f"{name} is given twice")
        try:
            readings[name] = float(number.replace(",", "."))
        except ValueError:
            readings[name] = math.nan
        if not math.isfinite(readings[name]):
            raise BadInputError(f"{name}={number}: give a number alone, in V, A or °C")
    return readings


def solve(reader: ChannelReader, readings: Mapping[str, float]) -> dict[str, Calibration]:
    """The calibrations that make these channels read as the meter did."""
    raw = _Uncalibrated(reader)
    known = dict(hardware_of(reader.spec).calibration)
    below: Channel | None = None
    for channel in reader.board.sensors.channels:
        if (value := readings.get(channel.name)) is not None:
            try:
                if channel.kind is Kind.TAP and below and channel.jar > channel.first_jar:
                    value += _tap_below_v(channel, below, known, raw)
                known[channel.name] = _fit(reader, channel, value, raw.mean(channel))
            except (_TooFarError, ValidationError, ZeroDivisionError):
                raise _too_far(channel, readings[channel.name]) from None
        below = channel
    return {name: known[name] for name in readings}


class _Uncalibrated:
    """What the channels read before calibration, over several scans."""

    def __init__(self, reader: ChannelReader) -> None:
        self._reader = reader
        self._scans = [reader.measure() for _ in range(_SCANS)]

    def mean(self, channel: Channel) -> float:
        values = list(self._values(channel))
        mean = fmean(values)
        moved = max(values) - min(values)
        if channel.kind in (Kind.TAP, Kind.VOLTAGE) and moved > _STEADY * abs(mean) > 0:
            raise CommandError(
                f"calibration refused: {channel.name} moved by {moved:.3f} V while it was "
                "measured. Calibrate with the battery on float or at rest, and check the "
                "sense wire."
            )
        return mean

    def _values(self, channel: Channel) -> Iterator[float]:
        for measured in self._scans:
            value = measured.values.get(channel.name)
            if channel.kind in RIPPLE:
                value = reading(channel, measured, self._reader.board.sensors.as_scan(measured))
                value = value and value / channel.calibration.gain
            if value is None:
                chips, failures = hardware_of(self._reader.spec).chips, measured.failures
                why = summarise(failures, chips) if failures else "it is out of range"
                raise CommandError(f"{channel.name} has no reading: {why}")
            yield value


def _tap_below_v(
    tap: Channel, below: Channel, known: Mapping[str, Calibration], raw: _Uncalibrated
) -> float:
    """The calibrated voltage of the tap below.

    A tap measures the sum of its jar and the jars below it, so those must be calibrated first.
    """
    if (calibration := known.get(below.name)) is None:
        raise BadInputError(
            f"calibration refused: {tap.name} is measured on top of {below.name}. Calibrate "
            "that first, or give both."
        )
    return raw.mean(below) * calibration.gain + calibration.offset


def _fit(reader: ChannelReader, channel: Channel, value: float, raw: float) -> Calibration:
    if channel.kind in (Kind.NTC, Kind.THERMOMETER):
        if abs(value - raw) > _LARGEST_OFFSET_C:
            raise _TooFarError
        return Calibration(offset=round(value - raw, 2))
    if channel.kind in (Kind.TAP, Kind.VOLTAGE) and abs(value / raw - 1) > _LARGEST_DIVIDER_ERROR:
        raise _TooFarError
    if channel.kind is not Kind.CURRENT:
        return Calibration(gain=round(value / raw, 6))
    hardware = hardware_of(reader.spec)
    old = hardware.calibration.get(channel.name, Calibration())
    sensor = hardware.strings[channel.string or ""].current
    max_a = sensor.max_a if sensor else 0.0
    if abs(value) < _LEAST_CURRENT * max_a:
        if abs(value - raw) > _LARGEST_ZERO * max_a:
            raise _TooFarError
        return Calibration(gain=old.gain, offset=round(value - raw * old.gain, 4))
    # Change the gain, and keep the zero point that was calibrated earlier.
    raw_zero = -old.offset / old.gain
    gain = value / (raw - raw_zero)
    return Calibration(gain=round(gain, 6), offset=round(-gain * raw_zero, 4) + 0.0)


def _too_far(channel: Channel, meter: float) -> BadInputError:
    sign = " and its sign (charging is positive)" if channel.kind is Kind.CURRENT else ""
    return BadInputError(
        f"calibration refused: {channel.name}={meter:.12g} {UNITS[channel.kind]} is too far from "
        f"what the channel reads. Check the number{sign}. Then check the wiring with "
        "jarwatch check --live."
    )


def store(path: Path, cabinet: str, changes: Mapping[str, Calibration], remark: str) -> None:
    """Change only these entries of the site file. The new text is validated before it is saved."""
    document: Any = tomlkit.parse(read_site_text(path))
    hardware = document["cabinets"][cabinet]["hardware"]
    if "calibration" not in hardware:
        inline = isinstance(hardware, InlineTable)
        hardware["calibration"] = tomlkit.inline_table() if inline else tomlkit.table()
    for name, calibration in changes.items():
        table = document["cabinets"][cabinet]["hardware"]["calibration"]
        entry = tomlkit.inline_table()
        entry.update(calibration.model_dump(exclude_defaults=True) or {"gain": 1.0})
        table[name] = entry
        if not isinstance(table, InlineTable) and _is_ours(table[name].trivia.comment):
            table[name].comment(f"calibrated {remark}")
    text = tomlkit.dumps(document)
    site = parse_site(text, folder=path.absolute().parent, source=f"the calibrated {path}")
    if not changes.items() <= hardware_of(site.cabinet(cabinet)).calibration.items():
        raise CommandError(
            f"{path} is laid out in a way that cannot be edited, so it is unchanged. Add the gain "
            "and offset above to its calibration table by hand."
        )
    rewrite_text(path, text)


def _is_ours(comment: str) -> bool:
    return not comment or comment.startswith("# calibrated ")
