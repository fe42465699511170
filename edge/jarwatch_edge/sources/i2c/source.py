"""Read the sensors that a cabinet's `hardware` table lists, and convert them to samples."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

from jarwatch_edge.hardware.drivers.base import ChipError
from jarwatch_edge.hardware.drivers.ds18b20 import Ds18b20s
from jarwatch_edge.hardware.fault_messages import summarise
from jarwatch_edge.hardware.relays import Pins
from jarwatch_edge.hardware.routing import Router, is_stuck
from jarwatch_edge.ports import Scan
from jarwatch_edge.sources.base import Capability, Point, PointKind, Readout, Sample
from jarwatch_edge.sources.i2c.conversion import calibrated, jar_voltages_v, uncalibrated
from jarwatch_edge.sources.i2c.ripple import RippleMeter
from jarwatch_edge.sources.i2c.scanner import RawValues, Scanner
from jarwatch_edge.sources.merge import Contribution, merge
from jarwatch_schemas.messages import BankOutputs, Outputs
from jarwatch_schemas.site.hardware import Hardware
from jarwatch_schemas.site.hardware.channels import RIPPLE, Channel, Kind
from jarwatch_schemas.site.hardware.wiring import GPIO, ONE_WIRE
from jarwatch_schemas.site.model import CabinetSpec

_MIN_SUPPLY_V = 1.5
_TEMPERATURES = (Kind.NTC, Kind.THERMOMETER)
_ELECTRICAL_DIGITS, _TEMPERATURE_DIGITS = 3, 1
_MAINS = Point(PointKind.MAINS)


class Thermometers(Protocol):
    """The probes on the 1-Wire bus. No method blocks."""

    max_age_s: float

    def read_c(self, serial: str) -> float | None:
        """The latest temperature, or None before the first. Raises `OSError`."""

    def age_s(self, serial: str) -> float:
        """How long ago the latest temperature was measured."""

    def close(self) -> None: ...


class Measurement(NamedTuple):
    """One scan with its raw values, which commissioning needs."""

    raw: RawValues
    values: dict[str, float | None]
    """By channel, before calibration. A tap is measured from its group's ground."""
    mains: bool | None
    failures: dict[str, OSError]
    """By chip."""


