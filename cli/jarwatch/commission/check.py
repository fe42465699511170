"""`jarwatch check`: validate a site file, and optionally read its channels and try its servers."""

import asyncio
from pathlib import Path

from typer import echo

from jarwatch.commission import channel_check, site_review
from jarwatch.commission.channel_reader import (
    EMULATED_NOTICE,
    open_reader,
    wired_cabinets,
)
from jarwatch.errors import CommandError
from jarwatch.terminal import count, print_columns
from jarwatch_schemas.site.loader import load_site
from jarwatch_schemas.site.model import CabinetSpec, Site


def run_check(path: Path, cabinet: str | None, *, on_site: bool, emulated: bool) -> None:
    site = load_site(path)
    specs = [site.cabinet(name) for name in ([cabinet] if cabinet else site.cabinets)]
    echo(f"{path} is valid: site {site.site}")
    for spec in specs:
        echo(site_review.summary(spec))
        for note in site_review.notes(spec):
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
    echo(f"\n{spec.name}. {EMULATED_NOTICE}" if emulated else f"\n{spec.name}:")
    with open_reader(spec, emulated=emulated) as reader:
        measured = reader.measure()
        frame = reader.board.sensors.report(measured)
        print_columns(channel_check.rows(reader, measured, frame))
        problems = list(channel_check.problems(reader, measured, frame))
    for problem in problems:
        echo(f"  PROBLEM: {problem}")
    return len(problems)


def _check_servers(site: Site, spec: CabinetSpec | None) -> int:
    from jarwatch.commission.server_check import try_servers

    results = asyncio.run(try_servers(site, spec.settings.mqtt if spec else None))
    echo()
    for server, problem in results:
        echo(f"PROBLEM: cannot use {server}: {problem}" if problem else f"Reached {server}")
    return sum(result.problem is not None for result in results)
