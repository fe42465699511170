"""Run the checks of one string in order: probes, current, voltages, and the current again."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jarwatch_protection import thresholds as t
from jarwatch_protection.currents import lasting_sag
from jarwatch_protection.limits import cutoff_v_per_cell, deadband_a
from jarwatch_protection.reading import Checks, Finding, StringReading
from jarwatch_protection.scans import Load, StringScan, known, most_have_stepped
from jarwatch_protection.sense_wires import Wires, check_wires, may_be_loose
from jarwatch_protection.slow_sources import Timing, doubt_v, is_slow
from jarwatch_protection.temperatures import Temperatures, check_temperatures
from jarwatch_protection.voltages import check_channels, from_string_alone
from jarwatch_schemas.messages import StringFrame
from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.model import CabinetSpec


class Surroundings(NamedTuple):
    """What a string's checks need of the rest of the frame."""

    spec: CabinetSpec
    mains: bool | None
    ambient_c: float | None
    dt_s: float


def check_string(
    sent: StringFrame, before: StringReading | None, checks: Checks, around: Surroundings
) -> tuple[StringReading, list[Finding]]:
    spec, name, quality, faults = around.spec, sent.id, sent.quality, []
    profile, jars = spec.profile_of(name), spec.settings.strings[name]
    cells = profile.cells
    if sent.jar_v and len(sent.jar_v) != jars:
        message = f"String {name} sends {len(sent.jar_v)} jars, and the site file gives it {jars}"
        faults.append(Finding("settings_differ", message, name))
    heat = check_temperatures(
        name, _sized(sent.jar_c, jars), around.ambient_c, before and before.held_c, around.dt_s
    )
    temperature_c = around.ambient_c if heat.median_c is None else heat.median_c
    # An estimate has no sensor that could fail. Only charging cannot do without a sensor.
    measured = quality.current_a.fitted and not quality.current_a.estimated
    of_current = faults if measured or spec.drives_charger else []
    current_a = _signed_current_a(sent, checks, profile.capacity_ah, of_current)
    rate_c = -(current_a or 0.0) / profile.capacity_ah

    if checks.timing or is_slow(quality):
        timing = (checks.timing or Timing()).then(sent, rate_c, around.dt_s)
        checks, sent = checks._replace(timing=timing), timing.with_last_scan(sent)
    read_v = _sized(sent.jar_v, jars)
    if renewed := checks.renewed:
        scan = _scan(sent, read_v, rate_c, cells)
        checks = _check_voltages(checks, scan, sent, current_a, heat, around)
    jar_v, best_v = _valid_jars_v(read_v, checks, cells)
    verdict, known_v = checks.channels.verdict, known(best_v)
    string_v = sent.voltage_v if verdict.string_is_valid else None
    lowest_v, highest_v = (min(known_v), max(known_v)) if known_v else (None, None)
    total_v = string_v or (sum(known_v) if len(known_v) == jars else None)
    worst_v = known([verdict.worst_v, checks.wires.worst_v])

    if measured and renewed:
        if sent.current_a and current_a and total_v and not spec.bank:
            usual_v = _usual_jar_v(total_v, lowest_v or 0.0, jars)
            checks = _check_polarity(checks, sent.current_a, usual_v / cells, around)
        checks = _check_sag(checks, lowest_v, before, profile)
    sag = checks.sag
    if sag and current_a and checks.load.rate_c >= t.NO_CURRENT_C and sag.for_s >= t.REBOUND_S[0]:
        message = f"String {name} reads {current_a:.4g} A, yet its voltage shows the same load"
        faults.append(Finding("current_sensor", message, name))
        current_a = None
    cutoff_c = _cutoff_rate_c(checks, current_a, lowest_v or 0.0, around.mains, profile)

    if jar_v is not read_v or string_v is None:
        faults += _voltage_faults(sent, read_v, checks)
    if heat.fault:
        faults.append(heat.fault)
    reading = StringReading(
        id=name,
        current_a=current_a,
        voltage_v=string_v,
        jar_v=jar_v,
        best_v=best_v,
        jar_c=heat.jar_c,
        temperature_c=temperature_c,
        held_c=heat.held_c,
        lowest_v=lowest_v,
        lowest_jar=None if lowest_v is None else best_v.index(lowest_v) + 1,
        highest_v=highest_v,
        total_v=total_v,
        cutoff_v_per_cell=cutoff_v_per_cell(profile, cutoff_c, temperature_c),
        ripple=sent.ripple,
        worst_v=min(worst_v) * cells if worst_v else None,
        checks=checks,
        quality=quality,
        jar_mohm=sent.jar_mohm,
        link_mohm=sent.link_mohm,
    )
    return reading, faults


