"""The *plant*: a simulated UPS cabinet's battery, charger, load and servers (`hosts`)."""

from collections.abc import Mapping
from math import inf
from random import Random
from typing import Literal

from jarwatch_edge.ports import Scan
from jarwatch_schemas.profile import Profile
from jarwatch_simulator.battery_circuit import Battery, String
from jarwatch_simulator.chargers import SimulatedCharger, SimulatedChargerPort
from jarwatch_simulator.direct_readings import read_terminals
from jarwatch_simulator.jar import AGM, Design, Jar
from jarwatch_simulator.terminals import StringTerminals, Terminals

__all__ = ["Hosts", "Plant", "SimulatedChargerPort"]

Hosts = Literal["running", "stopping", "halted", "off"]

_BROWNOUT_V_PER_CELL = 1.2
"""Below this the load no longer regulates: the servers crash, and it acts as a resistor."""
_LONGEST_STRIDE_S = 600.0


class Plant:
    """Owns the jars, the charger, the state of the servers and the simulated time.

    Every public attribute may be set between steps, and takes effect at the next.
    `step(0)` shows a change at the terminals without letting any time pass.
    """

    def __init__(
        self,
        profile: Profile,
        strings: Mapping[str, int],
        *,
        load_w: float,
        soc: float = 1.0,
        ambient_c: float = 25.0,
        seed: int = 0,
        design: Design = AGM,
    ) -> None:
        scatter = Random(seed)
        self.profile = profile
        self.jars = {
            name: [
                Jar(profile, soc=soc, temperature_c=ambient_c, design=design, scatter=scatter)
                for _ in range(count)
            ]
            for name, count in strings.items()
        }
        cells = profile.cells * max(strings.values())
        capacity_ah = profile.capacity_ah * len(strings)
        self.charger = SimulatedCharger(
            cells * profile.float_v_per_cell, capacity_ah * profile.bulk_current_c
        )
        self.time_s = 0.0
        self.mains = True
        self.ambient_c = ambient_c
        self.load_w = load_w
        self.load_a: float | None = None
        """A constant current to draw instead of `load_w`."""
        self.test_load_a = 0.3 * capacity_ah
        """The charger supplies this up to its current limit, and the battery supplies the rest."""
        self.ripple_rms_v = 0.0
        """Across the whole battery, while there is mains."""
        self.ripple_hz = 100.0
        self.open_breakers: set[str] = set()
        """Strings that are cut off from the bus. Their channels are on the battery's side."""
        self.link_ohm = 0.0
        """Each link between two jars. The string's channel includes it; a jar's does not."""
        self.hosts: Hosts = "running"
        self.hosts_stop_s = 60.0
        self.halted_load_fraction = 1.0
        self.terminals = Terminals({name: StringTerminals([], []) for name in strings})

        self._strings = {name: String(jars) for name, jars in self.jars.items()}
        self._battery = Battery(self._strings.values(), capacity_ah)
        self._open_strings: list[String] = []
        self._bus_v = 0.0
        self._brownout_v = cells * _BROWNOUT_V_PER_CELL
        self._halts_at_s = inf
        self._noise = Random(f"sensors {seed}")
        self.step(0.0)

    def jar(self, string: str, number: int) -> Jar:
        """Jars count from 1."""
        jars = self.jars[string]
        if not 1 <= number <= len(jars):
            raise IndexError(f"string {string} has jars 1 to {len(jars)}, and no jar {number}")
        return jars[number - 1]

    def step(self, dt_s: float) -> None:
        """Let time pass, in as many smaller steps as accuracy needs."""
        if not 0 <= dt_s < inf:
            raise ValueError(f"cannot step by {dt_s} s")
        strings = self._strings.values()
        self._refresh()
        self._settle()
        while dt_s > 0:
            stride_s = min(dt_s, self._stride_s())
            for string in strings:
                current_a, ripple_a = string.current_a, self._ripple_a(string)
                for jar in string.jars:
                    jar.advance(current_a, stride_s, self.ambient_c, ripple_a)
            self.time_s += stride_s
            dt_s -= stride_s
            self._settle()
        self._write_terminals()

    def scan(self, noise: bool = True) -> Scan:
        """What good sensors would read now, with no chips in between."""
        return read_terminals(self.terminals, self.profile, self._noise if noise else None)

    def _refresh(self) -> None:
        """Apply any attribute that has been set since the last step."""
        if unknown := self.open_breakers - self._strings.keys():
            raise ValueError(f"open_breakers names {sorted(unknown)}, and there is no such string")
        self._battery.strings, self._open_strings = [], []
        for name, string in self._strings.items():
            string.breaker_open = name in self.open_breakers
            string.links_ohm = self.link_ohm * (len(string.jars) - 1)
            (self._battery.strings if string.conducts else self._open_strings).append(string)
            for jar in string.jars:
                jar.refresh()

    def _stride_s(self) -> float:
        stride_s = _LONGEST_STRIDE_S
        if self.hosts == "stopping":
            stride_s = min(stride_s, self._halts_at_s - self.time_s)
        for string in self._battery.strings:
            for jar in string.jars:
                if (steady_s := jar.steady_s(string.current_a)) < stride_s:
                    stride_s = steady_s
        return stride_s

    def _settle(self) -> None:
        """Find the operating point, and what it means for the servers."""
        self._follow_shutdown()
        battery, charger = self._battery, self.charger
        rectifying = self.mains and charger.enabled
        if not battery.strings:
            self._bus_v = self._charger_alone_v() if rectifying else 0.0
        else:
            if rectifying:
                self._rectify()
            else:
                battery.feed(self._on_battery)
            self._bus_v = battery.voltage_v
        for string in self._open_strings:
            string.rest(self._bus_v)
        carried = rectifying and not charger.limits_load
        if self.terminals.disconnect or not (carried or self._bus_v > self._brownout_v):
            self.hosts = "off"
        elif self.hosts == "off" and (rectifying or self._bus_v > 1.4 * self._brownout_v):
            self.hosts = "running"

    def _follow_shutdown(self) -> None:
        if self.hosts == "running" and self.terminals.shutdown:
            self.hosts, self._halts_at_s = "stopping", self.time_s + self.hosts_stop_s
        if self.hosts == "stopping" and self.time_s >= self._halts_at_s - 1e-6:
            self.hosts = "halted"

    def _rectify(self) -> None:
        """The charger holds its voltage if it can: it has a limit, and it cannot sink current."""
        battery, charger = self._battery, self.charger
        voltage_v = charger.voltage_v * charger.regulation
        wanted_a, _ = battery.hold(voltage_v)
        if wanted_a > self._at_limit(voltage_v)[0]:
            battery.feed(self._at_limit)
        elif wanted_a < self._on_battery(voltage_v)[0]:
            battery.feed(self._on_battery)

    def _charger_alone_v(self) -> float:
        """With no battery on the bus, a load over the charger's limit collapses it."""
        voltage_v = self.charger.voltage_v * self.charger.regulation
        return voltage_v if self._at_limit(voltage_v)[0] >= 0 else 0.0

    def _at_limit(self, voltage_v: float) -> tuple[float, float]:
        """The battery's current, and its slope, while the charger gives all that it may."""
        charger = self.charger
        drain_a, slope = self._drain(voltage_v, with_load=charger.limits_load)
        return min(charger.current_a, charger.max_current_a) - drain_a, -slope

    def _on_battery(self, voltage_v: float) -> tuple[float, float]:
        """The battery's current, and its slope, while the charger gives nothing."""
        drain_a, slope = self._drain(voltage_v, with_load=True)
        return -drain_a, -slope

    def _drain(self, voltage_v: float, *, with_load: bool) -> tuple[float, float]:
        """The current that the loads draw at this voltage, and its slope."""
        current_a = self.test_load_a if self.terminals.test_load else 0.0
        power_w = 0.0
        if with_load and not self.terminals.disconnect:
            share = self.halted_load_fraction if self.hosts == "halted" else 1.0
            if self.load_a is None:
                power_w = share * self.load_w
            else:
                current_a += share * self.load_a
        if voltage_v > self._brownout_v:
            return current_a + power_w / voltage_v, -power_w / (voltage_v * voltage_v)
        siemens = (current_a + power_w / self._brownout_v) / self._brownout_v
        return siemens * voltage_v, siemens

    def _ripple_a(self, string: String) -> float:
        if not (self.ripple_rms_v and self.mains and string.conducts):
            return 0.0
        return self.ripple_rms_v / sum(jar.resistance_ohm for jar in string.jars)

    def _write_terminals(self) -> None:
        terminals, charger = self.terminals, self.charger
        terminals.mains, terminals.ambient_c = self.mains, self.ambient_c
        battery_a = 0.0
        for shown, string in zip(terminals.strings.values(), self._strings.values(), strict=True):
            shown.jar_v = string.jar_v
            shown.voltage_v = string.voltage_v if string.links_ohm else None
            shown.jar_c = [jar.temperature_c for jar in string.jars]
            shown.current_a = string.current_a
            shown.ripple_rms_v = self.ripple_rms_v if self.mains else 0.0
            shown.ripple_rms_a = self._ripple_a(string)
            shown.ripple_hz = self.ripple_hz
            battery_a += string.current_a
        charger.output_v, charger.battery_a = self._bus_v, battery_a
        charger.output_a = max(0.0, battery_a + self._drain(charger.output_v, with_load=True)[0])
