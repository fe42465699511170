"""`jarwatch scan`: find the chips on a bus, and compare them with the site file.

It never writes to a relay.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from typer import echo

from jarwatch.commission.channel_reader import (
    EMULATED_NOTICE,
    choose_cabinet,
    emulate,
)
from jarwatch.errors import BadInputError, CommandError
from jarwatch.terminal import print_columns
from jarwatch_edge.hardware.bus import Bus
from jarwatch_edge.hardware.drivers import open_driver
from jarwatch_edge.hardware.drivers.ds18b20 import DEVICES
from jarwatch_edge.hardware.drivers.tca9548a import Tca9548a
from jarwatch_edge.hardware.fault_messages import cause
from jarwatch_edge.hardware.routing import answers, is_stuck
from jarwatch_edge.wired_board import hardware_of, open_bus
from jarwatch_schemas.site.hardware import Hardware
from jarwatch_schemas.site.hardware.chips import PARTS, ChipRole
from jarwatch_schemas.site.hardware.wiring import ONE_WIRE, Chip
from jarwatch_schemas.site.loader import load_site
from jarwatch_schemas.site.model import CabinetSpec

_ADDRESSES = range(0x08, 0x78)
_MUX = "tca9548a"
_ON_MAIN_BUS = (0, 0)


class BusAddress(NamedTuple):
    route: tuple[int, int]
    """The address and channel of the bus switch that the chip is behind."""
    address: int

    def __str__(self) -> str:
        mux, channel = self.route
        return f"{self.address:#04x}" + (f" behind {mux:#04x}.{channel}" if mux else "")


class ScanRow(NamedTuple):
    where: str
    looks_like: str
    verdict: str
    good: bool


def run_scan(path: Path | None, cabinet: str | None, number: int | None, *, emulated: bool) -> None:
    spec = choose_cabinet(load_site(path), cabinet) if path else None
    if spec is None and (emulated or cabinet):
        raise BadInputError("--emulate and --cabinet need a site file; jarwatch init writes one")
    bus: Bus
    if spec and emulated:
        echo(EMULATED_NOTICE)
        rig, _ = emulate(spec)
        bus, name, serials = rig.bus, "the emulated bus", list(rig.one_wire.probes)
    else:
        if number is None:
            number = hardware_of(spec).bus if spec else 1
        bus = device = open_bus(number)
        name, serials = str(device.path), [probe.name for probe in DEVICES.glob("28-*")]
    try:
        with closing(bus):
            rows = _scan_rows(bus, serials, spec)
    except OSError as error:
        raise CommandError(f"cannot scan {name}: {cause(error)}") from None
    if not rows:
        raise CommandError(f"nothing answers on {name}; check SDA, SCL, ground and the supply")
    print_columns(
        [("address", "looks like", "in the site file" if spec else ""), *[r[:3] for r in rows]]
    )
    if wrong := sum(not row.good for row in rows):
        raise CommandError(f"{wrong} of the chips in the site file did not answer as listed")


def _scan_rows(bus: Bus, serials: list[str], spec: CabinetSpec | None) -> list[ScanRow]:
    hardware, charger, probes = None, None, None
    if spec:
        hardware, charger = hardware_of(spec), spec.settings.charger
        channels = hardware.channels(spec.settings.strings, spec.profile)
        probes = {channel.input: channel.name for channel in channels if channel.chip == ONE_WIRE}
    # A PMBus unit logs a fault when it is asked for another chip's ID.
    skipped = [charger.address] if charger and charger.protocol == "pmbus" else []
    found = find_chips(bus, skipped)
    return [*compare(found, hardware), *compare_probes(serials, probes)]


def find_chips(bus: Bus, skip: Iterable[int] = ()) -> dict[BusAddress, list[str]]:
    """Each chip that answers, with the parts that it may be. Raises `OSError` on a dead bus."""
    skipped = set(skip)
    muxes = [address for address in PARTS[_MUX].addresses if _is_mux(bus, address)]
    main = [address for address in _ADDRESSES if answers(bus, address)]
    found = {BusAddress(_ON_MAIN_BUS, at): [] if at in skipped else _parts(bus, at) for at in main}
    found |= {BusAddress(_ON_MAIN_BUS, address): [_MUX] for address in muxes}
    for address in muxes:
        mux = Tca9548a(bus, address)
        try:
            for channel in range(len(PARTS[_MUX].pins)):
                mux.connect(channel)
                behind = [at for at in _ADDRESSES if at not in main and answers(bus, at)]
                found |= {BusAddress((address, channel), at): _parts(bus, at) for at in behind}
        finally:
            with suppress(OSError):
                mux.connect(None)
    return found


def _is_mux(bus: Bus, address: int) -> bool:
    """Whether this is a bus switch. If so, its channels are left off, to isolate the main bus."""
    if not answers(bus, address):
        return False
    try:
        for channel in (0, None):
            Tca9548a(bus, address).connect(channel)
    except OSError as error:
        if is_stuck(error):
            raise
        return False
    return True


def _parts(bus: Bus, address: int) -> list[str]:
    """The part that the chip's ID register names, or else the parts without an ID that fit."""
    possible = []
    for name, part in PARTS.items():
        if address not in part.addresses or part.role is ChipRole.MUX:
            continue
        with suppress(OSError):  # Another kind of chip may reject this read.
            driver = open_driver(Chip(type=name, address=address), bus)
            match None if part.role is ChipRole.EXPANDER else driver.identify():
                case True:
                    return [name]
                case None:
                    possible.append(name)
    return possible


def compare(found: dict[BusAddress, list[str]], hardware: Hardware | None) -> Iterator[ScanRow]:
    chips, expected = hardware.chips if hardware else {}, {}
    for name, chip in chips.items():
        mux = (chips[chip.route[0]].address, chip.route[1]) if chip.route else _ON_MAIN_BUS
        expected[BusAddress(mux, chip.address)] = name, chip.type
    for place in sorted(found.keys() | expected.keys()):
        parts = found.get(place)
        looks_like = "nothing" if parts is None else " or ".join(parts) or "another chip"
        if place not in expected:
            yield ScanRow(str(place), looks_like, "not listed" if hardware else "", True)
            continue
        name, part = expected[place]
        if parts is None:
            yield ScanRow(str(place), looks_like, f"{name}: MISSING", False)
        elif part in parts:
            yield ScanRow(str(place), looks_like, name, True)
        else:
            yield ScanRow(str(place), looks_like, f"{name}: NOT the {part} that is listed", False)


def compare_probes(found: Iterable[str], expected: dict[str, str] | None) -> Iterator[ScanRow]:
    """`expected` gives each DS18B20's channel, by its serial."""
    serials = set(found)
    for serial in sorted(serials | set(expected or ())):
        name = "" if expected is None else expected.get(serial, "not listed")
        if serial in serials:
            yield ScanRow(serial, "ds18b20", name, True)
        else:
            yield ScanRow(serial, "nothing", f"{name}: MISSING", False)
