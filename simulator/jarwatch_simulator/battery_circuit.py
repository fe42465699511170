"""Jars in series and strings in parallel: which currents flow, at what voltage."""

from collections.abc import Callable, Iterable
from functools import partial
from math import inf

from jarwatch_simulator.jar import Jar

Curve = Callable[[float], tuple[float, float]]
"""Gives a value and its slope."""

_TOLERANCE_V = 1e-7


def _solve(curve: Curve, target: float, guess: float, tolerance: float) -> tuple[float, float]:
    """Where a rising curve meets the target, and its slope there.

    Newton's method, kept inside a bracket: a jar's curve is S-shaped, and could make it oscillate.
    The curve is last called at the answer, so the state that it sets is that of the answer.
    """
    low, high = -inf, inf
    for _ in range(200):
        value, slope = curve(guess)
        error = value - target
        if -tolerance < error < tolerance:
            return guess, slope
        if error > 0:
            high = guess
        else:
            low = guess
        step = error / slope
        guess = guess - step if abs(step) < (high - low) / 2 else (low + high) / 2
    raise ArithmeticError("the simulated circuit has no operating point; check the jars' settings")


class String:
    """Jars in series. The attributes hold the operating point that was last tried."""

    def __init__(self, jars: list[Jar]) -> None:
        self.jars = jars
        self.links_ohm = 0.0
        """All the links between its jars together."""
        self.breaker_open = False
        self.current_a = 0.0
        self.voltage_v = 0.0
        self.jar_v: list[float] = []
        self._held_a = 0.0

    def carry(self, current_a: float) -> tuple[float, float]:
        """Pass this current; gives the voltage and its slope."""
        self.jar_v = jar_v = []
        string_ohm = self.links_ohm
        for jar in self.jars:
            voltage_v, ohm = jar.curve(current_a)
            jar_v.append(voltage_v)
            string_ohm += ohm
        self.current_a, self.voltage_v = current_a, sum(jar_v) + current_a * self.links_ohm
        return self.voltage_v, string_ohm

    def hold(self, voltage_v: float) -> tuple[float, float]:
        """Apply this voltage; gives the current and its slope."""
        self._held_a, ohm = _solve(self.carry, voltage_v, self._held_a, _TOLERANCE_V)
        return self._held_a, 1 / ohm

    @property
    def conducts(self) -> bool:
        return not (self.breaker_open or any(jar.open_cell for jar in self.jars))

    def rest(self, bus_v: float) -> None:
        """Pass no current. Open cells take up what the bus has over the other jars."""
        self.carry(0.0)
        if self.breaker_open:
            return
        broken = [index for index, jar in enumerate(self.jars) if jar.open_cell]
        for index in broken:
            self.jar_v[index] += (bus_v - self.voltage_v) / len(broken)
        self.voltage_v = bus_v


class Battery:
    """The strings that conduct, in parallel. It needs at least one."""

    def __init__(self, strings: Iterable[String], capacity_ah: float) -> None:
        self.strings = list(strings)
        self._tolerance_a = 1e-5 * capacity_ah
        self._fed_at = 0.0

    @property
    def voltage_v(self) -> float:
        return self.strings[0].voltage_v

    @property
    def current_a(self) -> float:
        return sum(string.current_a for string in self.strings)

    def hold(self, voltage_v: float) -> tuple[float, float]:
        """Apply this voltage; gives the current and its slope."""
        total_a = siemens = 0.0
        for string in self.strings:
            current_a, slope = string.hold(voltage_v)
            total_a += current_a
            siemens += slope
        return total_a, siemens

    def feed(self, supply: Curve) -> None:
        """Settle where the battery takes the current that `supply` gives at its voltage."""
        balance = self._by_current if len(self.strings) == 1 else self._by_voltage
        self._fed_at, _ = _solve(partial(balance, supply), 0.0, self._fed_at, self._tolerance_a)

    def _by_current(self, supply: Curve, current_a: float) -> tuple[float, float]:
        """A lone string needs no search for how the current is shared."""
        voltage_v, ohm = self.strings[0].carry(current_a)
        supplied_a, siemens = supply(voltage_v)
        return current_a - supplied_a, max(1 - siemens * ohm, 0.05)

    def _by_voltage(self, supply: Curve, voltage_v: float) -> tuple[float, float]:
        taken_a, taken_siemens = self.hold(voltage_v)
        supplied_a, siemens = supply(voltage_v)
        return taken_a - supplied_a, max(taken_siemens - siemens, 0.05 * taken_siemens)
