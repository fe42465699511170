"""A made-up log of one 12 V, 17 Ah jar, and ways to write it down."""

from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from jarwatch_logs.options import LogOptions
from jarwatch_logs.reader import read_log
from jarwatch_schemas.profile import Profile

START = datetime(2025, 6, 17, 22, 30)
"""An evening, so that the log passes midnight."""


class Point(NamedTuple):
    s: float
    v: float
    a: float
    c: float

    def time(self, start=START):
        return start + timedelta(seconds=self.s)


def cycle(step_s=60):
    """Ten readings on float, 120 at 6.5 A, five at rest and 60 on charge."""
    along = np.linspace(0, 1, 120)
    volts = [*[13.62] * 10, *(12.6 - 1.2 * along - 0.8 * along**8), *[11.7] * 5]
    volts += list(np.linspace(12.3, 13.9, 60))
    amps = [*[0.02] * 10, *[-6.5] * 120, *[0.0] * 5, *[1.7] * 60]
    return [
        Point(n * step_s, round(float(v), 3), a, 20.0 + n // 50)
        for n, (v, a) in enumerate(zip(volts, amps, strict=True))
    ]


CYCLE = cycle()


def write(folder, header, row, points=CYCLE, *, encoding="utf-8"):
    """`row` turns a point into its line, or lines."""
    path = folder / "log.csv"
    path.write_text("\n".join([header, *map(row, points), ""]), encoding=encoding)
    return path


def read(path, capacity_ah=17, cells=6, **options):
    return read_log(path, Profile(cells=cells, capacity_ah=capacity_ah), LogOptions(**options))


def assert_is(log, points=CYCLE):
    string = log.strings[0]
    np.testing.assert_allclose(log.elapsed_s, [p.s - points[0].s for p in points], atol=0.02)
    np.testing.assert_allclose(string.jar_v[:, 0], [p.v for p in points], atol=1e-6)
    np.testing.assert_allclose(string.current_a, [p.a for p in points], atol=1e-6)


def says(log, words):
    return any(words in assumption for assumption in log.assumptions)


def write_long_log(path, rows):
    """One-minute rows on float, with a cycle every week."""
    week = [*CYCLE, *[CYCLE[0]] * (7 * 24 * 60 - len(CYCLE))]
    with path.open("w") as file:
        file.write("time,voltage_v,current_a,temperature_c\n")
        for minute in range(rows):
            p = week[minute % len(week)]
            file.write(f"{START + timedelta(minutes=minute)},{p.v},{p.a},{p.c}\n")
    return path
