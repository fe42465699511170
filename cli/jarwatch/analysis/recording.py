"""A log and the cabinet settings to evaluate it with: the input of `analyze` and `replay`."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from jarwatch.battery_choice import Pack, choose_battery
from jarwatch.errors import BadInputError
from jarwatch.flags import RecordingFlags
from jarwatch.terminal import console, count, duration, progress
from jarwatch_logs.log import Log, as_name
from jarwatch_logs.options import LogError
from jarwatch_logs.reader import read_log
from jarwatch_schemas.alarms import AlarmTuning, tuned_rules
from jarwatch_schemas.site.model import CabinetSettings, CabinetSpec

# The cabinet settings that affect an analysis. The others are about wiring and control.
_ANALYSIS_SETTINGS = {
    "shutdown_lead_s",
    "confirm_s",
    "load_w",
    "current_deadband_a",
    "health",
    "alarms",
}

ESTIMATE_NOTICE = (
    "The current is estimated from the UPS's load. So amp-hours, watts, charge and runtime are "
    "estimates, and no capacity or resistance is measured."
)
_NEED_MEASURED_CURRENT = frozenset(
    {"capacity_low", "capacity_replace", "resistance_high", "resistance_replace"}
)


class Recording(NamedTuple):
    """A log that has been read, with the battery profile and alarm settings that apply to it."""

    path: Path
    log: Log
    spec: CabinetSpec
    tuning: dict[str, AlarmTuning]
    site_name: str | None
    battery_name: str | None
    """The names that the user gave, if any. `spec` requires names, so it may have placeholders."""

    @property
    def unfounded_alarms(self) -> frozenset[str]:
        """The codes of the alarms that this log cannot give evidence for."""
        no_sensor = frozenset(() if self.log.current_logged else ("current_sensor",))
        return no_sensor | _NEED_MEASURED_CURRENT if self.log.current_estimated else no_sensor

    def title(self) -> str:
        log, profile = self.log, self.spec.profile
        pack = Pack(profile, log.jars, len(log.strings))
        return (
            f"{self.path.name}: {count(len(log), 'reading')} over {duration(log.elapsed_s[-1])}; "
            f"{pack}{'; current estimated' if log.current_estimated else ''}"
        )

    def summary(self) -> dict[str, Any]:
        """The fields that the JSON of `analyze` and `replay` have in common."""
        log, profile = self.log, self.spec.profile
        start = log.as_written(log.start)
        return {
            "version": 1,
            "readings": len(log),
            "started_at": start and start.isoformat().replace("+00:00", "Z"),
            "span_s": float(log.elapsed_s[-1]),
            "battery": {
                "cells": profile.cells,
                "capacity_ah": profile.capacity_ah,
                "strings": self.spec.settings.strings,
                "jars_measured": log.jars_measured,
            },
            "current_estimated": log.current_estimated,
            "assumptions": log.assumptions,
        }


def open_recording(given: RecordingFlags) -> Recording:
    """Read the log, and print the reader's assumptions on the standard error."""
    path, flags, options = given.log, given.profile, given.reading
    profile, cabinet, tuning = choose_battery(flags, given.end_v_per_cell, options.cabinet)
    if cabinet and options.jars is None:
        options = replace(options, jars=max(cabinet.settings.strings.values()))
    try:
        with progress("Reading") as advance:
            log = read_log(path, profile, options, advance)
    except LogError as error:
        raise BadInputError(f"{path}: {error}") from None
    out = console(stderr=True)
    for assumption in log.assumptions:
        out.print(f"note: {assumption}", style="dim", soft_wrap=True)

    settings = CabinetSettings(
        battery="logged",
        description=ESTIMATE_NOTICE if log.current_estimated else "",
        strings={string.id: log.jars for string in log.strings},
        **(cabinet.settings.model_dump(include=_ANALYSIS_SETTINGS) if cabinet else {}),
    )
    spec = CabinetSpec(
        site=cabinet.site if cabinet else "log",
        name=cabinet.name if cabinet else as_name(options.cabinet or path.stem),
        settings=settings,
        profile=profile,
        alarms=tuned_rules(settings.alarms, tuned_rules(tuning)),
    )
    battery_name = flags.battery or (cabinet.settings.battery if cabinet else None)
    return Recording(path, log, spec, tuning, cabinet.site if cabinet else None, battery_name)
