"""Discharges to try the gauge on, measured and simulated, and its score on them."""

import csv
from datetime import datetime
from typing import NamedTuple

import numpy as np

from jarwatch_controller.battery.estimate import Estimate
from jarwatch_controller.battery.gauge.cabinet_gauge import Gauge
from jarwatch_controller.battery.rating import peukert_runtime_s, rated_runtime_s
from jarwatch_protection.frame_check import check_frame
from jarwatch_protection.reading import Reading
from jarwatch_schemas.messages import Frame
from jarwatch_simulator.plant import Plant
from tests.support.data import data_file
from tests.support.frames import make_frame, make_spec, readings

END_V_PER_CELL = 1.80
BBOXX = ("discharge-3.0a", "discharge-2.5a", "discharge-2.0a")
STEPPED = ("full-01", "full-03", "full-05", "full-11", "full-17", "48v-22", "48v-24")
STEPPED += ("part-07", "part-09", "part-14", "part-16")
PYBAMM = ("0.05", "0.2", "0.5", "1", "2", "3")


class Log(NamedTuple):
    """One 12 V jar. Positive current charges."""

    time_s: np.ndarray
    voltage_v: np.ndarray
    current_a: np.ndarray

    def discharges(self):
        """The start of each discharge, and the time at which it reaches the end voltage."""
        start_s, end_v = None, 6 * END_V_PER_CELL
        for n in range(len(self.time_s)):
            loaded = self.current_a[n] < -0.2
            if loaded and (n == 0 or self.current_a[n - 1] >= -0.2):
                start_s = self.time_s[n]
            if loaded and start_s is not None and self.voltage_v[n] <= end_v:
                yield start_s, np.interp(end_v, self.voltage_v[[n, n - 1]], self.time_s[[n, n - 1]])
                start_s = None

    def scaled(self, *, time=1.0, current=1.0):
        return Log(self.time_s * time, self.voltage_v, self.current_a * current)

    def with_resistance(self, ohm):
        return self._replace(voltage_v=self.voltage_v + ohm * self.current_a)

    def rounded(self, step_v, offset):
        """As a coarse sensor reads it. `offset`, from 0 to 1, shifts the sensor's steps."""
        steps = np.round(self.voltage_v / step_v + offset) - offset
        return self._replace(voltage_v=steps * step_v)

    def from_depth(self, depth):
        """As if logging began this far into the discharge."""
        start_s, end_s = next(self.discharges())
        kept = self.time_s >= start_s + depth * (end_s - start_s)
        return Log(*(column[kept] for column in self))

    def with_weak_cell(self, part):
        """One cell of the six runs through the same curve in this part of the time."""
        start_s, _ = next(self.discharges())
        loaded = self.current_a < -0.2
        time_s, cell_v = self.time_s[loaded], self.voltage_v[loaded] / 6
        last = cell_v.argmin()
        ahead_s = start_s + (self.time_s - start_s) / part
        weak_v = np.interp(ahead_s, time_s[:last], cell_v[:last])
        weak_v -= 40 * np.maximum(ahead_s - time_s[last], 0) / (time_s[last] - start_s)
        mixed_v = self.voltage_v * 5 / 6 + np.maximum(weak_v, 0.0)
        return self._replace(voltage_v=np.where(loaded, mixed_v, self.voltage_v))


def bboxx(name):
    with data_file(f"bboxx-17ah/{name}.csv").open() as file:
        rows = [
            (datetime.fromisoformat(row["time"] + "Z").timestamp(), row["voltage"], row["current"])
            for row in csv.DictReader(file)
            if row["voltage"]
        ]
    time_s, voltage_v, drawn_a = np.array(sorted(rows), dtype=float).T
    return Log(time_s - time_s[0], voltage_v, -drawn_a)


def pybamm(rate):
    path = data_file(f"pybamm-17ah/discharge-{rate}c.csv")
    return Log(*np.loadtxt(path, delimiter=",", skiprows=1).T)


