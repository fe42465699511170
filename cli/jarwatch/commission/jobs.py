"""The commissioning commands' work, and what they print."""

import asyncio
from collections.abc import Sequence
from contextlib import closing
from datetime import date
from pathlib import Path

from typer import echo

from jarwatch.commission import advice, calibration, live, survey
from jarwatch.commission.bench import (
    choose_cabinet,
    emulate,
    open_bench,
    reading,
    shown,
    wired_cabinets,
)
from jarwatch.errors import BadInputError, CommandError
from jarwatch.terminal import count, print_columns
from jarwatch_edge.hardware.board import hardware_of, open_bus
from jarwatch_edge.hardware.bus import Bus
from jarwatch_edge.hardware.drivers.ds18b20 import DEVICES
from jarwatch_edge.hardware.faults import cause
from jarwatch_schemas.site.loader import load_site
from jarwatch_schemas.site.model import CabinetSpec, Site
from jarwatch_schemas.site.wiring import ONE_WIRE

_EMULATED = "On the emulated bus, with a simulated battery:"


def scan(path: Path | None, cabinet: str | None, number: int | None, *, emulated: bool) -> None:
    spec = choose_cabinet(load_site(path), cabinet) if path else None
    if spec is None and (emulated or cabinet):
        raise BadInputError("--emulate and --cabinet need a site file; jarwatch init writes one")
    bus: Bus
    if spec and emulated:
        echo(_EMULATED)
        rig, _ = emulate(spec)
        bus, name, serials = rig.bus, "the emulated bus", list(rig.one_wire.probes)
    else:
        if number is None:
            number = hardware_of(spec).bus if spec else 1
        bus = device = open_bus(number)
        name, serials = str(device.path), [probe.name for probe in DEVICES.glob("28-*")]
    try:
        with closing(bus):
            rows = _survey(bus, serials, spec)
    except OSError as error:
        raise CommandError(f"cannot scan {name}: {cause(error)}") from None
    if not rows:
        raise CommandError(f"nothing answers on {name}; check SDA, SCL, ground and the supply")
    print_columns(
        [("address", "looks like", "in the site file" if spec else ""), *[r[:3] for r in rows]]
    )
    if wrong := sum(not row.good for row in rows):
        raise CommandError(f"{wrong} of the chips in the site file did not answer as listed")


def _survey(bus: Bus, serials: list[str], spec: CabinetSpec | None) -> list[survey.Row]:
    hardware, charger, probes = None, None, None
    if spec:
        hardware, charger = hardware_of(spec), spec.settings.charger
        channels = hardware.channels(spec.settings.strings, spec.profile)
        probes = {channel.input: channel.name for channel in channels if channel.chip == ONE_WIRE}
    # A PMBus unit logs a fault when it is asked for another chip's ID.
    spared = [charger.address] if charger and charger.protocol == "pmbus" else []
    found = survey.survey(bus, spared)
    return [*survey.compare(found, hardware), *survey.compare_probes(serials, probes)]


def check(path: Path, cabinet: str | None, *, on_site: bool, emulated: bool) -> None:
    site = load_site(path)
    specs = [site.cabinet(name) for name in ([cabinet] if cabinet else site.cabinets)]
    echo(f"{path} is valid: site {site.site}")
    for spec in specs:
        echo(advice.summary(spec))
        for note in advice.advice(spec):
            echo(f"  note: {note}")
    wired = [spec for spec in specs if spec.settings.hardware]
    problems = 0
    if on_site and not emulated and len(wired) > 1:
        echo(f"\nTo read a cabinet's channels, add --cabinet: {', '.join(wired_cabinets(site))}")
    elif on_site or emulated:
        problems += sum(_check_channels(spec, emulated) for spec in wired)
    if on_site:
        problems += _check_servers(site, specs[0] if len(specs) == 1 else None)
    if problems:
        raise CommandError(f"{count(problems, 'problem')} found")


def _check_channels(spec: CabinetSpec, emulated: bool) -> int:
    echo(f"\n{spec.name}. {_EMULATED}" if emulated else f"\n{spec.name}:")
    with open_bench(spec, emulated=emulated) as bench:
        measured = bench.measure()
        frame = bench.board.report(measured)
        print_columns(live.rows(bench, measured, frame))
        problems = list(live.problems(bench, measured, frame))
    for problem in problems:
        echo(f"  PROBLEM: {problem}")
    return len(problems)


def _check_servers(site: Site, spec: CabinetSpec | None) -> int:
    from jarwatch.commission.servers import try_servers

    trials = asyncio.run(try_servers(site, spec.settings.mqtt if spec else None))
    echo()
    for server, problem in trials:
        echo(f"PROBLEM: cannot use {server}: {problem}" if problem else f"Reached {server}")
    return sum(trial.problem is not None for trial in trials)


def calibrate(
    path: Path, words: Sequence[str], cabinet: str | None, *, emulated: bool, dry_run: bool
) -> None:
    spec = choose_cabinet(load_site(path), cabinet)
    with open_bench(spec, emulated=emulated) as bench:
        readings = calibration.parse_readings(words, bench.board.channels)
        changes = calibration.solve(bench, readings)
        measured = bench.measure()
        frame = bench.board.report(measured)
    rows = [("channel", "read", "meter", "gain", "offset")]
    for channel in bench.board.channels:
        if new := changes.get(channel.name):
            before, meter = reading(channel, measured, frame), readings[channel.name]
            values = (shown(channel, before), shown(channel, meter))
            rows.append((channel.name, *values, f"{new.gain:.6f}", f"{new.offset:g}"))
    if emulated:
        echo(_EMULATED)
    print_columns(rows)
    if dry_run:
        echo(f"{path} is unchanged.")
        return
    remark = "on the emulated bus: not for real hardware" if emulated else str(date.today())
    calibration.store(path, spec.name, changes, remark)
    echo(f"Written to {path}. The edge takes it up when it next starts.")
