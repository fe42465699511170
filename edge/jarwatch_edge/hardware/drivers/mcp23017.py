"""MCP23017: sixteen digital pins (Microchip DS20001952).

It holds its outputs while the Pi restarts, so a register is written only if it is wrong. Pins that
the site file does not list are left as they are.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from jarwatch_edge.hardware.bus import Bus
from jarwatch_edge.hardware.drivers.base import ChipError
from jarwatch_schemas.site.hardware.chips import PARTS

_IODIR, _IPOL, _GPPU, _GPIO, _OLAT = 0x00, 0x02, 0x0C, 0x12, 0x14
_BITS = {pin: 1 << bit for bit, pin in enumerate(PARTS["mcp23017"].pins)}


class _Registers(NamedTuple):
    """Port A is the low byte of each."""

    inputs: int
    inverted: int
    pulled_up: int
    levels: int
    latch: int


class Mcp23017:
    def __init__(self, bus: Bus, address: int) -> None:
        self._bus = bus
        self._address = address

    def read(self, pin: str) -> bool:
        """The level of an input, which is pulled up."""
        bit, now = _BITS[pin], self._registers()
        if not bit & now.inputs & now.pulled_up:
            self._write(_GPPU, now.pulled_up | bit)
            if not bit & now.inputs:
                self._write(_IODIR, now.inputs | bit)
            now = self._registers()
            if not bit & now.inputs & now.pulled_up:
                raise ChipError("it does not keep its settings")
        return bool((now.levels ^ now.inverted) & bit)

    def write(self, levels: Mapping[str, bool]) -> None:
        ours = sum(_BITS[pin] for pin in levels)
        high = sum(_BITS[pin] for pin, level in levels.items() if level)
        now = self._registers()
        if now.latch & ours != high or now.inputs & ours:
            # The output latch first: a reset leaves it low, which energises an active-low relay.
            self._write(_OLAT, now.latch & ~ours | high)
            now = self._registers()
            if now.inputs & ours and now.latch & ours == high:
                self._write(_IODIR, now.inputs & ~ours)
                now = self._registers()
        if wrong := (now.inputs | (now.levels ^ high)) & ours:
            pins = ", ".join(pin for pin in levels if _BITS[pin] & wrong)
            raise ChipError(
                f"pin {pins} does not follow its output register; check for a short circuit"
            )

    def held(self, pins: Collection[str]) -> dict[str, bool]:
        now = self._registers()
        return {pin: bool(now.latch & _BITS[pin]) for pin in pins if not now.inputs & _BITS[pin]}

    def _registers(self) -> _Registers:
        """All in one transfer, so that a reset cannot come between two of them."""
        data = self._bus.write_read(self._address, bytes((_IODIR,)), _OLAT + 2)
        return _Registers(
            *[data[at] | data[at + 1] << 8 for at in (_IODIR, _IPOL, _GPPU, _GPIO, _OLAT)]
        )

    def _write(self, register: int, word: int) -> None:
        self._bus.write(self._address, bytes((register, word & 0xFF, word >> 8)))
