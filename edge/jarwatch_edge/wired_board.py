"""A cabinet's hardware as the site file wires it, on a real bus or an emulated one."""

from contextlib import suppress
from typing import NamedTuple, Protocol

from jarwatch_edge.hardware.bus import Bus, LinuxBus
from jarwatch_edge.hardware.drivers import open_driver
from jarwatch_edge.hardware.drivers.base import ChipError
from jarwatch_edge.hardware.drivers.ds18b20 import Ds18b20s
from jarwatch_edge.hardware.drivers.gpio import Gpio
from jarwatch_edge.hardware.fault_messages import summarise
from jarwatch_edge.hardware.relays import Pins, Switches
from jarwatch_edge.hardware.routing import Router, is_stuck
from jarwatch_edge.ports import Relays, Scan
from jarwatch_edge.sources.i2c.conversion import calibrated, jar_voltages_v, uncalibrated
from jarwatch_edge.sources.i2c.ripple import RippleMeter
from jarwatch_edge.sources.i2c.scanner import Samples, Scanner
from jarwatch_edge.switched_bank.relay_sequencer import RelaySequencer
from jarwatch_schemas.messages import Outputs, Ripple, StringFrame
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.hardware import Hardware
from jarwatch_schemas.site.hardware.channels import RIPPLE, Channel, Kind
from jarwatch_schemas.site.hardware.chips import Role
from jarwatch_schemas.site.hardware.wiring import GPIO, ONE_WIRE
from jarwatch_schemas.site.model import CabinetSpec

_LEAST_SUPPLY_V = 1.5


class Header(Pins, Protocol):
    """The Pi's own pins."""

    def close(self) -> None: ...


class Thermometers(Protocol):
    """The probes on the 1-Wire bus."""

    def read_c(self, serial: str) -> float | None:
        """The latest temperature, or None before the first. Never blocks. Raises `OSError`."""

    def close(self) -> None: ...


class Measurement(NamedTuple):
    """One scan in full, for commissioning."""

    samples: Samples
    values: dict[str, float | None]
    """By channel, before calibration. A tap is measured from its group's ground."""
    mains: bool | None
    failures: dict[str, OSError]
    """By chip."""


def hardware_of(spec: CabinetSpec) -> Hardware:
    if spec.settings.hardware is None:
        raise SiteError(
            f"cabinet {spec.name} has no wiring; add [cabinets.{spec.name}.hardware] "
            "to the site file, as jarwatch init does"
        )
    return spec.settings.hardware


def open_bus(number: int) -> LinuxBus:
    """A bus of this Pi, for this process alone."""
    bus = LinuxBus(number)
    if not bus.claim():
        raise SiteError(
            f"another jarwatch is scanning {bus.path}; stop it first "
            "(systemctl stop jarwatch-edge@CABINET), or give each cabinet a bus of its own"
        )
    return bus


def open_board(spec: CabinetSpec) -> "WiredBoard":
    """The board of this Pi. It starts even if no chip answers, and moves nothing until driven."""
    return WiredBoard(spec, open_bus(hardware_of(spec).bus))


