"""A switched bank: its batteries, relays, chargers and a load of lamps."""

from collections.abc import Callable
from random import Random

from jarwatch_schemas.bank_relays import Bank
from jarwatch_simulator.jar import Jar
from jarwatch_simulator.switched_bank import netlist
from jarwatch_simulator.switched_bank.currents import on_charger, on_rails
from jarwatch_simulator.switched_bank.netlist import Contact
from jarwatch_simulator.terminals import StringTerminals, Terminals

_LONGEST_STRIDE_S = 120.0


class BankPlant:
    """Owns a bank's jars, the positions of its relays and the simulated time.

    As with `Plant`, any public attribute may be set, and `step(0)` shows the change.
    """

    def __init__(self, bank: Bank, *, seed: int = 0) -> None:
        scatter, smallest_ah = Random(seed), min(p.capacity_ah for p in bank.profiles.values())
        self.jars = {n: Jar(profile, scatter=scatter) for n, profile in bank.profiles.items()}
        self.load_a = smallest_ah * bank.settings.working_rate_c
        """What the load draws at its rated voltage. At first, one leg can supply it."""
        self.mains = True
        self.ambient_c = 25.0
        self.charger_regulation = 1.0
        """The chargers' voltage over the profiles' absorption voltage."""
        self.held_c: dict[int, float] = {}
        """Batteries whose temperature is forced to a value."""
        self.closed = set[str]()
        self.on_move: Callable[[str, bool], None] = lambda relay, closed: None
        """Called at once for every relay that moves."""
        self.output_v = 0.0
        self.time_s = 0.0
        self.terminals = Terminals(
            {str(number): StringTerminals([], []) for number in self.jars}, on_bank_coil=self._coil
        )
        self._profiles = bank.profiles
        self._load_v = bank.settings.load_v
        self._rated_v = {number: profile.nominal_v for number, profile in bank.profiles.items()}
        self.step(0.0)

    @property
    def is_shorted(self) -> bool:
        return netlist.is_shorted(self._contacts(), self._emf_v())

    @property
    def is_fed(self) -> bool:
        return netlist.load_emf_v(self._contacts(), self._emf_v(), self._load_v) > 0

    def step(self, dt_s: float) -> None:
        currents_a = self._settle()
        while dt_s > 0:
            steady_s = (jar.steady_s(currents_a[number]) for number, jar in self.jars.items())
            stride_s = min(dt_s, _LONGEST_STRIDE_S, *steady_s)
            for number, jar in self.jars.items():
                jar.advance(currents_a[number], stride_s, self.ambient_c)
            self.time_s += stride_s
            dt_s -= stride_s
            currents_a = self._settle()
        self.terminals.mains, self.terminals.ambient_c = self.mains, self.ambient_c
        for number, jar in self.jars.items():
            shown = self.terminals.strings[str(number)]
            shown.current_a = currents_a[number]
            shown.jar_v, shown.jar_c = [jar.curve(shown.current_a)[0]], [jar.temperature_c]

    def _settle(self) -> dict[int, float]:
        for number, jar in self.jars.items():
            jar.temperature_c = self.held_c.get(number, jar.temperature_c)
            jar.refresh()
        contacts, load_ohm = self._contacts(), self._load_v / max(self.load_a, 1e-6)
        currents_a, self.output_v = on_rails(contacts, self.jars, self._load_v, load_ohm)
        for number, _, rail_v in contacts:
            if rail_v is None and self.mains:
                profile = self._profiles[number]
                limit_v = profile.cells * profile.overcharge_v_per_cell * self.charger_regulation
                limit_a = profile.bulk_current_c * profile.capacity_ah
                currents_a[number] = on_charger(self.jars[number], limit_v, limit_a)
        return dict.fromkeys(self.jars, 0.0) | currents_a

    def _coil(self, relay: str, energised: bool) -> None:
        if energised != (relay in self.closed):
            self.closed ^= {relay}
            self.on_move(relay, energised)

    def _contacts(self) -> list[Contact]:
        return [Contact.of(relay, self._rated_v) for relay in sorted(self.closed)]

    def _emf_v(self) -> dict[int, float]:
        return {number: jar.voltage_v() for number, jar in self.jars.items()}
