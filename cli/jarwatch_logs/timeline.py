"""Sort one string's rows by time, and combine them into complete readings."""

from dataclasses import dataclass

import numpy as np

from jarwatch_logs.column_parsers import Floats, Mask
from jarwatch_logs.column_roles import ColumnRoles
from jarwatch_logs.headings import Heading
from jarwatch_logs.options import LogError
from jarwatch_logs.row_parser import ParsedRows

_MAX_FILLED_ROWS = 3
"""In a column that is seldom empty, at most this many empty cells in a row get the last value."""


@dataclass(frozen=True)
class Timeline:
    """One string's columns, with a time for each row. NaN is a missing value."""

    time_s: Floats
    values: dict[Heading, Floats]

    def take(self, rows: np.ndarray) -> "Timeline":
        if rows.dtype == bool and rows.all():
            return self
        return Timeline(self.time_s[rows], {h: column[rows] for h, column in self.values.items()})

    def present(self, headings: list[Heading]) -> Mask:
        """The rows in which any of these columns has a value."""
        found = np.zeros(len(self.time_s), dtype=bool)
        for heading in headings:
            found |= ~np.isnan(self.values[heading])
        return found

    def at(self, time_s: Floats) -> "Timeline":
        """The latest reading at each of these times, and nothing before the first."""
        if np.array_equal(time_s, self.time_s):
            return self
        rows = np.searchsorted(self.time_s, time_s, side="right") - 1
        return Timeline(
            time_s, {h: np.where(rows < 0, np.nan, v[rows]) for h, v in self.values.items()}
        )


def build_timeline(
    parsed: ParsedRows, chosen: Mask, roles: ColumnRoles, notes: list[str]
) -> Timeline:
    voltages = [each for each in (roles.voltage, *roles.jar_v) if each]
    currents = [each for each in (roles.current, roles.discharge) if each]
    rows = Timeline(parsed.times.seconds, parsed.values)
    filled = chosen & rows.present(list(parsed.values))
    timed = filled & ~np.isnan(rows.time_s)
    if len(untimed := parsed.lines[filled & ~timed]):
        what = f"{len(untimed):,} row(s) with figures and no time, from line {untimed[0]}"
        if len(untimed) > max(10, 0.1 * timed.sum()):
            raise LogError(f"there are {what}; fill them in, or check --time-column")
        notes.append(f"Left out: {what}.")
    rows = rows.take(timed)
    loads = [roles.load.heading] if roles.load else []
    for name, columns in (("voltage", voltages), ("current", currents), ("load", loads)):
        if columns and not rows.present(columns).any():
            raise LogError(f"{columns[0]} holds no readings; choose another with --{name}-column")
    rows = _in_order(rows, parsed.lines[timed], voltages[0], notes)
    rows = _merge_same_moment(rows, voltages[0], notes)
    rows = _whole_readings(rows, voltages, currents, notes)
    return _spread_coarse_times(rows, notes)


def _in_order(rows: Timeline, lines: np.ndarray, voltage: Heading, notes: list[str]) -> Timeline:
    steps_s = np.diff(rows.time_s)
    if not np.any(steps_s < 0):
        return rows
    if np.sum(steps_s < 0) > 3 * np.sum(steps_s > 0):
        notes.append("The newest row comes first.")
        rows, lines = rows.take(np.arange(len(lines))[::-1]), lines[::-1]
        steps_s = np.diff(rows.time_s)
    if late := np.count_nonzero(steps_s < 0):
        notes.append(f"{late:,} row(s) were out of order and are sorted by time.")
    ordered = rows.take(np.argsort(rows.time_s, kind="stable"))
    # Sorting rows that were only out of order makes the voltage smoother. If it becomes rougher,
    # the logger's clock was set back, and sorting would mix two periods.
    if _roughness(ordered.values[voltage]) > 3 * _roughness(rows.values[voltage]):
        raise LogError(
            f"the time goes back on line {lines[np.argmin(steps_s) + 1]}, and the rows after it "
            "contradict those before; split the file there, or check --time-column and --timezone"
        )
    return ordered


def _roughness(values: Floats) -> float:
    return float(np.abs(np.diff(values[~np.isnan(values)])).sum())


