"""Turn a frame into a reading: run each check, keep what is valid, and say what is not."""

from collections.abc import Iterator, Mapping, Sequence

from jarwatch_protection import thresholds as t
from jarwatch_protection.continuity import check_continuity
from jarwatch_protection.currents import Polarity, lasting_sag
from jarwatch_protection.known_faults import with_faults
from jarwatch_protection.limits import clamp, cutoff_v_per_cell, deadband_a
from jarwatch_protection.mismatch import Mismatch
from jarwatch_protection.power_source import PowerSource, find_source
from jarwatch_protection.reading import Checks, Finding, Reading, StringReading
from jarwatch_protection.scans import StringScan, known, most_have_stepped
from jarwatch_protection.sense_wires import Wires, check_wires, unseen_shift_v
from jarwatch_protection.switched_bank import load_side
from jarwatch_protection.temperatures import check_ambient, check_temperatures, room_c
from jarwatch_protection.voltages import Channels, check_channels
from jarwatch_schemas.messages import Frame, SensorFaults, StringFrame
from jarwatch_schemas.site.model import CabinetSpec

_OF_VOLTAGES = ("jar_sensor", "string_sensor", "sense_wiring", "sensor_conflict")


def check_frame(
    spec: CabinetSpec,
    frame: Frame,
    time_s: float,
    previous: Reading | None,
    found: Mapping[str, SensorFaults] | None = None,
) -> Reading:
    """The reading of `frame` at battery time `time_s`. `found` replaces the faults known so far."""
    faults: list[Finding] = []
    ambient_c = check_ambient(frame, previous)
    if ambient_c is None and frame.ambient_c is not None:
        message = f"The ambient probe reads {frame.ambient_c:.4g} °C"
        faults.append(Finding("temperature_sensor", message))

    dt_s = time_s - previous.time_s if previous else 0.0
    sent = {string.id: string for string in frame.strings}
    strings = []
    for index, (name, jars) in enumerate(spec.settings.strings.items()):
        before = previous.strings[index] if previous else None
        checks = before.checks if before else Checks()
        if found is not None:
            checks = with_faults(checks, found.get(name), jars)
        if previous is None or frame.boot_id != previous.boot_id:
            checks = _after_restart(checks, frame)
        string = sent.get(name) or StringFrame(id=name)
        strings.append(_check_string(spec, string, frame, before, checks, ambient_c, dt_s, faults))
    # A lone string can be seen to be open only by one very high jar.
    high = (strings[0].highest_v or 0.0) > t.OPEN_CELL_V_PER_CELL * spec.profile.cells
    if not spec.bank and (len(strings) > 1 or high or strings[0].is_open):
        strings = _check_continuity(spec, strings, faults)

    closed = [string for string in strings if not string.is_open] or strings
    currents_a = [string.current_a for string in strings if string.current_a is not None]
    totals_v = [string.total_v for string in closed if string.total_v is not None]
    voltage_v = sum(totals_v) / len(totals_v) if totals_v else None
    current_a = sum(currents_a) if len(currents_a) == len(strings) else None
    if spec.bank:
        # Its load is on batteries at all times, so there is no outage and no discharge to record.
        voltage_v, current_a = load_side(spec.bank, frame.outputs, strings)
        source = PowerSource(None)
    else:
        each_a = sum(currents_a) / min(len(currents_a), len(closed)) if currents_a else None
        source = find_source(frame.mains, each_a, voltage_v, spec)
    if source.fault:
        faults.append(source.fault)
    if not (source.on_battery or spec.bank):
        faults += _dead_jars(strings, spec.profile.cells)
    held_c = [c for string in strings if (c := max(known(string.held_c), default=None)) is not None]
    return Reading(
        time_s=time_s,
        dt_s=dt_s,
        strings=strings,
        current_a=current_a,
        voltage_v=voltage_v,
        ambient_c=ambient_c,
        hottest_c=max(held_c) if held_c else room_c(ambient_c, previous),
        mains=frame.mains,
        on_battery=source.on_battery,
        discharging=source.discharging,
        faults=faults,
        boot_id=frame.boot_id,
    )


