"""Turn a frame into a reading: keep what can be believed, and say what cannot."""

from collections.abc import Sequence

from jarwatch_protection.currents import REBOUND_SHOWS_S, lasting_sag
from jarwatch_protection.limits import REFERENCE_C, cutoff_v_per_cell
from jarwatch_protection.power_source import CHARGER_V_PER_CELL, NO_CURRENT_C, Source, judge_source
from jarwatch_protection.reading import Finding, Reading, StringReading
from jarwatch_protection.switched_bank import load_side
from jarwatch_protection.temperatures import check_ambient, check_temperatures
from jarwatch_protection.voltages import learning
from jarwatch_protection.voltages.check import check_voltages
from jarwatch_protection.voltages.evidence import Memory
from jarwatch_schemas.messages import Frame, StringFrame
from jarwatch_schemas.site.model import CabinetSpec

_MAX_RATE_C = 30.0


def deadband_a(spec: CabinetSpec) -> float:
    """The string current that may be nothing but the sensor's offset."""
    if spec.settings.current_deadband_a is not None:
        return spec.settings.current_deadband_a
    capacity_ah = spec.profile.capacity_ah
    return max(min(0.15, 0.03 * capacity_ah), 0.003 * capacity_ah)


def check_frame(
    spec: CabinetSpec, frame: Frame, time_s: float, previous: Reading | None
) -> Reading:
    """The reading of `frame` at battery time `time_s`, following `previous`."""
    faults: list[Finding] = []
    ambient_c = check_ambient(frame, previous)
    if ambient_c is None and frame.ambient_c is not None:
        message = f"The ambient probe reads {frame.ambient_c:.4g} °C"
        faults.append(Finding("temperature_sensor", message))

    dt_s = time_s - previous.time_s if previous else 0.0
    befores = _strings_before(previous, frame) if previous else None
    sent = {string.id: string for string in frame.strings}
    strings, temperatures_c = [], []
    for index, name in enumerate(spec.settings.strings):
        string, hottest_c = _check_string(
            spec,
            sent.get(name) or StringFrame(id=name),
            befores[index] if befores else None,
            ambient_c,
            frame.mains,
            dt_s,
            faults,
        )
        strings.append(string)
        if hottest_c is not None:
            temperatures_c.append(hottest_c)

    currents_a = [string.current_a for string in strings if string.current_a is not None]
    totals_v = [string.total_v for string in strings if string.total_v is not None]
    voltage_v = sum(totals_v) / len(totals_v) if totals_v else None
    capacity_ah = spec.profile.capacity_ah
    mean_c = sum(currents_a) / len(currents_a) / capacity_ah if currents_a else None
    cell_v = None if voltage_v is None else voltage_v / spec.series_cells
    current_a = sum(currents_a) if len(currents_a) == len(strings) else None
    if spec.bank:
        # Its load is on batteries at all times, so there is no outage and no discharge to record.
        voltage_v, current_a = load_side(spec.bank, frame.outputs, strings)
        source = Source(None)
    else:
        source = judge_source(frame.mains, mean_c, deadband_a(spec) / capacity_ah, cell_v)
    if source.fault:
        faults.append(source.fault)
    return Reading(
        time_s=time_s,
        dt_s=dt_s,
        strings=strings,
        current_a=current_a,
        voltage_v=voltage_v,
        ambient_c=ambient_c,
        hottest_c=max(temperatures_c) if temperatures_c else _room_c(ambient_c, previous),
        mains=frame.mains,
        on_battery=source.on_battery,
        discharging=source.discharging,
        faults=faults,
        boot_id=frame.boot_id,
    )


def _strings_before(previous: Reading, frame: Frame) -> Sequence[StringReading]:
    if frame.boot_id == previous.boot_id:
        return previous.strings
    return [each._replace(memory=learning.across_a_boot(each.memory)) for each in previous.strings]


def _room_c(ambient_c: float | None, previous: Reading | None) -> float | None:
    """The charge temperature where no jar has a probe. A failed ambient probe never lowers it."""
    if ambient_c is not None or previous is None or previous.hottest_c is None:
        return ambient_c
    return max(previous.hottest_c, REFERENCE_C)


def _check_string(
    spec: CabinetSpec,
    sent: StringFrame,
    previous: StringReading | None,
    ambient_c: float | None,
    mains: bool | None,
    dt_s: float,
    faults: list[Finding],
) -> tuple[StringReading, float | None]:
    profile, name = spec.profile_of(sent.id), sent.id
    jars = spec.settings.strings[name]
    if sent.jar_v and len(sent.jar_v) != jars:
        message = f"String {name} sends {len(sent.jar_v)} jars, and the site file gives it {jars}"
        faults.append(Finding("settings_differ", message, name))

    current_a = sent.current_a
    if current_a is None or not abs(current_a) <= _MAX_RATE_C * profile.capacity_ah:
        reads = "has no current reading" if current_a is None else f"reads {current_a:.4g} A"
        faults.append(Finding("current_sensor", f"String {name} {reads}", name))
        current_a = None
    rate_c = None if current_a is None else max(-current_a, 0.0) / profile.capacity_ah
    loaded = mains is False if current_a is None else current_a < -deadband_a(spec)
    memory = previous.memory if previous else Memory()
    load = memory.load.then((rate_c or 0.0) if loaded else None, dt_s)
    heat = check_temperatures(
        name, _sized(sent.jar_c, jars), ambient_c, previous.held_c if previous else None
    )
    jar_v = _sized(sent.jar_v, jars)
    volts = check_voltages(
        name, jar_v, sent.voltage_v, profile.cells, memory, load=load, jar_c=heat.jar_c
    )
    faults += volts.faults
    if heat.fault:
        faults.append(heat.fault)
    temperature_c = ambient_c if heat.median_c is None else heat.median_c

    best_v = volts.best_v
    complete = None not in best_v
    known_v: list[float] = best_v if complete else [v for v in best_v if v is not None]  # type: ignore[assignment]
    lowest_v = min(known_v, default=None)
    sag = None if loaded else lasting_sag(previous, lowest_v, profile, dt_s)
    if sag and (rate_c or 0.0) >= NO_CURRENT_C:
        rate_c = None
        if sag.for_s >= REBOUND_SHOWS_S:
            message = f"String {name} reads {current_a:.4g} A, yet its voltage shows the same load"
            faults.append(Finding("current_sensor", message, name))
            current_a = None
    held_up = (lowest_v or 0.0) > CHARGER_V_PER_CELL * profile.cells
    if not (mains or held_up) and rate_c is not None and rate_c < NO_CURRENT_C:
        rate_c = None
    reading = StringReading(
        id=name,
        current_a=current_a,
        voltage_v=volts.string_v,
        jar_v=volts.jar_v,
        best_v=best_v,
        jar_c=heat.jar_c,
        temperature_c=temperature_c,
        held_c=heat.held_c,
        lowest_v=lowest_v,
        lowest_jar=None if lowest_v is None else best_v.index(lowest_v) + 1,
        highest_v=max(known_v, default=None),
        total_v=volts.string_v or (sum(known_v) if complete else None),
        cutoff_v_per_cell=cutoff_v_per_cell(profile, rate_c, temperature_c),
        ripple=sent.ripple,
        memory=volts.memory,
        sag=sag,
    )
    return reading, heat.hottest_c


def _sized(values: list[float | None], jars: int) -> list[float | None]:
    return values if len(values) == jars else [*values, *[None] * jars][:jars]
