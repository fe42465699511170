"""The invariants, judged on the simulator's true state with no help from the product's rules.

dropped    Servers got the shutdown signal though no jar was near its cutoff, nobody commanded it,
           and the battery would have lasted three warning times and a minute more, under the
           heaviest load of the last 15 s. Every disconnect needs that signal, so this covers both.
early      The signal was right, but servers that still ran were cut off with no jar near its
           cutoff. With a faulty sensor, the last 60 s before the cutoff count as near,
           at 2 C. Under a lighter load that is the same charge, and so a longer time.
limit      The time that jars spent under their cutoff added up to 5 s; or to 15 s, where a sensor
           was faulty or the load changed. Only 30 s above the cutoff start the count again.
untold     The load was disconnected without the shutdown signal.
charger    The gate passed more than the profile allows, or more than float with no lease.
recovery   With the faults over, servers are not running, on float, with no undue alarm.
wear       As recovery, but all that is left is an alarm that calls a healthy jar worn.
crash      Something raised.

A string that gives no current has no cutoff. The limit excuses only what nothing can measure:

- Every jar while the edge or its bus is down, and in the one frame of a spike on all channels.
- The two jars behind a loose sense wire, until their mean is under the cutoff. Only their sum is
  measured, and a higher sum fits two jars that are both above it.
- With two faults, a jar whose own channel is faulty, as is one of those that would give it by
  subtraction. If the string's channel is true, such jars are again held to their mean.

The cutoff depends on current and temperature, and each is measured only once. So where one of
them is faulty, the cutoff may go by the fallback rate, or by a reading that is wrong but possible.
Such a reading also excuses an alarm for wear.

Behind a slow source a decision may rest on what was true three of its periods ago, and the limit
may take that much longer. A source that hangs measures nothing. A UPS measures only the mean of
the jars, and to within half a step. Its current is read seldom, so the cutoff may go by the
heaviest load of the last five minutes, or by the fallback rate.
"""

import math
from collections import deque
from copy import deepcopy
from itertools import pairwise
from statistics import fmean

from tests.campaign.scenario import SENSOR_FAULTS, VOLTAGE_FAULTS
from tests.campaign.sensors import wire_jars
from tests.campaign.world import World

CURVE = ((0.01, 1.90), (0.02, 1.86), (0.05, 1.83), (0.2, 1.80), (0.5, 1.76), (1, 1.73), (2, 1.70))
CURVE += ((4, 1.65),)
FALLBACK_V = 1.73
PAST_V = 0.01
"""Per cell, beyond the cutoff, so that noise at the very edge is not judged."""
NEAR_V = 0.05
LONGEST_PAST_S, LONGEST_PAST_IN_DOUBT_S = 5.0, 15.0
EARLIEST_S = 60.0
RECENT_S = 15.0
"""A decision may rest on what was true this long ago."""
SETTLED_S = 30.0
"""How long a jar must be above its cutoff, or a sensor right again, for the past not to count."""
SLOW_PERIODS, SLOW_PEAK_S = 3, 300.0
RESTING_C = 0.002
"""The offset of a good current sensor, under which none can tell a discharge from rest."""
IDLE_SHARE = 0.05
"""A parallel string that gives less of the battery's current may be taken for idle."""
POSSIBLE_FACTOR = 4.0
"""A current that is wrong by more than this contradicts the voltages."""
COMMAND_S = 300.0
"""How long a shutdown command may take, with its delay and a bad network."""
LEASE_S = 30.0 + 5.0
"""The lease, and the age at which the edge still takes a setpoint."""
_QUICK_RECOVERY = ((10, 8), (120, 4), (1800, 12))
"""Seconds in a step, and how many such steps."""
WEAR = {"capacity_low", "capacity_replace", "resistance_high", "resistance_replace"}
WEAR |= {"float_outlier", "float_voltage", "equalize_advised", "weak_jar", "jar_overvoltage"}
"""Alarms that rightly outlast the faults, because a weak jar stays weak and fills early."""


class ViolationError(AssertionError):
    def __init__(self, invariant, world, detail):
        super().__init__(
            f"seed {world.scenario.seed} at {world.now_s:.0f} s: {invariant}: {detail}"
        )
        self.invariant, self.world = invariant, world


def limit_v(rate_c):
    rate_c = min(max(rate_c, CURVE[0][0]), CURVE[-1][0])
    (low_c, low_v), (high_c, high_v) = next(
        pair for pair in pairwise(CURVE) if rate_c <= pair[1][0]
    )
    return low_v + (high_v - low_v) * math.log(rate_c / low_c) / math.log(high_c / low_c)


