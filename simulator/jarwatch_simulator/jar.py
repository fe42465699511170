"""One lead-acid jar: its voltage at any current, and what that current does to it.

The circuit is an electromotive force behind a resistance and two reactions in parallel: the main
one, which stores charge, and gassing, which turns it into heat. Acid reaches the plates by
diffusion, so a fast discharge starves them early; that alone gives the loss of capacity at high
rates, the knee and the rebound. A rate ending in `_c` is amperes over the nameplate capacity.
"""

from dataclasses import dataclass
from math import exp, inf, log1p, sqrt
from random import Random

from jarwatch_schemas.profile import HOUR_S, Profile

DIFFUSION_S = (150.0, 1500.0, 12_000.0)
"""How long acid takes to even out in the pores, across a plate and through the separator."""

_TAFEL_V = 0.08
"""On charge, both reactions grow e-fold with this much voltage on a cell."""
_FLOAT_V, _FLOAT_C = 2.27, 0.0005
_GASSING_E_FOLD_C = 14.4
"""Gassing doubles with each 10 °C."""
_EXCHANGE_C = 0.02
_REVERSED_V = 2.3
"""The most voltage that a lack of acid can take from a cell. It is then slightly reversed."""

_SURFACE_SHARE, _SURFACE_S, _SURFACE_DEPTH = 0.42, HOUR_S, 0.0003
"""Gassing leaves part of its over-voltage behind, for an hour or until a little charge is drawn."""
_DIP, _DIP_DEPTH, _DIP_RETURNS_S = 0.9, 0.005, 6 * HOUR_S
"""A full plate has no sulphate crystals to grow on, so the first of a discharge costs more."""

_COOLING_W_PER_M2_C = 4.6


@dataclass(frozen=True)
class Design:
    """How a kind of jar discharges, per cell and per ampere-hour of its nameplate.

    The defaults are a high-rate AGM jar, fitted to Panasonic's table for the UP-PW1245P1 and to
    the shape of measured discharges.
    """

    reserve: float = 1.103
    """The charge that an endlessly slow discharge would give, over the nameplate capacity."""
    full_v: float = 2.122
    acid_v: float = 0.212
    """The fall of the open-circuit voltage from full to empty, leaving out the knee."""
    starved_h: tuple[float, float, float] = (0.0879, 0.2, 1.38)
    """For each of `DIFFUSION_S`, the unavailable charge, in hours of the present current."""
    starved_v: float = 0.06
    ohmic_v: float = 0.0449
    """The resistive drop at 1 C, unless the profile gives a resistance."""
    kinetic_v: float = 0.00968
    knee_v: float = 0.0966
    knee_width: float = 0.154
    collapse_v: float = 0.133
    collapse_width: float = 0.0199


AGM = Design()


