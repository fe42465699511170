"""Read a file into a `Log`: find the table, parse it, sort it, and find its units and sign."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from jarwatch_logs import load_current, plausibility, ups_columns
from jarwatch_logs.column_parsers import Floats, Mask
from jarwatch_logs.column_roles import NO_COLUMN, ColumnRoles, find_column_roles
from jarwatch_logs.current_sign import charging_positive
from jarwatch_logs.headings import JAR, Heading
from jarwatch_logs.log import Log, StringLog, as_name
from jarwatch_logs.options import LogError, LogOptions
from jarwatch_logs.pivot import widen
from jarwatch_logs.row_parser import ParsedRows, parse_rows
from jarwatch_logs.sources import open_rows
from jarwatch_logs.table import find_table
from jarwatch_logs.timeline import Timeline, build_timeline
from jarwatch_logs.units import Quantity
from jarwatch_schemas.messages import MAX_STRINGS
from jarwatch_schemas.profile import Profile
from jarwatch_schemas.tabular import Rows, TableError


class _NoBatteryCurrentError(Exception):
    """The readings show that the chosen column is not the battery's current.

    The log must be read again with `options`, which take the current from the UPS's load.
    """

    def __init__(self, reason: str, options: LogOptions) -> None:
        super().__init__(reason)
        self.options = options


def read_log(
    path: Path,
    profile: Profile,
    options: LogOptions,
    progress: Callable[[float], None] = lambda _: None,
) -> Log:
    """Read a log, or raise `LogError`. `progress` is called with the fraction that is read.

    Where the file states no unit or sign, its values are compared with the battery's `profile`.
    """
    try:
        rows = open_rows(path, options, profile.cells)
        try:
            return _read(rows, profile, options, [], progress)
        except _NoBatteryCurrentError as error:
            return _read(rows, profile, error.options, [str(error)], progress)
    except TableError as error:
        raise LogError(f"{error}; give --{error.option}" if error.option else str(error)) from None


def _read(
    rows: Rows,
    profile: Profile,
    options: LogOptions,
    notes: list[str],
    progress: Callable[[float], None],
) -> Log:
    table = widen(find_table(rows, notes), notes)
    roles = find_column_roles(table, options, notes)
    notes.append(roles.describe())
    parsed = parse_rows(
        table, roles, rows.separator, options, notes, lambda: progress(rows.fraction_read)
    )
    notes[:0] = rows.assumptions  # Some are known only after the last row.
    with warnings.catch_warnings():
        # numpy warns about the mean of only missing readings. Its result, NaN, is correct here.
        warnings.filterwarnings("ignore", "Mean of empty slice")
        builder = _LogBuilder(parsed, roles, profile, options, notes)
        return builder.log(has_load=ups_columns.has_load(table))


class _LogBuilder:
    """Turns parsed columns into a `Log`: selects the cabinet and strings, and converts units."""

    def __init__(
        self,
        parsed: ParsedRows,
        roles: ColumnRoles,
        profile: Profile,
        options: LogOptions,
        notes: list[str],
    ) -> None:
        self._parsed = parsed
        self._roles = roles
        self._options = options
        self._cells, self._capacity_ah = profile.cells, profile.capacity_ah
        self._notes = notes
        self._jars = len(roles.jar_v) or options.jars or 1
        if options.jars not in (None, self._jars):
            raise LogError(
                f"{self._jars} jars have columns, but --jars or --site gives {options.jars}; "
                "correct that, or choose the columns with --jar-columns"
            )

    def log(self, *, has_load: bool) -> Log:
        """`has_load` is set if the table has a load that could replace a useless current."""
        current = self._roles.current
        replaceable = has_load and not (self._options.current_column or self._roles.discharge)
        if current and replaceable and np.isnan(self._parsed.values[current]).all():
            raise self._use_load(f"{current} holds no readings")
        timelines = self._timelines()
        time_s = next(iter(timelines.values())).time_s
        mains = self._shared(timelines, self._roles.mains)
        if self._roles.load:
            self._check_load(len(timelines), mains)
        strings = [
            self._string(name, timeline, mains, replaceable) for name, timeline in timelines.items()
        ]
        self._refuse_countdown(strings[0])
        mains = None if mains is None else np.round(mains)
        ambient_c = self._shared(timelines, self._roles.ambient)
        if self._roles.ambient and ambient_c is not None:
            ambient_c = self._celsius(ambient_c, self._roles.ambient)
        strings = self._signed(time_s, strings, mains)
        if ambient_c is None and all(each.jar_c is None for each in strings):
            self._notes.append("There is no temperature, so 25 °C is assumed.")
        return Log(
            elapsed_s=np.round(time_s - time_s[0], 6),
            start=datetime.fromtimestamp(time_s[0], UTC) if self._parsed.times.dated else None,
            zoned=self._parsed.times.zoned,
            strings=strings,
            jars_measured=bool(self._roles.jar_v) or self._jars == 1,
            ambient_c=ambient_c,
            mains=mains,
            assumptions=list(dict.fromkeys(self._notes)),
            current_logged=self._roles.current is not None,
            current_estimated=self._roles.load is not None,
        )

    def _check_load(self, strings: int, mains: Floats | None) -> None:
        if strings > 1:
            raise LogError(
                "the log does not show how its strings share the load; choose one with --string, "
                "and give its current with --load-a"
            )
        if self._roles.mains and mains is None:
            raise LogError(f"{self._roles.mains} is empty; choose another with --mains-column")

    def _use_load(self, reason: str, column: Heading | None = None) -> _NoBatteryCurrentError:
        options = self._options
        if column:
            # With --current-column the user says that the battery gives this power: add no losses.
            efficiency = options.efficiency or (1.0 if options.current_column else None)
            unit = self._parsed.units[column]
            options = replace(
                options, efficiency=efficiency, load_unit=unit.symbol if unit else "W"
            )
        options = replace(
            options, current_column=NO_COLUMN, load_column=str(column.index + 1) if column else None
        )
        return _NoBatteryCurrentError(f"{reason}, so it is not the battery's current.", options)

    def _refuse_countdown(self, string: StringLog) -> None:
        """Times with no date that fall are a log with the newest row first, or a countdown.

        Read backwards, a countdown's discharge is a charge that never nears the charging voltage.
        """
        times = self._parsed.times
        steps_s = np.diff(times.seconds[~np.isnan(times.seconds)])
        if times.dated or self._options.time_column or np.sum(steps_s < 0) <= np.sum(steps_s > 0):
            return
        cell_v = np.nanmean(string.jar_v, axis=1) / self._cells
        cell_v = cell_v[cell_v > 1]
        if len(cell_v) < 4 or np.percentile(cell_v, 90) > plausibility.ON_CHARGE_V_PER_CELL:
            return
        early, *_, late = (np.median(part) for part in np.array_split(cell_v, 4))
        if late > early + 0.01:
            raise LogError(
                f"{self._roles.time[0]} falls with the voltage, as a countdown does; give the "
                "seconds between rows with --interval-s. If it is a clock and the newest row comes "
                "first, name it with --time-column"
            )

    def _timelines(self) -> dict[str, Timeline]:
        """Each parallel string's readings, all at the same times."""
        timed = ~np.isnan(self._parsed.times.seconds)
        cabinets = self._groups("cabinet", self._roles.cabinet, self._options.cabinet, timed)
        if len(cabinets) > 1:
            names = ", ".join(list(cabinets)[:12])
            raise LogError(f"the log holds the cabinets {names}; choose one with --cabinet")
        (rows,) = cabinets.values()
        strings = self._groups("string", self._roles.string, self._options.string, rows & timed)
        if len(strings) == 1 and self._roles.string is None:
            strings = {"a": rows}
        ids = [as_name(label) for label in strings]
        if len(set(ids)) < len(ids):
            ids = [str(number) for number in range(1, len(ids) + 1)]
        timelines = {
            name: build_timeline(self._parsed, chosen, self._roles, self._notes)
            for name, chosen in zip(ids, strings.values(), strict=True)
        }
        if len(timelines) == 1:
            return timelines
        self._notes.append(f"Strings {', '.join(timelines)} are taken as parallel (--string).")
        time_s = np.unique(np.concatenate([each.time_s for each in timelines.values()]))
        return {name: each.at(time_s) for name, each in timelines.items()}

    def _groups(
        self, kind: str, column: Heading | None, wanted: str | None, among: Mask
    ) -> dict[str, Mask]:
        """The rows of each cabinet or string, or of the one that is wanted."""
        labels = self._parsed.labels[column] if column else None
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

    def _string(
        self, name: str, timeline: Timeline, mains: Floats | None, replaceable: bool
    ) -> StringLog:
        roles, cells, jars = self._roles, self._cells, self._jars
        voltage_v = self._volts(timeline, roles.voltage) if roles.voltage else None
        if roles.jar_v or voltage_v is None:
            jar_v = np.column_stack([self._volts(timeline, each) for each in roles.jar_v])
            plausibility.check_jars(jar_v, cells)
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
            plausibility.check_string(voltage_v, cells, jars, jars_counted=bool(roles.jar_v))
        string_v = np.nanmean(jar_v, axis=1) * jars
        if roles.current and mains is not None:
            self._check_current(roles.current, timeline, mains, string_v, replaceable)
        current_a = self._amps(timeline, string_v, mains)
        return StringLog(name, current_a, voltage_v, jar_v, self._jar_temperatures(timeline))

    def _volts(self, timeline: Timeline, column: Heading) -> Floats:
        return plausibility.to_volts(
            timeline.values[column], self._parsed.units[column], self._notes
        )

    def _celsius(self, values: Floats, column: Heading) -> Floats:
        return plausibility.to_celsius(values, column, self._parsed.units[column], self._notes)

    def _check_current(
        self, column: Heading, timeline: Timeline, mains: Floats, volts: Floats, replaceable: bool
    ) -> None:
        values, cell_v = timeline.values[column], volts / (self._cells * self._jars)
        if replaceable and load_current.is_dead(values, mains, cell_v):
            raise self._use_load(f"{column} stays at zero on battery")
        if column.quantity is Quantity.POWER and not column.says(JAR):
            named = column.says(ups_columns.LOAD)
            flows = load_current.flows_on_mains(values, mains, cell_v, named_load=named)
            if flows or "realpower" in column.words:
                raise self._use_load(f"{column} is the UPS's output", column)
        guessed = column.quantity is Quantity.CURRENT and not self._options.current_column
        if guessed and load_current.flows_on_float(values, mains, cell_v):
            reason = f"{column} is as large on float as on battery"
            if replaceable:
                raise self._use_load(reason)
            raise LogError(
                f"{reason}, so it may be the UPS's output. If the battery gives this current in an "
                "outage, name it with --current-column. If not, give the battery's with --load-a"
            )

    def _amps(self, timeline: Timeline, voltage_v: Floats, mains: Floats | None) -> Floats:
        roles, options = self._roles, self._options
        cell_v = voltage_v / (self._cells * self._jars)
        if roles.load:
            values = timeline.values[roles.load.heading]
            return load_current.estimated_current_a(
                roles.load, values, mains, voltage_v, cell_v, options, self._notes
            )
        if roles.current is None:
            return load_current.steady_current_a(options.load_a or 0.0, mains, cell_v)
        amps = self._in_base_unit(timeline, roles.current, voltage_v)
        if roles.discharge:
            return np.abs(amps) - np.abs(self._in_base_unit(timeline, roles.discharge, voltage_v))
        if roles.current.quantity is Quantity.POWER:
            self._notes.append(
                f"The current is the power in {roles.current} divided by the voltage."
            )
            return np.asarray(amps / np.where(voltage_v > 0.5, voltage_v, np.nan))
        return amps

    def _in_base_unit(self, timeline: Timeline, column: Heading, voltage_v: Floats) -> Floats:
        values = timeline.values[column]
        if unit := self._parsed.units[column]:
            return plausibility.convert(values, unit)

        def too_large(amps: Floats) -> bool:
            unit_assumed = self._parsed.times.unit_assumed
            return plausibility.in_milliamps(timeline.time_s, amps, self._capacity_ah, unit_assumed)

        too_large_for_watts = too_large(values / np.where(voltage_v > 0.5, voltage_v, np.nan))
        if column.quantity is Quantity.POWER:
            if too_large_for_watts:
                raise LogError(
                    f"{column} is too large for watts; give its unit with --current-unit"
                )
            self._notes.append(f"{column} names no unit and is taken as watts (--current-unit).")
            return values
        if not too_large(values):
            self._notes.append(f"{column} names no unit and is taken as amperes (--current-unit).")
            return values
        if column.quantity is not Quantity.CURRENT and not too_large_for_watts:
            raise LogError(
                f"{column} is too large for amperes, and could be milliamperes or watts; "
                "give --current-unit mA or W"
            )
        self._notes.append(f"{column} is too large for amperes, so it is mA (--current-unit).")
        return values / 1000

    def _jar_temperatures(self, timeline: Timeline) -> Floats | None:
        probes = [self._celsius(timeline.values[each], each) for each in self._roles.temperatures]
        if all(np.isnan(probe).all() for probe in probes):
            return None
        if len(probes) == self._jars:
            return np.column_stack(probes)
        if len(probes) > 1:
            self._notes.append(
                f"{len(probes)} probes do not match {self._jars} jar(s), so the hottest is "
                "used for every jar (--temperature-column)."
            )
        hottest_c = np.fmax.reduce(probes)
        return np.broadcast_to(hottest_c[:, None], (len(hottest_c), self._jars))

    def _shared(self, timelines: dict[str, Timeline], column: Heading | None) -> Floats | None:
        """A value of the whole cabinet, such as mains. The rows of each string repeat it."""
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
        if self._roles.current and not self._roles.discharge:
            factors = charging_positive(current_a, cell_v, mains, sign, capacity_ah, self._notes)
            current_a *= factors
            strings = [replace(each, current_a=each.current_a * factors + 0.0) for each in strings]
        unit_assumed = self._parsed.times.unit_assumed
        flags = "--rated-w, --load-unit" if self._roles.load else "--current-unit"
        plausibility.check_amounts(
            time_s, current_a, cell_v, capacity_ah, flags, unit_assumed=unit_assumed
        )
        return strings
