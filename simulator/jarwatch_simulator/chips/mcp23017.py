"""MCP23017, in its power-on register map. Each byte acts as it arrives, so glitches show."""

from jarwatch_simulator.chips.pins import Port

_IODIR, _IPOL, _GPPU, _GPIO, _OLAT, _END = 0x00, 0x02, 0x0C, 0x12, 0x14, 0x16


def _place(pin: str) -> tuple[int, int]:
    return "AB".index(pin[0]), 1 << int(pin[1])


class Mcp23017(Port):
    def __init__(self) -> None:
        super().__init__()
        self.shorted: dict[str, bool] = {}
        """Pins that are held at a level, whatever drives them."""
        self.reset(0.0)

    def reset(self, now_s: float) -> None:
        self.registers = bytearray(b"\xff\xff".ljust(_END, b"\0"))
        self._pointer = 0
        self._update_coils()

    def driven(self, pin: str) -> bool | None:
        port, bit = _place(pin)
        if self.registers[_IODIR + port] & bit:
            return None
        return self.shorted.get(pin, bool(self.registers[_OLAT + port] & bit))

    def write(self, data: bytes, now_s: float) -> None:
        if data:
            self._pointer = data[0] % _END
        for byte in data[1:]:
            to_latch = self._pointer in (_GPIO, _GPIO + 1)
            self.registers[self._pointer + (_OLAT - _GPIO if to_latch else 0)] = byte
            self._pointer = (self._pointer + 1) % _END
            self._update_coils()

    def read(self, length: int, now_s: float) -> bytes:
        self._sample_pins()
        data = (self.registers * (2 + length // _END))[self._pointer : self._pointer + length]
        self._pointer = (self._pointer + length) % _END
        return bytes(data)

    def _sample_pins(self) -> None:
        registers = self.registers
        inputs = registers[_IODIR : _IODIR + 2]
        levels = [
            inputs[port] & registers[_GPPU + port] | ~inputs[port] & registers[_OLAT + port]
            for port in (0, 1)
        ]
        outside = {pin: level() for pin, level in self.contacts.items() if self.driven(pin) is None}
        for pin, high in (outside | self.shorted).items():
            port, bit = _place(pin)
            levels[port] = levels[port] | bit if high else levels[port] & ~bit
        for port in (0, 1):
            registers[_GPIO + port] = levels[port] ^ registers[_IPOL + port] & inputs[port]
