"""Build a cabinet's source and relays from its `hardware` table, on a real or an emulated bus."""

from typing import Protocol

from jarwatch_edge.board import Board
from jarwatch_edge.hardware.bus import Bus, LinuxBus
from jarwatch_edge.hardware.drivers import open_driver
from jarwatch_edge.hardware.drivers.gpio import Gpio
from jarwatch_edge.hardware.relays import Pins, RelayPins
from jarwatch_edge.hardware.routing import Router
from jarwatch_edge.ports import Relays
from jarwatch_edge.sources.i2c.source import I2cSource, Thermometers
from jarwatch_edge.switched_bank.relay_sequencer import RelaySequencer
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.hardware import Hardware
from jarwatch_schemas.site.hardware.chips import ChipRole
from jarwatch_schemas.site.hardware.wiring import GPIO
from jarwatch_schemas.site.model import CabinetSpec


class Header(Pins, Protocol):
    """The Pi's own GPIO pins. Two threads may use it at once, if they use different pins."""

    def close(self) -> None: ...


def hardware_of(spec: CabinetSpec) -> Hardware:
    if spec.settings.hardware is None:
        raise SiteError(
            f"cabinet {spec.name} has no wiring; add [cabinets.{spec.name}.hardware] "
            "to the site file, as jarwatch init does"
        )
    return spec.settings.hardware


def open_bus(number: int) -> LinuxBus:
    """Open an I²C bus of this Pi, and lock other jarwatch processes out of it."""
    bus = LinuxBus(number)
    if not bus.claim():
        raise SiteError(
            f"another jarwatch is scanning {bus.path}; stop it first "
            "(systemctl stop jarwatch-edge@CABINET), or give each cabinet a bus of its own"
        )
    return bus


def open_board(spec: CabinetSpec) -> "WiredBoard":
    """Open this Pi's hardware. It succeeds even if no chip answers, and moves no relay."""
    hardware = hardware_of(spec)
    # Relays on the header alone never use the bus, so it stays free for another cabinet.
    return WiredBoard(spec, open_bus(hardware.bus) if hardware.chips else LinuxBus(hardware.bus))


class WiredBoard(Board):
    """Owns the drivers that the I²C source and the relays share.

    Unless others are given, it uses this computer's GPIO header and 1-Wire bus.
    """

    def __init__(
        self,
        spec: CabinetSpec,
        bus: Bus,
        *,
        header: Header | None = None,
        thermometers: Thermometers | None = None,
    ) -> None:
        hardware = hardware_of(spec)
        router = Router(bus, hardware.chips)
        # Chips behind one channel of a bus switch are read together, so that it switches seldom.
        ordered = sorted(hardware.chips.items(), key=lambda item: item[1].behind or "")
        drivers = {name: open_driver(chip, router.reach(chip)) for name, chip in ordered}
        ports = {
            name: drivers[name] for name, chip in ordered if chip.part.role is ChipRole.EXPANDER
        }
        if header is None and any(map(_is_gpio, hardware.pins.values())):
            header = Gpio(hardware.gpio_chip if "gpio_chip" in hardware.model_fields_set else None)
        ports |= {GPIO: header} if header else {}
        bank = RelaySequencer(spec.bank, hardware, ports, bus.wait) if spec.bank else None
        self.sensors = I2cSource(
            spec,
            hardware,
            router,
            drivers,
            ports,
            thermometers=thermometers,
            read_bank=bank.outputs if bank else None,
        )
        relays = _WiredRelays(hardware, RelayPins(hardware, ports), bank, header)
        super().__init__([self.sensors], relays)


class _WiredRelays:
    """Implements `RelayPort`, and owns the GPIO header.

    If every output is on the header, they have a thread of their own, and no sensor can delay
    them. If any output is on an I²C expander, all use the bus's thread, because the bus carries
    one transfer at a time. An order then waits for the scan in progress, and no relay moves while
    the bus hangs. A switched bank always uses that thread, because each scan reads its relays back.
    """

    def __init__(
        self,
        hardware: Hardware,
        pins: RelayPins,
        bank: RelaySequencer | None,
        header: Header | None,
    ) -> None:
        outputs = [switch.pin for switch in hardware.outputs.values()]
        outputs += [hardware.heartbeat] if hardware.heartbeat else []
        on_header = bank is None and all(map(_is_gpio, outputs))
        self.thread = "relays" if on_header else I2cSource.thread
        self._pins = pins
        self._bank = bank
        self._header = header

    def drive(self, relays: Relays) -> None:
        if self._bank and relays.bank is not None:
            self._bank.drive(relays.bank, shed=relays.disconnect)
        self._pins.drive(relays)

    def held(self) -> Relays | None:
        return self._pins.held()

    def close(self) -> None:
        if self._header is not None:
            self._header.close()


def _is_gpio(pin: str) -> bool:
    return pin.startswith(f"{GPIO}.")