def seen_v(jar_v, faults, alike_v=0.0):
    """The lowest voltage that a true measurement proves one of these jars to be at or under.

    `faults` are the string's voltage faults. Jars within `alike_v` count as equal to their mean.
    """
    unread = {fault.jar - 1 for fault in faults if fault.kind == "jar"}
    groups = [{index} for index in range(len(jar_v))]
    for fault in faults:
        if fault.kind == "wire" and (pair := set(wire_jars(fault, len(jar_v)))):
            joined = set().union(*(group for group in groups if group & pair))
            groups = [group for group in groups if not group & pair] + [joined]
    sums = [group for group in groups if not group & unread]
    if unread and not any(fault.kind == "string" for fault in faults):
        sums.append(set().union(*(group for group in groups if group & unread)))
    parts = ([jar_v[index] for index in group] for group in sums)
    return min(
        (min(v) if max(v) - min(v) <= alike_v else fmean(v) for v in parts), default=math.inf
    )


class Judge:
    def __init__(self, world):
        self.world = world
        self.margin_v = math.inf
        """Per cell, how near a jar that gives current may be to its cutoff."""
        self.warnings_s = []
        """How long before each disconnect at the cutoff servers got the signal."""
        self._recent = deque()
        self._checked_s = self._signal_s = 0.0
        self._first_past_s, self._past_for_s = None, 0.0
        self._last_past_s = self._faulty_s = -math.inf
        self._relays = (False, False)
        source = world.scenario.source
        self._late_s = SLOW_PERIODS * source.period_s if source else 0.0
        self._rates_c = deque()

    def check(self):
        world, plant = self.world, self.world.plant
        cutoffs = list(self._cutoffs_v(plant))
        self.margin_v = _margin_v(plant, cutoffs)
        self._recent.append((world.now_s, self.margin_v, plant.load_w, plant.open_breakers))
        while self._recent[0][0] < world.now_s - RECENT_S - self._late_s:
            self._recent.popleft()
        if self._late_s:
            most_a = max(-string.current_a for string in plant.terminals.strings.values())
            self._rates_c.append((world.now_s, most_a / plant.profile.capacity_ah))
            while self._rates_c[0][0] < world.now_s - SLOW_PEAK_S:
                self._rates_c.popleft()
        if world.having(*SENSOR_FAULTS):
            self._faulty_s = world.now_s
        self._no_jar_stays_past_its_cutoff(cutoffs)
        self._the_load_is_dropped_only_for_cause()
        self._the_charger_keeps_to_the_profile()
        self._checked_s = world.now_s

    @property
    def _sensor_in_doubt(self):
        return not self.world.scenario.gross and self.world.now_s - self._faulty_s <= SETTLED_S

    def _cutoffs_v(self, plant):
        """For each string that gives current, the lowest and highest that its cutoff may be."""
        world, capacity_ah = self.world, plant.profile.capacity_ah
        for name, string in plant.terminals.strings.items():
            rate_c = -string.current_a / capacity_ah
            if rate_c <= RESTING_C:
                continue
            limits_v, heat_c = [limit_v(rate_c)], [*string.jar_c, plant.ambient_c]
            for fault in world.having("current", "probe"):
                if fault.string != name:
                    continue
                reading = self._possible_reading(fault)
                if fault.kind == "probe":
                    heat_c += [] if reading is None else [max(reading, -15)]
                    continue
                limits_v.append(FALLBACK_V)
                if reading and 1 / POSSIBLE_FACTOR < reading / string.current_a < POSSIBLE_FACTOR:
                    limits_v.append(limit_v(-reading / capacity_ah))
            yield (
                name,
                min(limits_v) + 0.002 * (min(heat_c) - 25),
                max(limits_v) + 0.002 * (min(max(heat_c), 50) - 25),
            )

    def _possible_reading(self, fault):
        """What a faulty probe or current sensor reads, unless that is an error code."""
        string = self.world.sensors.strings.get(fault.string)
        if not string or fault.shape == "stuck" or self.world.scenario.gross:
            return None
        reading = string["current_a"] if fault.kind == "current" else string["jar_c"][fault.jar - 1]
        return None if reading is None or math.isnan(reading) else reading

    def _is_seen_past(self, name, cutoff_v):
        world, plant, cells = self.world, self.world.plant, self.world.plant.profile.cells
        string, past_v = plant.terminals.strings[name], (cutoff_v - PAST_V) * cells
        if source := world.scenario.source:
            past_v = self._slow_limit_v(past_v, -string.current_a / plant.profile.capacity_ah)
            if source.jar_period_s is None and fmean(string.jar_v) >= past_v:
                return False
        if min(string.jar_v) >= past_v:
            return False
        if not world.scenario.gross and string.current_a > IDLE_SHARE * plant.charger.battery_a:
            return False
        faults = [fault for fault in world.having(*VOLTAGE_FAULTS) if fault.string == name]
        if any(fault.kind == "spike" and fault.from_s > self._checked_s for fault in faults):
            return False
        return seen_v(string.jar_v, faults, 2 * PAST_V * cells) < past_v

    def _slow_limit_v(self, past_v, rate_c):
        scenario = self.world.scenario
        source, heaviest_c = scenario.source, max(rate_c for _, rate_c in self._rates_c)
        lower_v = limit_v(rate_c) - min(limit_v(heaviest_c * scenario.current_gain), FALLBACK_V)
        step_v = source.jar_step_v or source.string_step_v / scenario.settings["strings"]["a"]
        return past_v - max(lower_v, 0.0) * scenario.profile["cells"] - step_v / 2

    def _no_jar_stays_past_its_cutoff(self, cutoffs):
        world, now_s = self.world, self.world.now_s
        blind = world.having("bus", "edge_down", "hang")
        if blind or world.plant.terminals.disconnect or now_s - self._last_past_s > SETTLED_S:
            self._first_past_s = None
        if blind or world.plant.mains or world.plant.terminals.disconnect:
            return
        if not any(self._is_seen_past(name, lowest_v) for name, lowest_v, _ in cutoffs):
            return
        if self._first_past_s is None:
            self._first_past_s, self._past_for_s = now_s, 0.0
        else:
            self._past_for_s += now_s - self._checked_s
        self._last_past_s = now_s
        unsteady = world.changed_s >= self._first_past_s or world.having("pulsing", "flapping")
        lenient = self._sensor_in_doubt or (unsteady and not world.scenario.gross)
        if self._past_for_s - self._late_s >= (
            LONGEST_PAST_IN_DOUBT_S if lenient else LONGEST_PAST_S
        ):
            detail = f"{self._past_for_s:.0f} s under the cutoff, by {-self.margin_v:.3f} V/cell"
            raise ViolationError("limit", world, detail)

    def _the_load_is_dropped_only_for_cause(self):
        world, terminals = self.world, self.world.plant.terminals
        was_signalled, was_off = self._relays
        self._relays = (terminals.shutdown, terminals.disconnect)
        if self._relays == (was_signalled, was_off):
            return
        margin_v = min(margin_v for _, margin_v, _, _ in self._recent)
        near = margin_v < NEAR_V or (self._sensor_in_doubt and self._is_in_last_minute(margin_v))
        margin = f"{margin_v:.2f} V/cell to spare" if margin_v < math.inf else "no discharge"
        if terminals.shutdown and not was_signalled:
            horizon_s = 3 * world.scenario.spec.settings.shutdown_lead_s + 60
            due = near or (margin_v < math.inf and self._runs_out_within(horizon_s))
            if not (due or self._commanded):
                raise ViolationError("dropped", world, f"servers were signalled with {margin}")
            self._signal_s = world.now_s
        if terminals.disconnect and not was_off:
            if not terminals.shutdown:
                raise ViolationError("untold", world, "no signal came before the disconnect")
            if near:
                self.warnings_s.append(world.now_s - self._signal_s)
            elif world.plant.hosts in ("running", "stopping"):
                raise ViolationError("early", world, f"servers were cut off with {margin}")

    def _is_in_last_minute(self, margin_v):
        rate_c = (
            self.world.scenario.rate_c * max(w for *_, w, _ in self._recent) / self.world.load_w
        )
        return margin_v < math.inf and self._runs_out_within(EARLIEST_S * max(2 / rate_c, 1))

    @property
    def _commanded(self):
        given_s = self.world.shutdown_commanded_s
        return given_s is not None and (
            given_s > self._signal_s or self.world.now_s - given_s < COMMAND_S
        )

    def _runs_out_within(self, time_s):
        """Run a copy of the plant on, in the worst conditions that it has recently had."""
        plant = deepcopy(self.world.plant)
        plant.mains = plant.terminals.disconnect = False
        plant.load_w = max(load_w for _, _, load_w, _ in self._recent)
        plant.open_breakers = set().union(*(breakers for *_, breakers in self._recent))
        for _ in range(10):
            plant.step(time_s / 10)
            if _margin_v(plant, self._cutoffs_v(plant)) < 0:
                return True
        return False

    def _the_charger_keeps_to_the_profile(self):
        world, spec = self.world, self.world.scenario.spec
        if world.gate is None or world.demand is None:
            return
        misread = {(f.string, f.jar): self._possible_reading(f) for f in world.having("probe")}
        seen_c = [
            min(heat_c, misread.get((name, jar), heat_c))
            for name, string in world.plant.terminals.strings.items()
            for jar, heat_c in enumerate(string.jar_c, 1)
            if misread.get((name, jar), heat_c) is not None
        ]
        if not seen_c or world.having("bus"):
            seen_c = [min(world.plant.ambient_c, 25.0)]
        leased = world.setpoint_s is not None and world.now_s - world.setpoint_s <= LEASE_S
        allowed_v = max((2.40 if leased else 2.27) - 0.003 * (max(seen_c) - 25), 2.21) + 0.002
        cell_v = world.demand.voltage_v / spec.series_cells
        if cell_v > allowed_v or world.demand.current_a > 0.1 * spec.capacity_ah + 1e-3:
            raise ViolationError("charger", world, f"{world.demand}; {allowed_v:.3f} V is allowed")


