"""The files that `analyze` writes."""

import csv
from collections.abc import Callable
from itertools import combinations
from pathlib import Path
from typing import TextIO

from jarwatch.analysis.analyze import Analysis
from jarwatch.atomic_write import is_same_file, replacing
from jarwatch.errors import BadInputError
from jarwatch_controller.battery.monitor import Observation

TRACE_COLUMNS = (
    "elapsed_s",
    "soc_pct",
    "runtime_s",
    "runtime_low_s",
    "voltage_v",
    "load_a",
    "temperature_c",
    "lowest_jar_v",
    "cutoff_v",
)


def refuse_overwriting(*files: Path | None) -> None:
    if any(is_same_file(*pair) for pair in combinations(filter(None, files), 2)):
        raise BadInputError(
            "refused, to avoid overwriting a file: the log, --site, --trace and --report must be "
            "different files"
        )


def write_report(path: Path, analysis: Analysis) -> None:
    # Imported here, because loading the templates is slow and most runs write no report.
    from jarwatch_controller.report import Names, render_report

    recording = analysis.recording
    names = Names(recording.site_name, recording.battery_name)
    with replacing(path) as file:
        file.write(render_report(recording.spec, analysis.discharges, analysis.health, names))


def start_trace(file: TextIO) -> Callable[[Observation], None]:
    """Write the heading, and return a function that writes one row. Unknown values are empty."""
    rows = csv.writer(file, lineterminator="\n")
    rows.writerow(TRACE_COLUMNS)

    def write(seen: Observation) -> None:
        reading, estimate, weakest = seen.reading, seen.estimate, seen.cutoff.weakest
        # The trace has the load and not the signed current. The sign of a small current is known
        # only from later rows, and no trace row may depend on a later one.
        load_a = -reading.current_a if reading.discharging and reading.current_a else None
        rows.writerow(
            (
                reading.time_s,
                _fixed(estimate.soc_pct, 2),
                _fixed(estimate.runtime_s, 1),
                _fixed(estimate.runtime_low_s, 1),
                _fixed(reading.voltage_v, 3),
                _fixed(load_a, 3),
                _fixed(reading.measured_c, 1),
                _fixed(weakest.voltage_v if weakest else None, 3),
                _fixed(weakest.cutoff_v if weakest else None, 3),
            )
        )

    return write


def _fixed(value: float | None, places: int) -> str:
    return "" if value is None else f"{value:.{places}f}"