def _signed_current_a(
    sent: StringFrame, checks: Checks, capacity_ah: float, faults: list[Finding]
) -> float | None:
    """The current, unless it is impossible, and turned round if its sensor is reversed."""
    name, current_a = sent.id, sent.current_a
    if current_a is None or not abs(current_a) <= t.HIGHEST_RATE_C * capacity_ah:
        reads = "has no current reading" if current_a is None else f"reads {current_a:.4g} A"
        faults.append(Finding("current_sensor", f"String {name} {reads}", name))
        return None
    if checks.polarity.reversed:
        message = f"The current sensor of string {name} is fitted the wrong way round"
        faults.append(Finding("current_sensor", message, name))
        return -current_a
    if checks.polarity.offset:
        message = f"String {name} reads {current_a:.4g} A while the charger holds its voltage up"
        faults.append(Finding("current_sensor", message, name))
    return current_a


def _scan(
    sent: StringFrame, read_v: Sequence[float | None], rate_c: float, cells: int
) -> StringScan:
    """NaN and numbers that no converter gives are dropped here, so that sums stay finite."""
    both_v = [*read_v, sent.voltage_v]
    per_cell_v = [v / cells if v is not None and -1e5 < v < 1e5 else None for v in both_v]
    doubt = doubt_v(sent.quality, len(read_v), cells, rate_c)
    return StringScan(per_cell_v[:-1], per_cell_v[-1], rate_c, doubt)


def _check_voltages(
    before: Checks,
    scan: StringScan,
    sent: StringFrame,
    current_a: float | None,
    heat: Temperatures,
    around: Surroundings,
) -> Checks:
    """Follow the load, take out the shifts of loose wires, and then compare with the string."""
    cells, quality = around.spec.profile_of(sent.id).cells, sent.quality
    loaded = around.mains is False if current_a is None else current_a < -deadband_a(around.spec)
    load, timing = _follow_load(before, scan, loaded, current_a is not None, around.dt_s)

    if quality.jar_v.fitted:
        wires, unshifted = Wires(scan.jars_v, scan.jars_v), scan
        if may_be_loose(before.wires, scan.jars_v):
            adds_up = False if load.mixed else before.channels.adds_up(scan)
            noise_v = before.channels.calibration.noise_v + quality.jar_v.step / cells / 2
            wires = check_wires(
                before.wires, scan.jars_v, load, heat.jar_c, adds_up=adds_up, noise_v=noise_v
            )
            unshifted = StringScan(wires.jars_v, *scan[1:])
        channels = check_channels(before.channels, unshifted, load, heat.held_c)
        expected = before.has_string_channel and quality.voltage_v.fitted
        fitted = expected or sent.voltage_v is not None
    else:
        channels = from_string_alone(before.channels, scan, load)
        wires, fitted = before.wires, quality.voltage_v.fitted
    return Checks(
        scan, load, channels, wires, before.polarity, before.sag, before.continuity, fitted, timing
    )


def _follow_load(
    before: Checks, scan: StringScan, loaded: bool, has_current: bool, dt_s: float
) -> tuple[Load, Timing | None]:
    """The voltages show a load step that a dead, unlucky or old current reading misses."""
    if timing := before.timing:
        timing = timing.with_steps(before.scan or scan, scan)
        load = before.load.then(scan.rate_c, loaded, timing.scan_s, timing.has_stepped)
        return load._replace(mixed=timing.mixed), timing
    may_miss = (before.load.unsteady_for_s or not loaded or not has_current) and dt_s <= t.SCAN_S
    stepped = bool(may_miss and before.scan and most_have_stepped(before.scan, scan))
    return before.load.then(scan.rate_c, loaded, dt_s, stepped), None