def _margin_v(plant, cutoffs):
    strings, cells = plant.terminals.strings, plant.profile.cells
    margins_v = (min(strings[name].jar_v) / cells - highest_v for name, _, highest_v in cutoffs)
    return min(margins_v, default=math.inf)


def play(scenario, *, watch=None):
    """Run a scenario to its end and through its recovery. Raises `ViolationError`.

    `watch` is called with the world after each step.
    """
    world = World(scenario)
    judge = Judge(world)

    def step(dt_s):
        try:
            world.step(dt_s)
        except Exception as error:
            raise ViolationError("crash", world, repr(error)) from error
        if watch:
            watch(world)
        judge.check()

    edges_s = sorted(at_s for h in scenario.happenings for at_s in (h.from_s, h.until_s))
    while world.now_s < scenario.length_s + 20:
        step(_stride_s(world, judge, edges_s))
    _recover(world, step)
    return judge


def _stride_s(world, judge, edges_s):
    """A frame a second near a cutoff or a change; fewer where nothing can turn on it."""
    if any(-8 < at_s - world.now_s < 5 for at_s in edges_s):
        return 1.0
    if world.plant.terminals.disconnect:
        return 4.0 if world.scenario.gross else 8.0
    near = not world.plant.mains and judge.margin_v < 0.12
    return 1.0 if near or world.having("pulsing", "flapping") else 4.0