def capacity_test_spec(capacity_ah):
    end = {"cutoff": [[1.0, END_V_PER_CELL]], "cutoff_mv_per_cell_per_c": 0}
    return make_spec(1, {"capacity_ah": capacity_ah, **end})


def errors_pct(time_s, runtime_s, start_s, end_s):
    """At half-way and three quarters, in percent of the length. Positive promises too much."""
    rows = [np.searchsorted(time_s, start_s + part * (end_s - start_s)) for part in (0.5, 0.75)]
    return [100 * (runtime_s[n] - (end_s - time_s[n])) / (end_s - start_s) for n in rows]


def estimates(log, spec):
    """The gauge's estimate at each row. Every jar of the string reads as the log's one jar."""
    gauge, jars = Gauge(spec), spec.settings.strings["a"]
    rows = zip(*(column.tolist() for column in log), strict=True)
    frames = (make_frame(t, [v] * jars, a) for t, v, a in rows)
    return [gauge.update(reading) for reading in readings(spec, frames)]


class Score(NamedTuple):
    errors_pct: list[float]
    """See `errors_pct`."""
    overrated: float
    """The part of the discharge in which the truth was under the cautious bound."""


def gauge_scores(log, capacity_ah=17, read=lambda log: log):
    """One for each discharge. The gauge sees the log through `read`."""
    runtime_s, low_s = _runtimes_s(estimates(read(log), capacity_test_spec(capacity_ah)))
    scores = []
    for start_s, end_s in log.discharges():
        within = (log.time_s > start_s) & (log.time_s < end_s) & ~np.isnan(low_s)
        overrated = np.mean((low_s > end_s - log.time_s)[within])
        scores.append(Score(errors_pct(log.time_s, runtime_s, start_s, end_s), overrated))
    return scores


def gauge_errors_pct(log, capacity_ah=17, read=lambda log: log):
    return [score.errors_pct for score in gauge_scores(log, capacity_ah, read)]


def _runtimes_s(rows):
    return np.array([(each.runtime_s, each.runtime_low_s) for each in rows], dtype=float).T


def slope_errors_pct(log, read=lambda log: log):
    """The voltage-slope rule (O'Sullivan): half the time in which the slope would reach the end.

    The slope is that of the last fifth of the time so far. A voltage that has not fallen in that
    time counts as an error of 100%.
    """
    errors, voltage_v = [], read(log).voltage_v
    for start_s, end_s in log.discharges():
        span_s = np.maximum(log.time_s - start_s, 1.0) / 5
        fall_v = np.interp(log.time_s - span_s, log.time_s, voltage_v) - voltage_v
        runtime_s = span_s * (voltage_v - 6 * END_V_PER_CELL) / np.maximum(fall_v, 1e-9) / 2
        errors.append(np.minimum(errors_pct(log.time_s, runtime_s, start_s, end_s), 100))
    return errors


def stepped(name):
    """A measured discharge under a stepped load, as one jar. It ends at 1.75 V a cell.

    The logs have typing errors, so one low row is not the end.
    """
    time_s, voltage_v, current_a = np.loadtxt(
        data_file(f"stepped-85ah/{name}.csv"), delimiter=",", skiprows=1
    ).T
    jar_v = voltage_v / (4 if name.startswith("48v") else 1)
    rows = np.argmax((jar_v[:-1] <= 10.5) & (jar_v[1:] <= 10.5)) + 1
    return Log(time_s[:rows], jar_v[:rows], current_a[:rows])


def flooded_spec():
    end = {"cutoff": [[1.0, 1.75]], "cutoff_mv_per_cell_per_c": 0}
    return make_spec(1, {"based_on": "flooded", "capacity_ah": 85, **end})