def _after_restart(checks: Checks, frame: Frame) -> Checks:
    """The edge may have been stopped for a repair, so no scan is compared with one from before."""
    calibration, proved = checks.channels.calibration, checks.channels.proved
    charging = frame.mains or all((string.current_a or 0.0) >= 0 for string in frame.strings)
    if charging and proved is None:
        calibration = calibration._replace(learnt=False)
    return Checks(
        load=checks.load,
        channels=Channels(proved=proved, mismatch=Mismatch(calibration)),
        wires=Wires(shifts_v=checks.wires.shifts_v, peer_offsets_v=checks.wires.peer_offsets_v),
        polarity=Polarity(checks.polarity.reversed),
        continuity=checks.continuity,
        has_string_channel=checks.has_string_channel,
    )


def _check_string(
    spec: CabinetSpec,
    sent: StringFrame,
    frame: Frame,
    before: StringReading | None,
    checks: Checks,
    ambient_c: float | None,
    dt_s: float,
    faults: list[Finding],
) -> StringReading:
    profile, name, mains = spec.profile_of(sent.id), sent.id, frame.mains
    jars, cells = spec.settings.strings[name], profile.cells
    if sent.jar_v and len(sent.jar_v) != jars:
        message = f"String {name} sends {len(sent.jar_v)} jars, and the site file gives it {jars}"
        faults.append(Finding("settings_differ", message, name))
    heat = check_temperatures(name, _sized(sent.jar_c, jars), ambient_c, before and before.held_c)
    temperature_c = ambient_c if heat.median_c is None else heat.median_c

    # The current
    current_a, polarity = sent.current_a, checks.polarity
    if current_a is None or not abs(current_a) <= t.HIGHEST_RATE_C * profile.capacity_ah:
        reads = "has no current reading" if current_a is None else f"reads {current_a:.4g} A"
        faults.append(Finding("current_sensor", f"String {name} {reads}", name))
        current_a = None
    elif polarity.reversed:
        message = f"The current sensor of string {name} is fitted the wrong way round"
        faults.append(Finding("current_sensor", message, name))
        current_a = -current_a
    loaded = mains is False if current_a is None else current_a < -deadband_a(spec)

    # The voltages
    read_v, drawn_c = _sized(sent.jar_v, jars), -(current_a or 0.0) / profile.capacity_ah
    scan = StringScan(_per_cell(read_v, cells), _per_cell([sent.voltage_v], cells)[0], drawn_c)
    doubtful = checks.scan and (checks.load.unsteady_for_s or not loaded or current_a is None)
    stepped = bool(
        doubtful and checks.scan and dt_s <= t.SCAN_S and most_have_stepped(checks.scan, scan)
    )
    load = checks.load.then(drawn_c, loaded, dt_s, stepped)
    adds_up = checks.channels.adds_up(scan)
    wires = check_wires(checks.wires, scan.jars_v, load, heat.jar_c, adds_up=adds_up)
    unshifted = StringScan(wires.jars_v, scan.string_v, scan.rate_c)
    channels = check_channels(checks.channels, unshifted, load, heat.held_c)
    verdict, fitted = channels.verdict, checks.has_string_channel or sent.voltage_v is not None
    string_v = sent.voltage_v if verdict.string_is_valid else None
    jar_v = best_v = read_v
    if invalid := verdict.faulty_jars.union(*((first, first + 1) for first in wires.shifts_v)):
        jar_v = [None if jar in invalid else v for jar, v in enumerate(read_v)]
        best_v = [
            valid_v and valid_v * cells if v is None else v
            for v, valid_v in zip(jar_v, verdict.jars_v, strict=True)
        ]
    elif jars == 1 and (valid_v := verdict.jars_v[0]) is not None:
        best_v = [valid_v * cells]
    known_v = known(best_v)
    lowest_v = min(known_v, default=None)
    total_v = string_v or (sum(known_v) if len(known_v) == jars else None)
    worst_v = [v * cells for v in (verdict.worst_v, wires.worst_v) if v is not None]

    # The current again, now against the valid voltages
    if sent.current_a and current_a and total_v and not (invalid or spec.bank):
        # A ruined jar says nothing about the direction of the current.
        usual_v = (total_v - (lowest_v or 0.0)) / (jars - 1) if jars > 1 else total_v
        polarity = polarity.then(sent.current_a, usual_v / cells, mains, dt_s, spec)
    rate_c, sag = None if current_a is None else max(load.peak_c, 0.0), None
    if before and lowest_v is not None and not loaded:
        sag = lasting_sag(checks.sag, (before.current_a, before.lowest_v), lowest_v, profile, dt_s)
    if sag and current_a and load.rate_c >= t.NO_CURRENT_C:
        rate_c = None
        if sag.for_s >= t.REBOUND_S[0]:
            message = f"String {name} reads {current_a:.4g} A, yet its voltage shows the same load"
            faults.append(Finding("current_sensor", message, name))
            current_a = None
    held_up = (lowest_v or 0.0) > t.CHARGER_V_PER_CELL * cells
    if not (mains or held_up) and load.rate_c < t.NO_CURRENT_C:
        rate_c = None

    checks = Checks(scan, load, channels, wires, polarity, sag, checks.continuity, fitted)
    if invalid or string_v is None:
        faults += _voltage_faults(sent, read_v, checks)
    if heat.fault:
        faults.append(heat.fault)
    return StringReading(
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
        highest_v=max(known_v, default=None),
        total_v=total_v,
        cutoff_v_per_cell=cutoff_v_per_cell(profile, rate_c, temperature_c),
        ripple=sent.ripple,
        unseen_v_per_cell=clamp(channels.mismatch.value_v, 0.0, t.PEERS_V_PER_CELL)
        + unseen_shift_v(wires, load),
        worst_v=min(worst_v, default=None),
        checks=checks,
    )


