"""Work out a cabinet's measurement channels from its wiring, and refuse wiring that cannot work.

Every converter has one ground. Without isolation that is the Pi's, which is tied to the battery's
negative; an isolated converter's ground is the reference point of its first measurement.
A *tap* is a sense wire from a jar's positive post, through a divider, to an input.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.errors import FieldError, suggest
from jarwatch_schemas.site.hardware.chips import ChipRole, Input
from jarwatch_schemas.site.hardware.wiring import (
    NO_PROBE,
    ONE_WIRE,
    Calibration,
    Current,
    StringVoltage,
    StringWiring,
    TapGroup,
    Wiring,
)

FULL_SCALE_V_PER_CELL = 3.0
"""Every voltage channel must read up to this, so that a faulty charger is still measured."""
MAX_TAPS = 12
"""A jar is the difference of two taps, so its error grows with its place in the group."""
MAX_UNISOLATED_V = 120.0
"""The limit of extra-low DC voltage in IEC 61140."""
_COARSEST_V_PER_CELL = 0.005
_FEWEST_CURRENT_STEPS = 500
_NEGATIVE = "the battery's negative"
_DS18B20 = re.compile(r"28-[0-9a-f]{12}")


class Kind(Enum):
    TAP = auto()
    VOLTAGE = auto()
    CURRENT = auto()
    NTC = auto()
    NTC_SUPPLY = auto()
    THERMOMETER = auto()
    RIPPLE_VOLTAGE = auto()
    RIPPLE_CURRENT = auto()


RIPPLE = (Kind.RIPPLE_VOLTAGE, Kind.RIPPLE_CURRENT)


class Divider(NamedTuple):
    top_kohm: float
    bottom_kohm: float

    def ratio(self, load_kohm: float = float("inf")) -> float:
        """Volts across it for each volt at an input of this resistance."""
        return 1 + self.top_kohm / self.bottom_kohm + self.top_kohm / load_kohm


@dataclass(frozen=True)
class Channel:
    """One measured quantity. Where that is linear it is (volts − `zero_v`) × `scale`."""

    name: str
    kind: Kind
    chip: str = ""
    input: str = ""
    string: str | None = None
    jar: int = 0
    first_jar: int = 0
    """A tap measures from this jar's negative post to the positive post of `jar`."""
    divider: Divider | None = None
    range_v: float = 0.0
    limit_v: float = float("inf")
    """Above this the chip's protection conducts, and the reading means nothing."""
    scale: float = 1.0
    zero_v: float = 0.0
    calibration: Calibration = Calibration()  # noqa: RUF009 - it is frozen


def lay_out(wiring: Wiring, strings: Mapping[str, int], profile: Profile) -> list[Channel]:
    """The channels of `wiring`. Raises `FieldError` where it does not fit the battery."""
    for name in wiring.strings:
        if name not in strings:
            raise FieldError("strings", name, f"is not in the cabinet; {suggest(name, strings)}")
    layout = _Layout(wiring, profile, max(strings.values()))
    # With no strings at all, the wiring holds relays for a battery that other equipment measures.
    for name, jars in strings.items() if wiring.strings else ():
        if name not in wiring.strings:
            raise FieldError(f"strings.{name}", None, "is required; add this string's wiring")
        layout.add_string(name, wiring.strings[name], jars)
    if wiring.ambient:
        layout.add_probe("ambient", wiring.ambient, Channel("ambient", Kind.NTC))
    layout.add_ntc_supply()
    return _calibrated(layout.channels, wiring.calibration)


def _calibrated(channels: list[Channel], table: Mapping[str, Calibration]) -> list[Channel]:
    names = [channel.name for channel in channels if channel.kind is not Kind.NTC_SUPPLY]
    for name in table:
        if name not in names:
            raise FieldError("calibration", name, f"no such channel; {suggest(name, names)}")
    return [replace(c, calibration=table[c.name]) if c.name in table else c for c in channels]