def _usual_jar_v(total_v: float, lowest_v: float, jars: int) -> float:
    """The mean without the lowest jar, because a ruined one says nothing about the current."""
    return (total_v - lowest_v) / (jars - 1) if jars > 1 else total_v


def _check_polarity(checks: Checks, read_a: float, cell_v: float, around: Surroundings) -> Checks:
    verdict, load = checks.channels.verdict, checks.load
    if verdict.faulty_jars or verdict.worst_v is not None or load.mixed:
        return checks
    polarity = checks.polarity.then(read_a, cell_v, around.mains, load.dt_s, around.spec)
    if polarity.reversed != checks.polarity.reversed:
        checks = checks._replace(wires=Wires())  # They were judged under a load that was not there.
    return checks if polarity == checks.polarity else checks._replace(polarity=polarity)


def _check_sag(
    checks: Checks, lowest_v: float | None, before: StringReading | None, profile: Profile
) -> Checks:
    sag, late = None, checks.timing and checks.timing.is_late
    if before and lowest_v is not None and not (checks.load.discharging or late):
        was = before.current_a, before.lowest_v
        sag = lasting_sag(checks.sag, was, lowest_v, profile, checks.load.dt_s)
    return checks if sag == checks.sag else checks._replace(sag=sag)


def _valid_jars_v(
    read_v: Sequence[float | None], checks: Checks, cells: int
) -> tuple[Sequence[float | None], Sequence[float | None]]:
    """A reading's `jar_v` and `best_v`. The first is `read_v` itself if every channel is valid."""
    verdict, shifts_v = checks.channels.verdict, checks.wires.shifts_v
    if invalid := verdict.faulty_jars.union(*((first, first + 1) for first in shifts_v)):
        jar_v = [None if jar in invalid else v for jar, v in enumerate(read_v)]
        pairs = zip(jar_v, verdict.jars_v, strict=True)
        return jar_v, [valid_v and valid_v * cells if v is None else v for v, valid_v in pairs]
    return read_v, read_v if len(read_v) > 1 else [v and v * cells for v in verdict.jars_v]


def _cutoff_rate_c(
    checks: Checks, current_a: float | None, lowest_v: float, mains: bool | None, profile: Profile
) -> float | None:
    """The rate that sets the cutoff: the load's peak, or None where the current is in doubt."""
    load, timing = checks.load, checks.timing
    if load.rate_c >= t.NO_CURRENT_C:
        doubtful = checks.sag is not None
    else:
        doubtful = not (mains or lowest_v > t.CHARGER_V_PER_CELL * profile.cells)
    rate_c = None if doubtful or current_a is None else max(load.peak_c, 0.0)
    if timing is None or not timing.is_late:
        return rate_c
    unknown = rate_c is None or load.mixed
    return max(*timing.peaks_c, profile.fallback_rate_c if unknown else 0.0)


def _voltage_faults(
    sent: StringFrame, read_v: Sequence[float | None], checks: Checks
) -> Iterator[Finding]:
    name, verdict = sent.id, checks.channels.verdict
    if checks.has_string_channel and not verdict.string_is_valid:
        yield Finding("string_sensor", f"String {name} {_reads(sent.voltage_v)}", name)
    for first in checks.wires.shifts_v:
        message = f"The sense wire between jars {first + 1} and {first + 2} of string {name}"
        yield Finding("sense_wiring", f"{message} is loose", name, first + 1)
    if verdict.faulty_jars and sent.quality.jar_v.fitted:
        first, count = min(verdict.faulty_jars), len(verdict.faulty_jars)
        message = f"Jar {first + 1} of string {name} {_reads(read_v[first])}"
        message += f" ({count} jars in all)" if count > 1 else ""
        yield Finding("jar_sensor", message, name, first + 1)
    if verdict.conflict:
        message = f"More than one voltage channel of string {name} is faulty"
        yield Finding("sensor_conflict", message, name)


def _reads(voltage_v: float | None) -> str:
    if voltage_v is None:
        return "has no voltage reading"
    return f"reads {voltage_v:.4g} V, which the other measurements contradict"


def _sized(values: list[float | None], jars: int) -> list[float | None]:
    return values if len(values) == jars else [*values, *[None] * jars][:jars]
