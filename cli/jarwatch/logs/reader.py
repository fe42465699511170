"""From a file to a `Log`: find the table, scan it, order it, and settle its units and sign."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from jarwatch.logs import scales
from jarwatch.logs.headings import Heading
from jarwatch.logs.layout import Layout, find_layout
from jarwatch.logs.log import Log, StringLog, as_name
from jarwatch.logs.options import LogError, LogOptions
from jarwatch.logs.pivot import widen
from jarwatch.logs.polarity import charging_positive
from jarwatch.logs.scan import Scan, scan
from jarwatch.logs.table import find_table
from jarwatch.logs.timeline import Timeline, build_timeline
from jarwatch.logs.units import Quantity
from jarwatch.logs.values import Flags, Floats
from jarwatch_schemas.messages import MAX_STRINGS
from jarwatch_schemas.profile import Profile
from jarwatch_schemas.tabular import TableError, read_rows

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_log(
    path: Path,
    profile: Profile,
    options: LogOptions,
    progress: Callable[[float], None] = lambda _: None,
) -> Log:
    """Read a log, or raise a LogError. `progress` is told the fraction of the file that is read.

    The battery's profile is what the figures are held against, to settle units and signs.
    """
    separator = _SEPARATOR_NAMES.get(options.separator or "", options.separator)
    try:
        rows = read_rows(path, encoding=options.encoding, separator=separator, sheet=options.sheet)
        notes = list(rows.assumptions)
        table = widen(find_table(rows, notes), notes)
        layout = find_layout(table, options, notes)
        notes.append(layout.describe())
        scanned = scan(
            table, layout, rows.separator, options, notes, lambda: progress(rows.fraction_read)
        )
    except TableError as error:
        raise LogError(f"{error}; give --{error.option}" if error.option else str(error)) from None
    with warnings.catch_warnings():
        # numpy warns when it averages only missing readings, and rightly gives a missing one.
        warnings.filterwarnings("ignore", "Mean of empty slice")
        return _Interpreter(scanned, layout, profile, options, notes).log()


class _Interpreter:
    def __init__(
        self, scanned: Scan, layout: Layout, profile: Profile, options: LogOptions, notes: list[str]
    ) -> None:
        self._scan = scanned
        self._layout = layout
        self._options = options
        self._cells, self._capacity_ah = profile.cells, profile.capacity_ah
        self._notes = notes
        self._jars = len(layout.jar_v) or options.jars or 1
        if options.jars not in (None, self._jars):
            raise LogError(
                f"{self._jars} jars have columns, but --jars or --site gives {options.jars}; "
                "correct that, or choose the columns with --jar-columns"
            )

    def log(self) -> Log:
        timelines = self._timelines()
        time_s = next(iter(timelines.values())).time_s
        strings = [self._string(name, timeline) for name, timeline in timelines.items()]
        mains = self._shared(timelines, self._layout.mains)
        ambient_c = self._shared(timelines, self._layout.ambient)
        if self._layout.ambient and ambient_c is not None:
            ambient_c = self._celsius(ambient_c, self._layout.ambient)
        strings = self._signed(time_s, strings, mains)
        if not self._layout.temperatures and ambient_c is None:
            self._notes.append("There is no temperature, so 25 °C is assumed.")
        return Log(
            elapsed_s=np.round(time_s - time_s[0], 6),
            start=datetime.fromtimestamp(time_s[0], UTC) if self._scan.times.dated else None,
            zoned=self._scan.times.zoned,
            strings=strings,
            jars_measured=bool(self._layout.jar_v) or self._jars == 1,
            ambient_c=ambient_c,
            mains=None if mains is None else np.round(mains),
            assumptions=list(dict.fromkeys(self._notes)),
        )

    def _timelines(self) -> dict[str, Timeline]:
        """Each parallel string's readings, all at the same times."""
        timed = ~np.isnan(self._scan.times.seconds)
        cabinets = self._groups("cabinet", self._layout.cabinet, self._options.cabinet, timed)
        if len(cabinets) > 1:
            names = ", ".join(list(cabinets)[:12])
            raise LogError(f"the log holds the cabinets {names}; choose one with --cabinet")
        (rows,) = cabinets.values()
        strings = self._groups("string", self._layout.string, self._options.string, rows & timed)
        if len(strings) == 1 and self._layout.string is None:
            strings = {"a": rows}
        ids = [as_name(label) for label in strings]
        if len(set(ids)) < len(ids):
            ids = [str(number) for number in range(1, len(ids) + 1)]
        timelines = {
            name: build_timeline(self._scan, chosen, self._layout, self._notes)
            for name, chosen in zip(ids, strings.values(), strict=True)
        }
        if len(timelines) == 1:
            return timelines
        self._notes.append(f"Strings {', '.join(timelines)} are taken as parallel (--string).")
        time_s = np.unique(np.concatenate([each.time_s for each in timelines.values()]))
        return {name: each.at(time_s) for name, each in timelines.items()}

    def _groups(
        self, kind: str, column: Heading | None, wanted: str | None, among: Flags
    ) -> dict[str, Flags]:
        """The rows of each cabinet or string, or of the one that is wanted."""
        labels = self._scan.labels[column] if column else None
        codes = np.unique(labels.of_row[among & ~np.isnan(labels.of_row)] if labels else [])
        if labels is None or not len(codes):
            if wanted and kind == "string":
                raise LogError(f"--string {wanted}: the log has no column that names strings")
            return {"a": np.ones(len(among), dtype=bool)}
        names = {labels.names[int(code)]: code for code in codes}
        if wanted and wanted not in names:
            raise LogError(f"--{kind} {wanted}: the log holds only {', '.join(list(names)[:12])}")
        if not wanted and len(names) > MAX_STRINGS:
            raise LogError(f"{column} names {len(names)} {kind}s; choose one with --{kind}")
        chosen = [wanted] if wanted else list(names)
        return {name: among & (labels.of_row == names[name]) for name in chosen}

    def _string(self, name: str, timeline: Timeline) -> StringLog:
        layout, cells, jars = self._layout, self._cells, self._jars
        voltage_v = self._volts(timeline, layout.voltage) if layout.voltage else None
        if layout.jar_v or voltage_v is None:
            jar_v = np.column_stack([self._volts(timeline, each) for each in layout.jar_v])
            scales.check_jars(jar_v, cells)
            if voltage_v is not None and np.isnan(voltage_v).all():
                voltage_v = None
        else:
            jar_v = np.broadcast_to((voltage_v / jars)[:, None], (len(voltage_v), jars))
            if jars > 1:
                self._notes.append(
                    f"Only the string was measured, so its {jars} jars are taken as equal: "
                    "a weak one cannot be seen."
                )
        if voltage_v is not None:
            scales.check_string(voltage_v, cells, jars, jars_counted=bool(layout.jar_v))
        current_a = self._amps(timeline, np.nanmean(jar_v, axis=1) * jars)
        return StringLog(name, current_a, voltage_v, jar_v, self._jar_temperatures(timeline))

    def _volts(self, timeline: Timeline, column: Heading) -> Floats:
        return scales.to_volts(timeline.values[column], self._scan.units[column], self._notes)

    def _celsius(self, values: Floats, column: Heading) -> Floats:
        return scales.to_celsius(values, column, self._scan.units[column], self._notes)

    def _amps(self, timeline: Timeline, voltage_v: Floats) -> Floats:
        layout = self._layout
        if layout.current is None:
            return np.full(len(voltage_v), -(self._options.load_a or 0.0))
        amps = self._in_base_unit(timeline, layout.current)
        if layout.discharge:
            return np.abs(amps) - np.abs(self._in_base_unit(timeline, layout.discharge))
        if layout.current.quantity is Quantity.POWER:
            self._notes.append(f"The current is the power in {layout.current} over the voltage.")
            return np.asarray(amps / np.where(voltage_v > 0.5, voltage_v, np.nan))
        return amps

    def _in_base_unit(self, timeline: Timeline, column: Heading) -> Floats:
        values = timeline.values[column]
        if unit := self._scan.units[column]:
            return scales.convert(values, unit)
        unit_assumed = self._scan.times.unit_assumed
        if scales.in_milliamps(timeline.time_s, values, self._capacity_ah, unit_assumed):
            self._notes.append(f"{column} is too large for amperes, so it is mA (--current-unit).")
            return values / 1000
        self._notes.append(f"{column} names no unit and is taken as amperes (--current-unit).")
        return values

    def _jar_temperatures(self, timeline: Timeline) -> Floats | None:
        probes = [self._celsius(timeline.values[each], each) for each in self._layout.temperatures]
        if all(np.isnan(probe).all() for probe in probes):
            return None
        if len(probes) == self._jars:
            return np.column_stack(probes)
        if len(probes) > 1:
            self._notes.append(
                f"{len(probes)} probes do not match {self._jars} jar(s), so the hottest counts "
                "for all (--temperature-column)."
            )
        hottest_c = np.fmax.reduce(probes)
        return np.broadcast_to(hottest_c[:, None], (len(hottest_c), self._jars))

    def _shared(self, timelines: dict[str, Timeline], column: Heading | None) -> Floats | None:
        """A column of the cabinet's, which each string's rows repeat."""
        if column is None:
            return None
        values: Floats = np.fmax.reduce([each.values[column] for each in timelines.values()])
        return None if np.isnan(values).all() else values

    def _signed(
        self, time_s: Floats, strings: list[StringLog], mains: Floats | None
    ) -> list[StringLog]:
        sign, capacity_ah = self._options.current_sign, self._capacity_ah
        jar_v = np.nanmean([np.nanmean(each.jar_v, axis=1) for each in strings], axis=0)
        cell_v = jar_v / self._cells
        current_a = np.nanmean([each.current_a for each in strings], axis=0)
        if self._layout.current and not self._layout.discharge:
            factors = charging_positive(current_a, cell_v, mains, sign, capacity_ah, self._notes)
            current_a *= factors
            strings = [replace(each, current_a=each.current_a * factors + 0.0) for each in strings]
        unit_assumed = self._scan.times.unit_assumed
        scales.check_amounts(time_s, current_a, cell_v, capacity_ah, unit_assumed=unit_assumed)
        return strings
