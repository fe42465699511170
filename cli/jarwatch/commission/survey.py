"""Find what answers on a bus, and hold it against the site file. No relay is written to."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from jarwatch_edge.hardware.bus import Bus
from jarwatch_edge.hardware.drivers import open_driver
from jarwatch_edge.hardware.drivers.tca9548a import Tca9548a
from jarwatch_edge.hardware.routing import answers, is_stuck
from jarwatch_schemas.site.hardware import Hardware
from jarwatch_schemas.site.parts import PARTS, Role
from jarwatch_schemas.site.wiring import Chip

_ADDRESSES = range(0x08, 0x78)
_MUX = "tca9548a"
_ON_MAIN_BUS = (0, 0)


class Place(NamedTuple):
    route: tuple[int, int]
    """A bus switch's address and channel."""
    address: int

    def __str__(self) -> str:
        mux, channel = self.route
        return f"{self.address:#04x}" + (f" behind {mux:#04x}.{channel}" if mux else "")


class Row(NamedTuple):
    where: str
    looks_like: str
    verdict: str
    good: bool


def survey(bus: Bus, leave_alone: Iterable[int] = ()) -> dict[Place, list[str]]:
    """Each chip that answers, with the parts that it may be. Raises `OSError` on a dead bus."""
    spared = set(leave_alone)
    muxes = [address for address in PARTS[_MUX].addresses if _is_mux(bus, address)]
    main = [address for address in _ADDRESSES if answers(bus, address)]
    found = {Place(_ON_MAIN_BUS, at): [] if at in spared else _parts(bus, at) for at in main}
    found |= {Place(_ON_MAIN_BUS, address): [_MUX] for address in muxes}
    for address in muxes:
        mux = Tca9548a(bus, address)
        try:
            for channel in range(len(PARTS[_MUX].pins)):
                mux.connect(channel)
                behind = [at for at in _ADDRESSES if at not in main and answers(bus, at)]
                found |= {Place((address, channel), at): _parts(bus, at) for at in behind}
        finally:
            with suppress(OSError):
                mux.connect(None)
    return found


def _is_mux(bus: Bus, address: int) -> bool:
    """Leaves a switch with every channel off, so that the main bus can be seen alone."""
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
    """The part whose ID it shows, or else those without an ID that could be at this address."""
    possible = []
    for name, part in PARTS.items():
        if address not in part.addresses or part.role is Role.MUX:
            continue
        with suppress(OSError):  # another kind of chip may refuse the question
            driver = open_driver(Chip(type=name, address=address), bus)
            match None if part.role is Role.EXPANDER else driver.identify():
                case True:
                    return [name]
                case None:
                    possible.append(name)
    return possible


def compare(found: dict[Place, list[str]], hardware: Hardware | None) -> Iterator[Row]:
    chips, expected = hardware.chips if hardware else {}, {}
    for name, chip in chips.items():
        mux = (chips[chip.route[0]].address, chip.route[1]) if chip.route else _ON_MAIN_BUS
        expected[Place(mux, chip.address)] = name, chip.type
    for place in sorted(found.keys() | expected.keys()):
        parts = found.get(place)
        looks_like = "nothing" if parts is None else " or ".join(parts) or "another chip"
        if place not in expected:
            yield Row(str(place), looks_like, "not listed" if hardware else "", True)
            continue
        name, part = expected[place]
        if parts is None:
            yield Row(str(place), looks_like, f"{name}: MISSING", False)
        elif part in parts:
            yield Row(str(place), looks_like, name, True)
        else:
            yield Row(str(place), looks_like, f"{name}: NOT the {part} that is listed", False)


def compare_probes(found: Iterable[str], expected: dict[str, str] | None) -> Iterator[Row]:
    """`expected` gives each DS18B20's channel, by its serial."""
    serials = set(found)
    for serial in sorted(serials | set(expected or ())):
        name = "" if expected is None else expected.get(serial, "not listed")
        if serial in serials:
            yield Row(serial, "ds18b20", name, True)
        else:
            yield Row(serial, "nothing", f"{name}: MISSING", False)