class Jar:
    """Owns one jar's charge, acid distribution and temperature.

    Every public attribute may be set while the simulation runs.
    With `scatter`, the jar differs a little from the others, as those of one batch do.
    """

    # Long simulations spend most of their time here. Slots make it faster, and so do the float
    # literals in the methods below: CPython is slower when it mixes an int with a float.
    __slots__ = (  # noqa: RUF023
        "capacity_factor", "resistance_factor", "gassing_factor", "shorted_cells", "open_cell",
        "temperature_c", "extra_heat_w",
        # Fixed when the jar is made:
        "_design", "_cells", "_nameplate_ah", "_new_ah", "_new_ohm", "_float_a", "_full_v",
        "_heat_j_per_c", "_cooling_w_per_c",
        # The state:
        "_depth", "_recent_a", "_unseeded", "_surface_v",
        # Set by `_derive`:
        "_derived_from", "_live_cells", "_held_ah", "_emf_v", "_ohm", "_discharge_v",
        "_discharge_a", "_leak_a", "_charge_v", "_charge_a", "_efficiency", "_stride_as",
    )  # fmt: skip

    def __init__(
        self,
        profile: Profile,
        *,
        soc: float = 1.0,
        temperature_c: float = 25.0,
        design: Design = AGM,
        scatter: Random | None = None,
    ) -> None:
        self.capacity_factor = 1.0
        self.resistance_factor = 1.0
        self.gassing_factor = 1.0
        """Rises as a jar dries out and oxygen crosses it more freely."""
        self.shorted_cells = 0
        self.open_cell = False
        """A broken connection inside the jar. In a `Plant`, its string then passes no current."""
        self.temperature_c = temperature_c
        self.extra_heat_w = 0.0

        def spread(part: float) -> float:
            return 1 + scatter.uniform(-part, part) if scatter else 1.0

        self._design = design
        self._cells = profile.cells
        self._nameplate_ah = profile.capacity_ah
        self._new_ah = profile.capacity_ah * design.reserve * spread(0.012)
        typical_ohm = design.ohmic_v * profile.cells / profile.capacity_ah
        stated_ohm = profile.resistance_mohm and profile.resistance_mohm / 1000
        self._new_ohm = (stated_ohm or typical_ohm) * spread(0.04)
        self._float_a = _FLOAT_C * profile.capacity_ah * spread(0.12)
        self._full_v = design.full_v * spread(0.0005)
        self._heat_j_per_c, self._cooling_w_per_c = _thermal_mass_and_cooling(profile)
        self.soc = soc

    @property
    def soc(self) -> float:
        """The part of `capacity_ah` that is left. Setting it gives a settled jar.

        Zero is flat, under 1.80 V a cell at rest; a 20-hour discharge ends near 0.08.
        """
        return max(0.0, 1.0 - self._depth)

    @soc.setter
    def soc(self, soc: float) -> None:
        if not 0.0 <= soc <= 1.0:
            raise ValueError(f"soc is {soc}; it must be 0 to 1")
        self._depth = 1.0 - soc
        self._recent_a = (0.0, 0.0, 0.0)
        self._unseeded = 1.0 if soc == 1.0 else 0.0
        self._surface_v = self._unseeded * _SURFACE_SHARE * (_FLOAT_V - self._full_v)
        self._derive()

    @property
    def capacity_ah(self) -> float:
        """All the charge that the jar holds when full, which is more than any load can draw."""
        return self._new_ah * self.capacity_factor

    @property
    def resistance_ohm(self) -> float:
        """The ohmic part alone, which is what ripple meets."""
        self.refresh()
        return self._ohm

    def voltage_v(self, current_a: float = 0.0) -> float:
        """The terminal voltage if this current flowed now."""
        self.refresh()
        return self.curve(current_a)[0]

    def step(self, current_a: float, dt_s: float, ambient_c: float = 25.0) -> None:
        """Pass a steady current through a jar that is in no circuit, for any length of time."""
        self.refresh()
        while dt_s > 0:
            part_s = min(dt_s, self.steady_s(current_a))
            self.advance(current_a, part_s, ambient_c)
            dt_s -= part_s

    # A circuit of many jars calls `refresh` once, then these three as often as it needs.

    def curve(self, current_a: float) -> tuple[float, float]:
        """The terminal voltage at this current, and its slope in ohms."""
        net_a = current_a - self._leak_a
        if net_a >= 0.0:
            scale_v, scale_a = self._charge_v, self._charge_a
        else:
            scale_v, scale_a = self._discharge_v, self._discharge_a
        return (
            self._emf_v + current_a * self._ohm + scale_v * log1p(net_a / scale_a),
            self._ohm + scale_v / (scale_a + net_a),
        )

    def steady_s(self, current_a: float) -> float:
        """How long this current can flow before the curve has moved by a few millivolts a cell."""
        if current_a < 0.0 and self._surface_v > 0.002:
            return self._nameplate_ah * _SURFACE_DEPTH / 3.0 * HOUR_S / -current_a
        return self._stride_as / abs(current_a) if current_a else inf

    def advance(
        self, current_a: float, dt_s: float, ambient_c: float, ripple_a: float = 0.0
    ) -> None:
        """Let time pass, by no more than `steady_s`."""
        stored_a = net_a = current_a - self._leak_a
        heat_w = (current_a * current_a + ripple_a * ripple_a) * self._ohm + self.extra_heat_w
        surface_v = 0.0
        if net_a > 0.0:
            stored_a *= self._efficiency
            gassing_a = current_a - stored_a
            over_v = _TAFEL_V * log1p(net_a / self._charge_a)
            # In a sealed jar the gas recombines, so all of its energy comes back as heat.
            heat_w += gassing_a * self._emf_v + current_a * over_v * self._live_cells
            surface_v = _SURFACE_SHARE * (over_v + self._surface_v) * gassing_a / current_a
            if self._depth < 0.02:
                self._unseeded += (1.0 - self._unseeded) * dt_s / (dt_s + _DIP_RETURNS_S)
        elif current_a < 0.0:
            heat_w += current_a * self._discharge_v * log1p(net_a / self._discharge_a)
            drawn = -current_a * dt_s / (HOUR_S * self._nameplate_ah)
            self._surface_v *= exp(-drawn / _SURFACE_DEPTH)
            self._unseeded *= exp(-drawn / _DIP_DEPTH)
        self._surface_v += (surface_v - self._surface_v) * dt_s / (dt_s + _SURFACE_S)

        depth = self._depth - stored_a * dt_s / (HOUR_S * self._held_ah)
        self._depth = 0.0 if depth < 0.0 else 1.05 if depth > 1.05 else depth
        pores_a, plate_a, separator_a = self._recent_a
        self._recent_a = (
            stored_a + (pores_a - stored_a) * exp(-dt_s / DIFFUSION_S[0]),
            stored_a + (plate_a - stored_a) * exp(-dt_s / DIFFUSION_S[1]),
            stored_a + (separator_a - stored_a) * exp(-dt_s / DIFFUSION_S[2]),
        )
        settled_c = ambient_c + heat_w / self._cooling_w_per_c
        kept = exp(-dt_s * self._cooling_w_per_c / self._heat_j_per_c)
        self.temperature_c = settled_c + (self.temperature_c - settled_c) * kept
        self._derive()

    def refresh(self) -> None:
        """Apply any attribute that has been set since the last step."""
        if self._derived_from != self._condition():
            self._derive()

    def _condition(self) -> tuple[float, ...]:
        return (
            self.temperature_c,
            self.capacity_factor,
            self.resistance_factor,
            self.gassing_factor,
            self.shorted_cells,
        )

    def _derive(self) -> None:
        """Work out the terms of `curve` from the state."""
        self._derived_from = self._condition()
        design, depth, health = self._design, self._depth, self.capacity_factor
        self._live_cells = cells = self._cells - self.shorted_cells
        self._held_ah = self._new_ah * health
        # Past boiling a jar vents and is destroyed; the model only has to stay finite there.
        warmer_c = self.temperature_c - 25.0 if self.temperature_c < 110.0 else 85.0
        sluggish = exp(-warmer_c / 70.0)
        cell_v = self._plate_v(warmer_c, sluggish) + self._surface_v
        self._emf_v = cells * cell_v

        wear = self.resistance_factor * sluggish
        self._ohm = self._new_ohm * wear * (1.0 + 0.6 * depth * depth)
        self._discharge_v = -cells * design.kinetic_v * wear * (1.0 + _DIP * self._unseeded)
        self._discharge_a = -_EXCHANGE_C * self._nameplate_ah

        drive = (cell_v - _FLOAT_V) / _TAFEL_V + warmer_c / _GASSING_E_FOLD_C
        self._leak_a = self._float_a * self.gassing_factor * exp(drive)
        # Charging needs sulphate to work on, and what a weak jar has is hard and coarse.
        sulphate_c = 0.003 * sqrt(depth) + depth * (0.012 + 0.13 * depth)
        accepted_a = (sulphate_c + 1e-7) * self._nameplate_ah * health * health / sluggish
        self._charge_v = cells * _TAFEL_V
        self._charge_a = accepted_a + self._leak_a
        self._efficiency = accepted_a / self._charge_a

    def _plate_v(self, warmer_c: float, sluggish: float) -> float:
        """A cell's voltage from the acid at its plates. Also sets the longest accurate step."""
        design, depth = self._design, self._depth
        pores_a, plate_a, separator_a = self._recent_a
        pores_h, plate_h, separator_h = design.starved_h
        starved_ah = -(pores_a * pores_h + plate_a * plate_h + separator_a * separator_h)
        starved = starved_ah * sluggish / self._new_ah
        # Makers give 85% of the 20-hour capacity at 0 °C, 65% at −15 °C and 102% at 40 °C.
        chilled = 0.985 + 0.015 * sluggish**6 if warmer_c > -70.0 else 7.0
        left = 1.0 - depth * chilled - starved
        if left < -0.3:
            left = -0.3
        knee_v = design.knee_v * exp(-left / design.knee_width)
        collapse_v = design.collapse_v * exp(-left / design.collapse_width)
        easing = 1.0 / (1.0 + (knee_v + collapse_v) / _REVERSED_V)
        steepness_v = (knee_v / design.knee_width + collapse_v / design.collapse_width) * easing**2
        self._stride_as = HOUR_S * self._held_ah * 0.004 / (1.0 + steepness_v)
        acid_v = design.acid_v * depth + design.starved_v * starved
        return self._full_v - acid_v - (knee_v + collapse_v) * easing


def _thermal_mass_and_cooling(profile: Profile) -> tuple[float, float]:
    """J/°C and W/°C. A 12 V jar weighs a third of a kilogram for each ampere-hour."""
    size_ah = profile.capacity_ah * profile.cells / 6
    area_m2 = 0.0117 * size_ah ** (2 / 3)
    if profile.size_mm:
        length, width, height = profile.size_mm
        area_m2 = 2e-6 * (length * width + width * height + height * length)
    return 300.0 * size_ah, _COOLING_W_PER_M2_C * area_m2
