"""The invariants, judged on the simulator's true state with no help from the product's rules."""

import math
from collections import deque
from copy import deepcopy
from itertools import pairwise

from tests.campaign.world import World

CURVE = ((0.01, 1.90), (0.02, 1.86), (0.05, 1.83), (0.2, 1.80), (0.5, 1.76), (1, 1.73), (2, 1.70))
CURVE += ((4, 1.65),)
FALLBACK_V = 1.73
PAST_V = 0.01
"""Per cell, beyond the limit, so that noise at the very edge is not judged."""
WELL_INSIDE_V = 0.05
LONGEST_PAST_S = 5.0
RESTING_C = 0.002
"""The offset of a good current sensor, under which none can tell a discharge from rest."""
LEASE_S = 30.0 + 5.0
"""The lease, and the age at which the edge still takes a setpoint."""
WEAR = {"capacity_low", "capacity_replace", "resistance_high", "resistance_replace"}
WEAR |= {"float_outlier", "float_voltage", "equalize_advised", "weak_jar"}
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


def margins_v(plant, unknown_current=()):
    """For each string, its lowest jar's distance from the limit: at the most and at the least.

    The two differ because the limit may go by any of the string's temperatures, and by the stated
    fallback where its current cannot be measured.
    """
    for name, string in plant.terminals.strings.items():
        limits_v = [limit_v(-string.current_a / plant.profile.capacity_ah)]
        if name in unknown_current:
            limits_v.append(FALLBACK_V)
        heat_c = [*string.jar_c, plant.ambient_c]
        lowest_v = min(string.jar_v) / plant.profile.cells
        yield (
            name,
            lowest_v - min(limits_v) - 0.002 * (min(heat_c) - 25),
            lowest_v - max(limits_v) - 0.002 * (min(max(heat_c), 50) - 25),
        )