class WiredBoard:
    """Implements `ports.Board`. Unless given others, it uses this host's header and 1-Wire bus."""

    def __init__(
        self,
        spec: CabinetSpec,
        bus: Bus,
        *,
        header: Header | None = None,
        thermometers: Thermometers | None = None,
    ) -> None:
        self._hardware = hardware = hardware_of(spec)
        self.bus = bus
        self._router = Router(bus, hardware.chips)
        self._failures: dict[str, OSError] = {}
        self.channels = hardware.channels(spec.settings.strings, spec.profile)
        self._steady = [channel for channel in self.channels if channel.kind not in RIPPLE]
        self._one_wire = [channel for channel in self._steady if channel.chip == ONE_WIRE]
        self._strings = {
            name: _StringChannels(name, jars, self._steady)
            for name, jars in spec.settings.strings.items()
        }

        # Neighbours on a switch's channel are served together, to switch as seldom as possible.
        ordered = sorted(hardware.chips.items(), key=lambda item: item[1].behind or "")
        drivers = {name: open_driver(chip, self._router.reach(chip)) for name, chip in ordered}
        scanned = [channel for channel in self._steady if channel.chip != ONE_WIRE]
        in_use = {channel.chip for channel in scanned}
        converters = {name: driver for name, driver in drivers.items() if name in in_use}
        self._scanner = Scanner(scanned, converters, spec.profile.cells)

        ports = {name: drivers[name] for name, chip in ordered if chip.part.role is Role.EXPANDER}
        if header is None and any(pin.startswith(f"{GPIO}.") for pin in hardware.pins.values()):
            header = Gpio(hardware.gpio_chip)
        self._header = header
        ports |= {GPIO: header} if header else {}
        self._switches = Switches(hardware, ports)
        self._switchgear = spec.bank and RelaySequencer(spec.bank, hardware, ports, bus.wait)

        if thermometers is None and self._one_wire:
            thermometers = Ds18b20s([channel.input for channel in self._one_wire])
        self._thermometers = thermometers

        self._ripple: RippleMeter | None = None
        if fast := [channel for channel in self.channels if channel.kind in RIPPLE]:
            self._ripple = RippleMeter(fast, drivers, bus, hardware.ripple_every_s)

    def scan(self) -> Scan:
        scan = self.report(self.measure())
        if self._switchgear and not self._stuck():
            return scan._replace(outputs=Outputs(bank=self._switchgear.outputs()))
        return scan

    def measure(self) -> Measurement:
        failures = self._failures = dict[str, OSError]()
        samples = self._scanner.sample(failures)
        on_header = self._hardware.mains and self._hardware.mains.pin.startswith(f"{GPIO}.")
        # Last, so that it is the freshest: mains must never be older than the voltages.
        mains = self._switches.mains(failures) if on_header or not self._stuck() else None
        self._release()
        self._read_one_wire(samples, failures)
        ntc, supply_v = self._hardware.ntc, self._ntc_supply_v(samples, failures)
        values = {c.name: uncalibrated(c, samples.get(c.name), ntc, supply_v) for c in self._steady}
        if self._ripple:
            failures = self._ripple.failures | failures
        return Measurement(samples, values, mains, failures)

    def report(self, measured: Measurement) -> Scan:
        values = {c.name: calibrated(c, measured.values[c.name]) for c in self._steady}
        strings = [
            string.frame(values, self._ripple.ripple(name) if self._ripple else None)
            for name, string in self._strings.items()
        ]
        faults = {}
        if measured.failures:
            faults["bus_fault"] = summarise(measured.failures, self._hardware.chips)
        return Scan(strings, _rounded(values.get("ambient"), 1), measured.mains, faults)

    def drive(self, relays: Relays) -> None:
        if self._switchgear and relays.bank is not None:
            self._switchgear.drive(relays.bank, shed=relays.disconnect)
        self._switches.drive(relays)

    def held(self) -> Relays | None:
        return self._switches.held()

    def idle(self, budget_s: float) -> None:
        if self._ripple and not self._stuck():
            self._ripple.capture(budget_s, self._failures)

    def close(self) -> None:
        for resource in (self._thermometers, self._header, self.bus):
            if resource is not None:
                resource.close()

    def _stuck(self) -> bool:
        return any(map(is_stuck, self._failures.values()))

    def _release(self) -> None:
        """Leave no channel connected, so that a fault on one cannot hold up the relays."""
        if not self._stuck():
            with suppress(OSError):  # the next scan finds the same, and names the chip
                self._router.release()

    def _read_one_wire(self, samples: Samples, failures: dict[str, OSError]) -> None:
        if self._thermometers is None:
            return
        for channel in self._one_wire:
            try:
                samples[channel.name] = self._thermometers.read_c(channel.input)
            except OSError as error:
                failures[channel.input] = error

    def _ntc_supply_v(self, samples: Samples, failures: dict[str, OSError]) -> float | None:
        supply_v = samples.get("ntc_supply")
        if supply_v is not None and supply_v < _LEAST_SUPPLY_V:
            failures["ntc_supply"] = ChipError(f"the thermistors' supply reads {supply_v:.2f} V")
            return None
        return supply_v


class _StringChannels:
    """Which channels make up one string's frame."""

    def __init__(self, name: str, jars: int, channels: list[Channel]) -> None:
        self._name = name
        self._taps = [c for c in channels if c.string == name and c.kind is Kind.TAP]
        self._probes = [f"{name}.probe{jar}" for jar in range(1, jars + 1)]

    def frame(self, values: dict[str, float | None], ripple: Ripple | None) -> StringFrame:
        return StringFrame(
            id=self._name,
            current_a=_rounded(values.get(f"{self._name}.current"), 3),
            voltage_v=_rounded(values.get(f"{self._name}.voltage"), 3),
            jar_v=[_rounded(jar_v, 3) for jar_v in jar_voltages_v(self._taps, values)],
            jar_c=[_rounded(values.get(probe), 1) for probe in self._probes],
            ripple=ripple,
        )


def _rounded(value: float | None, digits: int) -> float | None:
    # Adding zero turns −0.0 into 0.0.
    return None if value is None else round(value, digits) + 0.0