class I2cSource:
    """Implements `Source`. Owns the bus, the converters, the 1-Wire probes and the mains input.

    `drivers` and `ports` are by chip name. `read_bank` reads a switched bank's relay positions.
    """

    name = "The I²C bus"
    fault_code = "bus_fault"
    thread = "i2c"
    timeout_s = 3.0
    paces_frames = True

    def __init__(
        self,
        spec: CabinetSpec,
        hardware: Hardware,
        router: Router,
        drivers: Mapping[str, Any],
        ports: Mapping[str, Pins],
        *,
        thermometers: Thermometers | None = None,
        read_bank: Callable[[], BankOutputs] | None = None,
    ) -> None:
        self.bus = router.bus
        self.channels = hardware.channels(spec.settings.strings, spec.profile)
        self.strings = spec.settings.strings
        self._hardware = hardware
        self._router = router
        self._ports = ports
        self._read_bank = read_bank
        self._failures: dict[str, OSError] = {}
        self._dc = [channel for channel in self.channels if channel.kind not in RIPPLE]
        self._taps = [channel for channel in self._dc if channel.kind is Kind.TAP]
        self._one_wire = [channel for channel in self._dc if channel.chip == ONE_WIRE]

        scanned = [channel for channel in self._dc if channel.chip != ONE_WIRE]
        in_use = {channel.chip for channel in scanned}
        converters = {name: driver for name, driver in drivers.items() if name in in_use}
        self._scanner = Scanner(scanned, converters, spec.profile.cells)

        if thermometers is None and self._one_wire:
            thermometers = Ds18b20s([channel.input for channel in self._one_wire])
        self._thermometers = thermometers

        self._ripple: RippleMeter | None = None
        if ac := [channel for channel in self.channels if channel.kind in RIPPLE]:
            self._ripple = RippleMeter(ac, drivers, self.bus, hardware.ripple_every_s)

        self._reported = [(c, _point(c)) for c in self._dc if c.kind is not Kind.NTC_SUPPLY]
        points = {point: self._capability(channel) for channel, point in self._reported}
        if hardware.mains:
            points[_MAINS] = Capability(step=1.0)
        self.points: Mapping[Point, Capability] = points | (
            self._ripple.points if self._ripple else {}
        )

    def read(self) -> Readout:
        readout = self._readout(self.measure())
        if self._read_bank and not self._stuck():
            return readout._replace(outputs=Outputs(bank=self._read_bank()))
        return readout

    def idle(self, budget_s: float) -> None:
        if self._ripple and not self._stuck():
            self._ripple.capture(budget_s, self._failures)

    def close(self) -> None:
        if self._thermometers is not None:
            self._thermometers.close()
        self.bus.close()

    def measure(self) -> Measurement:
        """Scan every channel, and keep the values before calibration."""
        failures = self._failures = dict[str, OSError]()
        raw = self._scanner.scan(failures)
        # Mains is read last, because it must never be older than the voltages.
        mains = self._read_mains(failures)
        self._disconnect_branches()
        self._read_one_wire(raw, failures)
        ntc, supply_v = self._hardware.ntc, self._ntc_supply_v(raw, failures)
        values = {c.name: uncalibrated(c, raw.get(c.name), ntc, supply_v) for c in self._dc}
        if self._ripple:
            failures = self._ripple.failures | failures
        return Measurement(raw, values, mains, failures)

    def as_scan(self, measured: Measurement) -> Scan:
        """What a frame would hold for `measured`, if this were the cabinet's only source."""
        return merge(self.strings, [Contribution(self, self._readout(measured))])

    def _readout(self, measured: Measurement) -> Readout:
        values = {c.name: calibrated(c, measured.values[c.name]) for c in self._dc}
        values |= jar_voltages_v(self._taps, values)
        samples = self._ripple.samples() if self._ripple else {}
        for channel, point in self._reported:
            if (value := values[channel.name]) is not None:
                # Adding zero turns −0.0 into 0.0.
                samples[point] = Sample(round(value, _digits(channel)) + 0.0, self._age_s(channel))
        if measured.mains is not None:
            samples[_MAINS] = Sample(measured.mains)
        failures = measured.failures
        return Readout(samples, summarise(failures, self._hardware.chips) if failures else None)

    def _capability(self, channel: Channel) -> Capability:
        step = 10.0 ** -_digits(channel)
        if channel.chip == ONE_WIRE and self._thermometers:
            return Capability(step, self._thermometers.max_age_s)
        if channel.kind in _TEMPERATURES:
            return Capability(step)
        codes = self._hardware.chips[channel.chip].part.inputs[channel.input].steps
        return Capability(max(step, abs(channel.scale) * channel.range_v / codes))

    def _age_s(self, channel: Channel) -> float:
        if channel.chip == ONE_WIRE and self._thermometers:
            return self._thermometers.age_s(channel.input)
        return 0.0

    def _stuck(self) -> bool:
        return any(map(is_stuck, self._failures.values()))

    def _read_mains(self, failures: dict[str, OSError]) -> bool | None:
        if (switch := self._hardware.mains) is None:
            return None
        port, _, pin = switch.pin.partition(".")
        if port != GPIO and self._stuck():
            return None
        try:
            return self._ports[port].read(pin) == (switch.active == "high")
        except OSError as error:
            failures.setdefault(port, error)
            return None

    def _disconnect_branches(self) -> None:
        """Open every bus switch, so that a fault behind one cannot block the relays' chip."""
        if not self._stuck():
            with suppress(OSError):  # The next scan gets the same error, and names the chip.
                self._router.release()

    def _read_one_wire(self, raw: RawValues, failures: dict[str, OSError]) -> None:
        if self._thermometers is None:
            return
        for channel in self._one_wire:
            try:
                raw[channel.name] = self._thermometers.read_c(channel.input)
            except OSError as error:
                failures[channel.input] = error

    def _ntc_supply_v(self, raw: RawValues, failures: dict[str, OSError]) -> float | None:
        supply_v = raw.get("ntc_supply")
        if supply_v is not None and supply_v < _MIN_SUPPLY_V:
            failures["ntc_supply"] = ChipError(f"the thermistors' supply reads {supply_v:.2f} V")
            return None
        return supply_v


def _point(channel: Channel) -> Point:
    """The point that a channel measures. For a tap, that is the voltage of the jar below it."""
    match channel.kind:
        case Kind.TAP:
            return Point(PointKind.JAR_V, channel.string, channel.jar)
        case Kind.VOLTAGE:
            return Point(PointKind.VOLTAGE_V, channel.string)
        case Kind.CURRENT:
            return Point(PointKind.CURRENT_A, channel.string)
    if channel.string is None:
        return Point(PointKind.AMBIENT_C)
    return Point(PointKind.JAR_C, channel.string, channel.jar)


def _digits(channel: Channel) -> int:
    return _TEMPERATURE_DIGITS if channel.kind in _TEMPERATURES else _ELECTRICAL_DIGITS