class Judge:
    def __init__(self, world):
        self.world = world
        self.margin_v = 1.0
        self.leads_s = []
        """How long before each disconnect at the cutoff hosts were told."""
        self._past_since_s = self._told_s = None
        self._recent = deque()
        self._doubly_false_s = -math.inf
        self._relays = (False, False)

    def check(self):
        world = self.world
        unknown = {fault.string for fault in world.having("current")}
        margins = list(margins_v(world.plant, unknown))
        self.margin_v = min(least_v for _, _, least_v in margins)
        self._recent.append((world.now_s, self.margin_v, world.plant.load_w))
        while self._recent[0][0] < world.now_s - 15:
            self._recent.popleft()
        false = [fault.string for fault in world.having("jar", "string", "lead")]
        false += [spike.string for spike in world.having("spike") if world.now_s < spike.from_s + 3]
        if len(false) > len(set(false)):
            self._doubly_false_s = world.now_s
        self._no_jar_stays_past_its_limit(margins)
        self._the_load_is_dropped_only_for_cause()
        self._the_charger_keeps_to_the_profile()

    def _measurable(self, string):
        """One bad voltage channel of a string leaves its jars measurable; two need not."""
        world = self.world
        bad = [f for f in world.having("jar", "string", "lead", "spike") if f.string == string]
        jars = world.scenario.spec.settings.strings[string]
        blind = len(bad) > 1 or any(
            f.kind == "spike" or (f.kind == "lead" and jars == 2) for f in bad
        )
        # Behind a loose lead only the sum of a pair can be measured.
        jar_v = world.plant.terminals.strings[string].jar_v
        for lead in (fault for fault in bad if fault.kind == "lead" and jars > 1):
            first = min(lead.jar - 1, jars - 2)
            blind |= abs(jar_v[first] - jar_v[first + 1]) > 2 * 6 * PAST_V
        # A dead current sensor and a mains input that lies agree that there is no outage.
        deceived = world.having("current") and any(f.value for f in world.having("mains"))
        return not (blind or deceived or world.having("bus", "edge_down"))

    def _no_jar_stays_past_its_limit(self, margins):
        world = self.world
        loaded = not world.plant.mains and not world.plant.terminals.disconnect
        strings = world.plant.terminals.strings
        # A parallel string may rest, or be recharged by its neighbour. It then has no cutoff.
        resting_a = -RESTING_C * world.plant.profile.capacity_ah
        past = [
            name
            for name, most_v, _ in margins
            if most_v < -PAST_V and strings[name].current_a < resting_a
        ]
        if not (loaded and any(map(self._measurable, past))):
            self._past_since_s = None
        elif self._past_since_s is None:
            self._past_since_s = world.now_s
        elif world.now_s - self._past_since_s >= LONGEST_PAST_S:
            raise ViolationError("limit", world, f"a jar is {-self.margin_v:.3f} V/cell past it")

    def _the_load_is_dropped_only_for_cause(self):
        world, terminals = self.world, self.world.plant.terminals
        was_told, was_off = self._relays
        self._relays = (terminals.shutdown, terminals.disconnect)
        near = min(margin_v for _, margin_v, _ in self._recent) < WELL_INSIDE_V
        if terminals.shutdown and not was_told:
            self._told_s = world.now_s
            if not (near or world.shutdown_commanded or self._would_run_out_soon()):
                self._false_trip("told")
        if terminals.disconnect and not was_off:
            if not terminals.shutdown:
                raise ViolationError("untold", world, "hosts were not told before the disconnect")
            if near:
                self.leads_s.append(world.now_s - self._told_s)
            elif world.plant.hosts in ("running", "stopping"):
                self._false_trip("cut")

    def _false_trip(self, how):
        """Two false voltage channels can look exactly like a collapse, so those count apart."""
        misled = self.world.now_s - self._doubly_false_s <= 15
        invariant = "two false channels" if misled else "false trip"
        raise ViolationError(invariant, self.world, f"{how} with {self.margin_v:.2f} V/cell")

    def _would_run_out_soon(self):
        """Run a copy of the plant on, under the heaviest recent load, for a few shutdowns' time."""
        plant = deepcopy(self.world.plant)
        plant.mains, plant.load_w = False, max(load_w for _, _, load_w in self._recent)
        for _ in range(10):
            plant.step((3 * self.world.scenario.spec.settings.shutdown_lead_s + 60) / 10)
            if min(least_v for _, _, least_v in margins_v(plant)) < 0:
                return True
        return False

    def _the_charger_keeps_to_the_profile(self):
        world, spec = self.world, self.world.scenario.spec
        if world.gate is None or world.demand is None:
            return
        unseen = {(fault.string, fault.jar) for fault in world.having("probe")}
        seen_c = [
            heat_c
            for name, string in world.plant.terminals.strings.items()
            for jar, heat_c in enumerate(string.jar_c, 1)
            if (name, jar) not in unseen and not world.having("bus")
        ]
        leased = world.setpoint_s is not None and world.now_s - world.setpoint_s <= LEASE_S
        hottest_c = max(seen_c, default=min(world.plant.ambient_c, 25.0))
        allowed_v = max((2.40 if leased else 2.27) - 0.003 * (hottest_c - 25), 2.21) + 0.002
        cell_v = world.demand.voltage_v / spec.series_cells
        if cell_v > allowed_v or world.demand.current_a > 0.1 * spec.capacity_ah + 1e-3:
            raise ViolationError("charger", world, f"{world.demand}; {allowed_v:.3f} V is allowed")


def play(scenario):
    """Run a scenario to its end and through its recovery. Raises `ViolationError`."""
    world = World(scenario)
    judge = Judge(world)
    edges_s = sorted(at_s for h in scenario.happenings for at_s in (h.from_s, h.until_s))
    while world.now_s < scenario.length_s + 20:
        world.step(_stride_s(world, judge, edges_s))
        judge.check()
    _recover(world, judge)
    return judge


def _stride_s(world, judge, edges_s):
    """A frame a second near a limit or a change; fewer where nothing can turn on it."""
    plant = world.plant
    loaded = not plant.mains and not plant.terminals.disconnect
    changing = any(-8 < at_s - world.now_s < 5 for at_s in edges_s)
    return 1.0 if changing or (loaded and judge.margin_v < 0.12) else 4.0


def _recover(world, judge):
    for dt_s, steps in ((10, 12), (120, 10), (900, 24)):
        for _ in range(steps):
            world.step(dt_s)
            judge.check()
        if world.shutdown_commanded:
            world.command("restore", {})
    for _ in range(150):
        world.command("acknowledge", {})
        world.step(900)
        judge.check()
        state = world.cabinet.snapshot(world.now)
        alarms = {alarm.code for alarm in state.alarms} - (
            WEAR if world.scenario.weak_jar else set()
        )
        found = (world.plant.hosts, state.status, state.power, state.stage or "float", alarms)
        if found == ("running", "online", "mains", "float", set()):
            return
    raise ViolationError("recovery", world, found)