def _check_continuity(
    spec: CabinetSpec, strings: Sequence[StringReading], faults: list[Finding]
) -> list[StringReading]:
    checked = []
    for string in strings:
        others = [other for other in strings if other is not string]
        string, finding = check_continuity(string, others, spec)
        if string.is_open:
            # Its string's channel may be on the bus side, and its jars look like a loose wire.
            faults[:] = [f for f in faults if f.string != string.id or f.code not in _OF_VOLTAGES]
            string = string._replace(checks=string.checks._replace(wires=Wires()))
        faults += [finding] if finding else []
        checked.append(string)
    return checked


def _dead_jars(strings: Sequence[StringReading], cells: int) -> Iterator[Finding]:
    for string in strings:
        if string.lowest_v is not None and string.lowest_v < t.DEAD_V_PER_CELL * cells:
            message = f"Jar {string.lowest_jar} of string {string.id} is at {string.lowest_v:.2f} V"
            yield Finding("jar_dead", f"{message} with no load", string.id, string.lowest_jar)


def _voltage_faults(
    sent: StringFrame, read_v: Sequence[float | None], checks: Checks
) -> Iterator[Finding]:
    name, verdict = sent.id, checks.channels.verdict
    if checks.has_string_channel and not verdict.string_is_valid:
        yield Finding("string_sensor", f"String {name} {_reads(sent.voltage_v)}", name)
    for first in checks.wires.shifts_v:
        message = f"The sense wire between jars {first + 1} and {first + 2} of string {name}"
        yield Finding("sense_wiring", f"{message} is loose", name, first + 1)
    if verdict.faulty_jars:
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


def _per_cell(values_v: Sequence[float | None], cells: int) -> list[float | None]:
    """NaN and numbers that no converter gives are dropped here, so that sums stay finite."""
    return [v / cells if v is not None and -1e5 < v < 1e5 else None for v in values_v]


def _sized(values: list[float | None], jars: int) -> list[float | None]:
    return values if len(values) == jars else [*values, *[None] * jars][:jars]
