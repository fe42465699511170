"""Have release 1 write a data_dir, keep it as small files, and put it back."""

import shutil
import sqlite3
from contextlib import closing

from tests.releases.live import live_site
from tests.releases.source import RECORDS

KEPT = RECORDS / "data_dir"
CABINETS = ("ups1", "ups2", "bank1")
UNSENT_FRAMES = 6


def write(folder, source):
    """Returns the frames that each cabinet took after the controller had stopped.

    ups1 has measured its capacity in one outage and is part of the way through another. The load
    of ups2 is disconnected. bank1 is in manual mode.
    """
    with live_site(folder) as site:
        site.start_controller(source)
        edges = {name: site.start_edge(source, name) for name in CABINETS}
        ups1, ups2, bank1 = edges.values()
        for edge in (ups1, ups2):
            edge.step(120, frames=4)
            edge.mains = False
            edge.step(2, frames=3)
            edge.step_until(40, supply="shutting_down")
            edge.step_until(15, supply="disconnected")
            edge.step(10, frames=2)
        ups1.mains = True
        ups1.step_until(900, supply="on")
        ups1.step_until(1800, stage="float")
        ups1.step(1800, frames=2)
        ups1.mains = False
        ups1.step(2, frames=3)
        ups1.step(30, frames=8)
        site.command("ups1", "acknowledge", code="on_battery")
        site.command("ups1", "limit_charge_current", current_a=1.5)
        bank1.step(5, frames=6)
        site.command("bank1", "set_mode", mode="manual", load=[1, 2, 7])
        bank1.step(120, frames=8)
        site.stop_controller()
        for edge in edges.values():
            edge.step(2, frames=UNSENT_FRAMES)
            edge.stop()
    return {name: [a["frame"] for a in e.answers[-UNSENT_FRAMES:]] for name, e in edges.items()}


def keep(data_dir):
    """Databases become SQL text. The console's token is a secret, and is left out."""
    shutil.rmtree(KEPT, ignore_errors=True)
    shutil.copytree(data_dir, KEPT, ignore=shutil.ignore_patterns("*.sqlite*", "console-token"))
    for path in data_dir.glob("*.sqlite"):
        (KEPT / f"{path.stem}.sql").write_text(_dump(path), encoding="utf-8")


def put_back(data_dir):
    shutil.copytree(KEPT, data_dir, ignore=shutil.ignore_patterns("*.sql"))
    for dump in KEPT.glob("*.sql"):
        path, script = data_dir / f"{dump.stem}.sqlite", dump.read_text(encoding="utf-8")
        with closing(sqlite3.connect(path)) as database:
            database.executescript(script)


def _dump(path):
    with closing(sqlite3.connect(path)) as database:
        lines = [
            f"PRAGMA {name} = {database.execute(f'PRAGMA {name}').fetchone()[0]};"
            for name in ("page_size", "auto_vacuum", "journal_mode", "user_version")
        ]
        return "\n".join([*lines, *database.iterdump(), ""])
