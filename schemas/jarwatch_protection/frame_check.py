"""Turn a frame into a reading: check each string, and then the cabinet as a whole."""

from collections.abc import Iterator, Mapping, Sequence

from jarwatch_protection import thresholds as t
from jarwatch_protection.continuity import check_continuity
from jarwatch_protection.currents import Polarity
from jarwatch_protection.known_faults import with_faults
from jarwatch_protection.mismatch import Mismatch
from jarwatch_protection.power_source import PowerSource, find_source
from jarwatch_protection.reading import Checks, Finding, Reading, StringReading
from jarwatch_protection.scans import known
from jarwatch_protection.sense_wires import Wires
from jarwatch_protection.string_check import Surroundings, check_string
from jarwatch_protection.switched_bank import load_side
from jarwatch_protection.temperatures import check_ambient, room_c
from jarwatch_protection.voltages import Channels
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
    around, strings = Surroundings(spec, frame.mains, ambient_c, dt_s), []
    for index, (name, jars) in enumerate(spec.settings.strings.items()):
        before = previous.strings[index] if previous else None
        checks = before.checks if before else Checks()
        if found is not None:
            checks = with_faults(checks, found.get(name), jars)
        if previous is None or frame.boot_id != previous.boot_id:
            checks = _after_restart(checks, frame)
        string = sent.get(name) or StringFrame(id=name)
        reading, its_faults = check_string(string, before, checks, around)
        strings.append(reading)
        faults += its_faults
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
    held_c = [max(each_c) for string in strings if (each_c := known(string.held_c))]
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
        ups=frame.ups,
    )


def _after_restart(checks: Checks, frame: Frame) -> Checks:
    """The edge may have been stopped for a repair, so no scan is compared with one from before."""
    calibration, proved = checks.channels.calibration, checks.channels.proved
    charging = frame.mains or all((string.current_a or 0.0) >= 0 for string in frame.strings)
    if charging and proved is None and not checks.continuity.open:
        calibration = calibration._replace(learnt=False)
    return Checks(
        load=checks.load,
        channels=Channels(proved=proved, mismatch=Mismatch(calibration)),
        wires=Wires(shifts_v=checks.wires.shifts_v, peer_offsets_v=checks.wires.peer_offsets_v),
        polarity=Polarity(checks.polarity.reversed),
        continuity=checks.continuity,
        has_string_channel=checks.has_string_channel,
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
            jar = string.lowest_jar if string.quality.jar_v.fitted else None
            where = f"{f'Jar {jar}' if jar else 'The average jar'} of string {string.id}"
            message = f"{where} is at {string.lowest_v:.2f} V with no load"
            yield Finding("jar_dead", message, string.id, jar)