def _merge_same_moment(rows: Timeline, voltage: Heading, notes: list[str]) -> Timeline:
    """Join rows that share a time, where they repeat or complete each other."""
    joins = np.append(False, np.diff(rows.time_s) == 0)
    if not joins.any():
        return rows
    moment = np.cumsum(~joins)
    for column in rows.values.values():
        before = np.append(0, _last_known(column)[:-1])
        differs = np.abs(column - column[before]) > 0
        joins &= ~(differs & (moment[before] == moment))
    if _is_coarse(rows.time_s[~joins]):
        # The clock is coarser than the readings, so two equal rows are two readings. Keep both.
        has_voltage = ~np.isnan(rows.values[voltage])
        joins[1:] &= ~(has_voltage[1:] & has_voltage[:-1])
    if not joins.any():
        return rows
    notes.append(f"{joins.sum():,} row(s) repeat or complete the row before, and are joined to it.")
    starts = np.flatnonzero(~joins)
    return Timeline(
        rows.time_s[starts], {h: np.fmax.reduceat(v, starts) for h, v in rows.values.items()}
    )


def _whole_readings(
    rows: Timeline, voltages: list[Heading], currents: list[Heading], notes: list[str]
) -> Timeline:
    """Keep the rows with a voltage or a current, and carry forward what is logged on others.

    Values are only ever carried forward, so that no reading depends on a later one.
    """
    is_reading = rows.present([*voltages, *currents])
    count = np.cumsum(is_reading)
    values, apart, bridged = {}, [], 0
    for heading, column in rows.values.items():
        empty = np.isnan(column[is_reading])
        if len(currents) == 2 and heading in currents:
            column = np.where(rows.present(currents), np.nan_to_num(column), np.nan)
        if not empty.any() or np.isnan(column).all():
            values[heading] = column
            continue
        source = _last_known(column)
        if empty.mean() > 0.25:
            values[heading] = column[source]
            apart += [heading] * (len(currents) < 2 or heading not in currents)
        elif heading in voltages:
            values[heading] = column
        else:
            values[heading] = np.where(
                count - count[source] > _MAX_FILLED_ROWS, np.nan, column[source]
            )
            bridged += int((empty & ~np.isnan(values[heading][is_reading])).sum())
    if apart:
        names = ", ".join(map(str, apart[:3])) + (" and more" if len(apart) > 3 else "")
        notes.append(f"{names}: not on every row, so each value holds until the next.")
    if bridged:
        notes.append(
            f"{bridged:,} empty cell(s) take the last value, for {_MAX_FILLED_ROWS} rows at most."
        )
    rows = Timeline(rows.time_s, values)
    whole = rows.present(voltages) & rows.present(currents or voltages)
    begun = np.maximum.accumulate(whole)
    if early := np.count_nonzero(is_reading & ~begun):
        notes.append(f"Left out: {early:,} row(s) before the first with a voltage and a current.")
    return rows.take(is_reading & begun)


def _last_known(column: Floats) -> np.ndarray:
    """For each row, the latest row up to it that has a value; else row 0."""
    return np.maximum.accumulate(np.where(np.isnan(column), 0, np.arange(len(column))))


def _is_coarse(time_s: Floats) -> bool:
    """Whether most times are shared by several rows."""
    return bool(np.median(np.unique(time_s, return_counts=True)[1]) >= 2)


def _spread_coarse_times(rows: Timeline, notes: list[str]) -> Timeline:
    """Space readings evenly where several share one time, as when the seconds were not saved."""
    ticks_s, starts, counts = np.unique(rows.time_s, return_index=True, return_counts=True)
    if len(ticks_s) < 2:
        raise LogError("a log needs readings at two times at least; check --time-column")
    if not _is_coarse(rows.time_s):
        return rows
    tick_s = float(np.diff(ticks_s).min())
    if tick_s > 60:
        raise LogError(
            f"different readings share each time, and the times are {tick_s:g} s apart; if they "
            "are from several batteries, split the file, or else check --time-column"
        )
    notes.append(f"Several readings share each time, and are spread over its {tick_s:g} s.")
    place = np.arange(len(rows.time_s)) - np.repeat(starts, counts)
    return Timeline(rows.time_s + tick_s * place / np.repeat(counts, counts), rows.values)