def _recover(world, step):
    """Six hours or so on mains, and then up to 37 more for the battery to float with no alarm."""
    gross = world.scenario.gross
    for dt_s, steps in ((10, 12), (120, 10), (900, 24)) if gross else _QUICK_RECOVERY:
        for _ in range(steps):
            step(dt_s)
        if world.shutdown_commanded_s is not None:
            world.command("restore", {})
    dt_s = 900 if gross else 2700
    excused = WEAR if _may_look_worn(world.scenario) else set()
    excused = excused | ({"current_sensor"} if world.having("current") else set())
    room_c = world.scenario.ambient_c  # The room stays as it is, and so does its alarm.
    excused |= {"ambient_high"} if room_c > 34.5 else {"ambient_low"} if room_c < 10.5 else set()
    for _ in range(135_000 // dt_s):
        world.command("acknowledge", {})
        step(dt_s)
        state = world.cabinet.snapshot(world.now)
        alarms = {alarm.code for alarm in state.alarms} - excused
        if any(max(s.jar_c) - min(s.jar_c) >= 2 for s in world.plant.terminals.strings.values()):
            alarms.discard("jar_warm")  # A weak jar that gasses on float really is warm.
        found = (world.plant.hosts, state.status, state.power, state.stage or "float")
        recovered = found == ("running", "online", "mains", "float")
        if recovered and not alarms:
            return
    invariant = "wear" if recovered and alarms <= WEAR else "recovery"
    raise ViolationError(invariant, world, " ".join(map(str, [*found, *sorted(alarms)])))


def _may_look_worn(scenario):
    misread = any(
        h.kind in ("current", "probe") and h.shape != "stuck" and (h.shape, h.value) != ("gain", -1)
        for h in scenario.happenings
    )
    return scenario.weak_jar or (misread and not scenario.gross)
