"""`jarwatch check`: validate a site file, and optionally read its sensors and try its servers."""

import asyncio
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from typer import echo

from jarwatch.commission import channel_check, site_review
from jarwatch.commission.channel_reader import EMULATED_NOTICE, open_reader
from jarwatch.errors import CommandError
from jarwatch.terminal import count, print_columns
from jarwatch_controller.service.cabinets import review_state
from jarwatch_schemas.site.loader import load_site
from jarwatch_schemas.site.model import CabinetSpec, Site


def run_check(path: Path, cabinet: str | None, *, live: bool, emulated: bool) -> None:
    site = load_site(path)
    specs = [site.cabinet(name) for name in ([cabinet] if cabinet else site.cabinets)]
    echo(f"{path} is valid: site {site.site}")
    for spec in specs:
        echo(site_review.summary(spec))
        for note in site_review.notes(spec):
            echo(f"  note: {note}")
    for note in site_review.missing_extras(site, specs):
        echo(f"this computer: {note}")
    for note in review_state(site):
        echo(f"saved state: {note}")
    readable = [spec for spec in specs if spec.settings.has_own_edge]
    problems = 0
    if live and not emulated and len(readable) > 1:
        names = ", ".join(spec.name for spec in readable)
        echo(f"\nTo read a cabinet's channels, add --cabinet: {names}")
    elif live or emulated:
        for spec in readable:
            problems += _check_channels(spec, emulated) if spec.settings.hardware else 0
            problems += 0 if emulated else _check_sources(spec)
    if live:
        problems += _check_servers(site, specs, emulated=emulated)
    if problems:
        raise CommandError(f"{count(problems, 'problem')} found")


def _check_channels(spec: CabinetSpec, emulated: bool) -> int:
    echo(f"\n{spec.name}. {EMULATED_NOTICE}" if emulated else f"\n{spec.name}:")
    with open_reader(spec, emulated=emulated) as reader:
        measured = reader.measure()
        scan = reader.board.sensors.as_scan(measured)
        print_columns(channel_check.rows(reader, measured, scan))
        problems = list(channel_check.problems(reader, measured, scan))
    return _report(problems)


def _check_sources(spec: CabinetSpec) -> int:
    """Read the bought equipment: every source but the wired board."""
    from jarwatch.commission import source_check
    from jarwatch_edge.app import open_sensors_and_relays
    from jarwatch_edge.sources.merge import Contribution

    settings, read = spec.settings, []
    if not settings.reads_equipment:
        return 0
    with closing(open_sensors_and_relays(spec)) as board:
        for source in (source for source in board.sources if not source.paces_frames):
            readout = source_check.first_readout(source)
            read.append(Contribution(source, readout))
            echo(f"\n{spec.name}. {source.name}:")
            if readout.samples:
                print_columns(source_check.rows(source, readout))
    if any(each.readout.samples for each in read):
        echo(f"  {source_check.AGE_NOTICE}")
    problems = [each.readout.fault for each in read if each.readout.fault]
    if not (problems or (settings.hardware and settings.hardware.strings)):
        for note in source_check.unknowns(spec, read):
            echo(f"  note: {note}")
        problems += source_check.implausible(spec, read)
    return _report(problems)


def _report(problems: Sequence[str]) -> int:
    for problem in problems:
        echo(f"  PROBLEM: {problem}")
    return len(problems)


def _check_servers(site: Site, specs: Sequence[CabinetSpec], *, emulated: bool) -> int:
    from jarwatch.commission.server_check import try_servers

    login = specs[0].settings.mqtt if len(specs) == 1 else None
    results = asyncio.run(try_servers(site, login, () if emulated else specs))
    echo()
    for server, problem in results:
        echo(f"PROBLEM: cannot use {server}: {problem}" if problem else f"Reached {server}")
    return sum(result.problem is not None for result in results)