class _UsedInput(NamedTuple):
    """An input in use, with the setting that names it, for error messages."""

    field: str
    written: str
    chip: str
    pin: str
    input: Input
    limit_v: float

    def error(self, fix: str) -> FieldError:
        return FieldError(self.field, self.written, fix)

    def fit(self, channel: Channel, peak_v: float, fix: str) -> Channel:
        """`channel` on this input, at the finest range that holds `peak_v`."""
        limit_v = min(self.limit_v, max(self.input.ranges))
        if peak_v > limit_v:
            raise self.error(f"would see {peak_v:.3g} V and can take {limit_v:.3g} V; {fix}")
        range_v = min(v for v in self.input.ranges if v >= peak_v)
        return replace(
            channel, chip=self.chip, input=self.pin, range_v=range_v, limit_v=self.limit_v
        )

    def step(self, channel: Channel) -> float:
        return abs(channel.scale) * channel.range_v / self.input.steps


class _Layout:
    """Owns the channels found so far, which setting uses each pin, and each chip's ground."""

    def __init__(self, wiring: Wiring, profile: Profile, jars: int) -> None:
        self.channels: list[Channel] = []
        self._wiring = wiring
        self._cells = profile.cells
        self._string_v = jars * profile.cells * profile.max_charge_v_per_cell
        self._users: dict[tuple[str, str], tuple[str, bool]] = {}
        self._grounds: dict[str, str] = {}

    def add_string(self, name: str, wired: StringWiring, jars: int) -> None:
        field = f"strings.{name}"
        tapped = 0
        for index, group in enumerate(wired.taps):
            tapped += self._add_taps(f"{field}.taps[{index}]", name, group, tapped + 1)
        if tapped != jars:
            fix = f"has {tapped} inputs, and the string has {jars} jars; give one for each"
            raise FieldError(f"{field}.taps", None, fix)
        if wired.voltage:
            self._add_voltage(f"{field}.voltage.input", name, wired.voltage, jars)
        if wired.current:
            self._add_current(f"{field}.current.input", name, wired.current)
        self._add_probes(f"{field}.probes", name, wired.probes, jars)
        if volts := wired.ripple_voltage:
            channel = Channel(f"{name}.ripple_voltage", Kind.RIPPLE_VOLTAGE, string=name)
            self._add_ripple(f"{field}.ripple_voltage.input", volts.input, channel, volts.mv_per_v)
        if amps := wired.ripple_current:
            channel = Channel(f"{name}.ripple_current", Kind.RIPPLE_CURRENT, string=name)
            self._add_ripple(f"{field}.ripple_current.input", amps.input, channel, amps.mv_per_a)

    def _add_taps(self, field: str, string: str, group: TapGroup, first: int) -> int:
        inputs = self._expand(group.inputs)
        if group.first_jar != first:
            fix = f"must be {first}: groups follow each other up the string from its negative end"
            raise FieldError(f"{field}.first_jar", group.first_jar, fix)
        if len(inputs) > MAX_TAPS:
            fix = f"{len(inputs)} taps on one ground are too many; split them into isolated groups"
            raise FieldError(f"{field}.inputs", None, f"{fix} of at most {MAX_TAPS}, better 4")
        tops_kohm = group.top_kohm * len(inputs) if len(group.top_kohm) == 1 else group.top_kohm
        if len(tops_kohm) != len(inputs):
            fix = f"give one value, or one for each of the {len(inputs)} inputs"
            raise FieldError(f"{field}.top_kohm", group.top_kohm, fix)
        ground = _NEGATIVE if first == 1 else f"the negative of jar {first} of string {string}"
        for jar, (written, top_kohm) in enumerate(zip(inputs, tops_kohm, strict=True), first):
            place = self._claim(f"{field}.inputs", written)
            self._ground(place, ground)
            divider = Divider(top_kohm, group.bottom_kohm)
            tap = Channel(f"{string}.jar{jar}", Kind.TAP, string=string, jar=jar, first_jar=first)
            self._add_divided(place, replace(tap, divider=divider), jar - first + 1)
        return len(inputs)

    def _add_voltage(self, field: str, string: str, wired: StringVoltage, jars: int) -> None:
        place = self._claim(field, wired.input)
        self._ground(place, _NEGATIVE)
        channel = Channel(f"{string}.voltage", Kind.VOLTAGE, string=string)
        if wired.top_kohm and wired.bottom_kohm:
            channel = replace(channel, divider=Divider(wired.top_kohm, wired.bottom_kohm))
        self._add_divided(place, channel, jars)

    def _add_divided(self, place: _UsedInput, channel: Channel, jars: int) -> None:
        if not place.input.grounded:
            raise place.error("measures between two pins; use an input that measures to ground")
        full_v = jars * self._cells * FULL_SCALE_V_PER_CELL
        divider = channel.divider
        fix = "raise top_kohm" if divider else "add a divider: top_kohm and bottom_kohm"
        peak_v = full_v / divider.ratio() if divider else full_v
        channel = place.fit(channel, peak_v, f"{fix}, so that {full_v:g} V can be read")
        if divider:
            channel = replace(channel, scale=divider.ratio(place.input.ranges[channel.range_v]))
        cells = self._cells * (1 if channel.kind is Kind.TAP else jars)
        if (step_v := place.step(channel)) > _COARSEST_V_PER_CELL * cells:
            fix = "check that the divider is in kΩ, or use fewer taps or a finer converter"
            raise place.error(f"would read in steps of {step_v * 1e3:.0f} mV; {fix}")
        self.channels.append(channel)

    def _add_current(self, field: str, string: str, wired: Current) -> None:
        place = self._claim(field, wired.input)
        v_per_a = (wired.shunt_mohm or wired.hall_mv_per_a or 0.0) / 1e3
        swing_v = wired.max_a * v_per_a
        if wired.shunt_mohm:
            self._ground_shunt(place, string, wired)
        if swing_v > wired.zero_v and not place.input.signed:
            fix = "use an input between two pins" + ("" if wired.shunt_mohm else ", or set zero_v")
            raise place.error(f"cannot read below 0 V, so it would miss current one way; {fix}")
        if "-" in place.pin:
            place = place._replace(
                limit_v=place.limit_v / 2
            )  # both pins are biased at half the supply
        scale = (-1 if wired.reversed else 1) / v_per_a
        channel = Channel(
            f"{string}.current", Kind.CURRENT, string=string, scale=scale, zero_v=wired.zero_v
        )
        fix = f"use a less sensitive sensor, so that {wired.max_a:g} A can be read"
        channel = place.fit(channel, wired.zero_v + swing_v, fix)
        if (step_a := place.step(channel)) > wired.max_a / _FEWEST_CURRENT_STEPS:
            fix = "check that the sensor's value is in mΩ or mV/A, or use a finer converter"
            raise place.error(f"would read in steps of {step_a:.3g} A; {fix}")
        self.channels.append(channel)

    def _ground_shunt(self, place: _UsedInput, string: str, wired: Current) -> None:
        if wired.side == "low" or self._string_v <= place.limit_v:
            self._ground(place, _NEGATIVE)
        elif self._wiring.chips[place.chip].isolated:
            self._ground(place, f"the positive of string {string}")
        else:
            raise place.error(
                f"would be at {self._string_v:g} V, past its common-mode limit of "
                f"{place.limit_v:g} V; move the shunt to the negative cable, or isolate the chip"
            )

    def _add_ripple(self, field: str, written: str, channel: Channel, gain_mv: float) -> None:
        place = self._claim(field, written)
        if not self._wiring.chips[place.chip].part.captures_ripple:
            raise place.error("is too slow for ripple; use an ads1115 or an ads1015")
        if channel.kind is Kind.RIPPLE_VOLTAGE:
            self._ground(place, _NEGATIVE)
        # The signal is biased at half the supply. An input between two pins cancels that bias.
        peak_v = place.limit_v if place.input.grounded else place.limit_v / 2
        self.channels.append(place.fit(replace(channel, scale=1e3 / gain_mv), peak_v, ""))

    def _add_probes(self, field: str, string: str, listed: Sequence[str], jars: int) -> None:
        probes = self._expand(listed)
        if probes and len(probes) != jars:
            fix = f'lists {len(probes)} probes for {jars} jars; write "none" for a jar without'
            raise FieldError(field, None, fix)
        for jar, written in enumerate(probes, 1):
            channel = Channel(f"{string}.probe{jar}", Kind.NTC, string=string, jar=jar)
            self.add_probe(field, written, channel)

    def add_probe(self, field: str, written: str, channel: Channel) -> None:
        chip = self._wiring.chips.get(written)
        if written == NO_PROBE:
            return
        if written.startswith("28-"):
            if not _DS18B20.fullmatch(written):
                raise FieldError(field, written, "a DS18B20 is 28- and 12 lower-case hex digits")
            self._use(field, written, (ONE_WIRE, written))
            channel = replace(channel, kind=Kind.THERMOMETER, chip=ONE_WIRE, input=written)
        elif chip and chip.part.role is ChipRole.THERMOMETER:
            self._use(field, written, (written, ""))
            channel = replace(channel, kind=Kind.THERMOMETER, chip=written)
        else:
            channel = self._on_ntc_supply(field, written, channel)
        self.channels.append(channel)

    def add_ntc_supply(self) -> None:
        if ntc := self._wiring.ntc:
            channel = Channel("ntc_supply", Kind.NTC_SUPPLY)
            self.channels.append(self._on_ntc_supply("ntc.supply", ntc.supply, channel))

    def _on_ntc_supply(self, field: str, written: str, channel: Channel) -> Channel:
        place = self._claim(field, written)
        if (ntc := self._wiring.ntc) is None:
            raise place.error('a thermistor needs its supply measured: add ntc = { supply = "…" }')
        chips, source = self._wiring.chips, self._find("ntc.supply", ntc.supply).chip
        if place.chip != source and (chips[place.chip].isolated or chips[source].isolated):
            raise place.error(f"is isolated from {source}, which measures the thermistors' supply")
        if not place.input.grounded:
            raise place.error("measures between two pins; use an input that measures to ground")
        return place.fit(
            channel,
            chips[source].supply_v,
            "an open probe gives the full supply, so use another converter",
        )

    def _expand(self, listed: Sequence[str]) -> list[str]:
        inputs = []
        for written in listed:
            chip = self._wiring.chips.get(written)
            every = chip.part.inputs if chip else {}
            inputs += [f"{written}.{pin}" for pin in every if every[pin].grounded] or [written]
        return inputs

    def _find(self, field: str, written: str) -> _UsedInput:
        name, _, pin = written.partition(".")
        able = {n: chip for n, chip in self._wiring.chips.items() if chip.part.inputs}
        if (chip := able.get(name)) is None:
            fix = suggest(name, able) if able else "add one under chips"
            raise FieldError(field, written, f"{name} is not a converter under chips; {fix}")
        if (found := chip.part.inputs.get(pin)) is None:
            choices = ", ".join(f"{name}.{known}" for known in chip.part.inputs)
            raise FieldError(field, written, f"no such input; choose from {choices}")
        return _UsedInput(field, written, name, pin, found, found.common_mode_v or chip.supply_v)

    def _claim(self, field: str, written: str) -> _UsedInput:
        place = self._find(field, written)
        plus, _, minus = place.pin.partition("-")
        self._use(field, written, (place.chip, plus))
        if minus:
            self._use(field, written, (place.chip, minus), reference=True)
        return place

    def _use(
        self, field: str, written: str, pin: tuple[str, str], *, reference: bool = False
    ) -> None:
        """Take a pin. Only the reference of measurements between two pins can be shared."""
        if (user := self._users.get(pin)) and not (reference and user[1]):
            raise FieldError(field, written, f"is already used by {user[0]}")
        self._users[pin] = field, reference

    def _ground(self, place: _UsedInput, ground: str) -> None:
        if not self._wiring.chips[place.chip].isolated:
            fix = f"give {place.chip} isolated data and power, and set isolated = true"
            if ground != _NEGATIVE:
                raise place.error(f"is grounded at {ground}, which the Pi would short; {fix}")
            if self._string_v > MAX_UNISOLATED_V:
                raise place.error(f"would tie the Pi to a {self._string_v:g} V battery; {fix}")
        if (other := self._grounds.setdefault(place.chip, ground)) != ground:
            fix = f"needs its ground at {ground}, and {place.chip} has it at {other}"
            raise place.error(f"{fix}; use another chip")