def stepped_score(log):
    """A `Score` in amp-hours (runtime times the present current), and the percent of the discharge
    that was left at the shutdown signal.

    Each error is the mean size over a tenth of the discharge, so that no single step decides it.
    """
    spec, drawn_a = flooded_spec(), -log.current_a
    runtime_s, low_s = _runtimes_s(estimates(log, spec))
    drawn_as = np.cumsum(drawn_a * np.diff(log.time_s, prepend=log.time_s[0]))
    left = 1 - drawn_as / drawn_as[-1]
    error_pct = 100 * np.abs(runtime_s * drawn_a / drawn_as[-1] - left)
    errors = [error_pct[np.abs(left - part) < 0.05].mean() for part in (0.5, 0.25)]
    overrated = np.mean((low_s * drawn_a / drawn_as[-1] > left)[~np.isnan(low_s)])
    signalled = low_s <= spec.settings.shutdown_lead_s + 60
    return Score(errors, overrated), 100 * left[signalled].max(initial=0.0)


def counter_errors_pct(log, capacity_ah=17):
    """A Peukert counter that takes every discharge to start full."""
    errors = []
    for start_s, end_s in log.discharges():
        current_a = -np.median(log.current_a[(log.time_s >= start_s) & (log.time_s <= end_s)])
        rated_s = peukert_runtime_s(capacity_ah, current_a, 1.15)
        runtime_s = np.maximum(rated_s - (log.time_s - start_s), 0)
        errors.append(errors_pct(log.time_s, runtime_s, start_s, end_s))
    return errors


class Row(NamedTuple):
    time_s: float
    estimate: Estimate
    reading: Reading


class Rig:
    """A simulated cabinet under a gauge. `tamper` may change each frame before it is read."""

    def __init__(self, spec, *, load_w, **plant):
        self.spec = spec
        self.plant = Plant(spec.profile, spec.settings.strings, load_w=load_w, **plant)
        self.gauge = Gauge(spec)
        self.tamper = lambda frame: None
        self.reading = None
        self.rows = []

    @property
    def estimate(self):
        return self.rows[-1].estimate

    def step(self, dt_s):
        self.plant.step(dt_s)
        scan, time_s = self.plant.scan(), self.plant.time_s
        frame = Frame(boot_id="b", seq=1, uptime_s=time_s, mains=scan.mains, strings=scan.strings)
        frame = self.tamper(frame) or frame
        self.reading = check_frame(self.spec, frame, time_s, self.reading)
        self.rows.append(Row(time_s, self.gauge.update(self.reading), self.reading))

    def run(self, duration_s, dt_s):
        first = len(self.rows)
        for _ in range(round(duration_s / dt_s)):
            self.step(dt_s)
        return self.rows[first:]

    def run_to_cutoff(self, dt_s):
        """The rows from now until the first jar truly reaches its cutoff."""
        self.plant.mains, first = False, len(self.rows)
        self.step(dt_s)
        while all(
            min(self.plant.terminals.strings[s.id].jar_v)
            > s.cutoff_v_per_cell * self.spec.profile.cells
            for s in self.reading.strings
        ):
            self.step(dt_s)
        return self.rows[first:]


def outage_errors_pct(rows):
    time_s = [row.time_s for row in rows]
    return errors_pct(time_s, [row.estimate.runtime_s for row in rows], time_s[0], time_s[-1])


def table_errors_pct(profile):
    """The error in each figure of the maker's table, when its duration is left out of every row."""

    def without(row, minutes):
        kept = [pair for pair in zip(row.minutes, row.loads, strict=True) if pair[0] != minutes]
        return row.model_copy(
            update=dict(zip(("minutes", "loads"), zip(*kept, strict=True), strict=True))
        )

    errors = []
    for row in profile.table:
        for minutes, load in zip(row.minutes, row.loads, strict=True):
            table = tuple(without(each, minutes) for each in profile.table)
            runtime_s = rated_runtime_s(
                profile.model_copy(update={"table": table}),
                end_v_per_cell=row.end_v_per_cell,
                **{"current_a" if row.unit == "A" else "power_w": load},
            )
            errors.append(100 * abs(runtime_s / 60 / minutes - 1))
    return errors
