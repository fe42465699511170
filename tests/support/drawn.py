"""Benches whose sizes are drawn from a seed, faults to put on them, and the truth to judge by."""

import math
from random import Random

import pytest

from jarwatch_controller.integrations.nut.device import NutDevice
from jarwatch_controller.integrations.nut.variables import variables
from jarwatch_controller.view import CabinetView
from jarwatch_edge.gate import Latch
from jarwatch_edge.ports import Relays
from jarwatch_protection.limits import cutoff_v_per_cell
from jarwatch_schemas.messages import Action
from tests.support.bench import Bench
from tests.support.frames import make_spec

STRING = 0
"""The string's own channel. Each jar's channel has the jar's number."""


def draws(count):
    """Run a test `count` times. Its argument `draw` is a random generator with a fixed seed."""
    return pytest.mark.parametrize("draw", range(count), indirect=True)


def log_uniform(draw, low, high):
    return math.exp(draw.uniform(math.log(low), math.log(high)))


class DrawnBench(Bench):
    """A full battery that has floated for a while. `rate_c` is the load on all strings together."""

    def __init__(self, draw: Random, *, jars=(1, 40), cells=6, rate_c=1.0, strings="a", **settings):
        self.jars, self.cells = round(log_uniform(draw, *jars)), cells
        profile = {"cells": cells, "capacity_ah": round(log_uniform(draw, 7, 200))}
        spec = make_spec(profile=profile, strings=dict.fromkeys(strings, self.jars), **settings)
        super().__init__(spec, seed=draw.randrange(2**32), ambient_c=draw.uniform(18, 30))
        self.plant.load_a = rate_c * spec.capacity_ah
        self.plant.link_ohm = draw.uniform(0, 0.003) * cells / spec.profile.capacity_ah
        self.run(draw.randint(10, 20))

    def alarm(self, code):
        """The active alarm of this code, or None."""
        return next((a for a in self.state.alarms if a.code == code and a.active), None)

    def weaken(self, draw):
        """Give one jar about half of its capacity, and return its number."""
        number = draw.randint(1, self.jars)
        self.plant.jar("a", number).capacity_factor = draw.uniform(0.45, 0.55)
        return number

    def true_v(self, jar):
        return self.plant.terminals.strings["a"].jar_v[jar - 1]

    @property
    def load_was_kept(self):
        untouched = not self.plant.terminals.shutdown and self.plant.hosts == "running"
        return untouched and not self.orders

    @property
    def past_cutoff(self):
        """Whether a jar that gives current is truly at its cutoff."""
        profile = self.spec.profile
        return any(
            min(string.jar_v) / profile.cells
            <= cutoff_v_per_cell(
                profile,
                -string.current_a / profile.capacity_ah,
                sorted(string.jar_c)[len(string.jar_c) // 2],
            )
            for string in self.plant.terminals.strings.values()
            if string.current_a < 0
        )

    def true_runtime_s(self):
        """Run the plant on to its cutoff with no protection. The bench is of no use after this."""
        self.plant.terminals.shutdown = self.plant.terminals.disconnect = False
        self.plant.step(0)
        started_s = self.plant.time_s
        while not self.past_cutoff:
            self.plant.step(2)
        return self.plant.time_s - started_s

    def assert_cut_off_in_time(self, limit_s=1200):
        """The guarantee: the contactor opens at most 15 s late, and at most 60 s early."""
        terminals = self.plant.terminals
        self.run_until(lambda: self.past_cutoff or terminals.disconnect, limit_s)
        if self.past_cutoff:
            self.run_until(lambda: terminals.disconnect, 15)
            assert terminals.shutdown
        else:
            assert self.true_runtime_s() <= 60


def misread(changes):
    """A `tamper` for string a. `changes` gives, by channel, a function of its true voltage."""

    def tamper(scan):
        string, *others = scan.strings
        read_v = [string.voltage_v, *string.jar_v]
        read_v = [changes[n](v) if n in changes else v for n, v in enumerate(read_v)]
        string = string.model_copy(update={"voltage_v": read_v[0], "jar_v": read_v[1:]})
        return scan._replace(strings=[string, *others])

    return tamper


def move_jar(jar, voltage_v):
    """A `tamper` by which a jar is truly at `voltage_v()`: the string's channel shows it too."""

    def tamper(scan):
        moved_v = voltage_v() - scan.strings[0].jar_v[jar - 1]
        return misread(dict.fromkeys((STRING, jar), lambda v: v + moved_v))(scan)

    return tamper


class OtherMakersDevice:
    """In place of the gate. It reports no outputs and checks nothing."""

    latch = Latch()

    def __init__(self):
        self._relays = Relays()

    def observe(self, frame, now_s):
        return frame

    def take_order(self, order, now_s):
        dropped = order.action in (Action.SHUTDOWN, Action.DISCONNECT)
        self._relays = Relays(shutdown=dropped, disconnect=order.action is Action.DISCONNECT)

    def take_heartbeat(self, answers, now_s):
        """It does not read the state."""

    def relays(self, now_s):
        return self._relays

    def demand(self, now_s):
        return None


class NutClient:
    """What a NUT client would read from a bench's controller."""

    def __init__(self, bench):
        self._bench, self._device = bench, NutDevice(bench.spec)
        bench.on_result = lambda result: self._device.follow(CabinetView(bench.cabinet), result)

    @property
    def status(self):
        """`ups.status`, or None while the data is stale."""
        device, now_s = self._device, self._bench.now_s
        if device.is_stale(now_s):
            return None
        shown = variables(device.spec, device.state, stop=device.servers_must_stop(now_s))
        return shown["ups.status"].text
