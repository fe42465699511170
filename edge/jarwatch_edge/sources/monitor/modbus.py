"""Fetch a monitor's values over Modbus TCP or RTU, with functions 3 and 4 only."""

import math
import struct
from typing import NamedTuple

from jarwatch_edge.hardware.modbus import ExceptionReplyError, ModbusClient, SerialPort, TcpPort
from jarwatch_edge.sources.monitor.layout import Fetched, Layout, Place, RegisterAddress

_FORMATS = {"uint16": ">H", "int16": ">h", "uint32": ">I", "int32": ">i", "float32": ">f"}
_UNIT_NOT_REACHED = (0x0A, 0x0B)
"""The exceptions with which a gateway says that the unit behind it does not answer."""


class _Request(NamedTuple):
    first: RegisterAddress
    length: int
    offsets: dict[Place, int]
    """Where in the reply each value begins."""


class ModbusReader:
    """Implements `Reader`. Owns the connection, and the list of requests."""

    def __init__(self, layout: Layout) -> None:
        settings = layout.settings
        port = (
            SerialPort(settings.device, settings.baud, settings.parity, settings.stop_bits)
            if settings.device
            else TcpPort(str(settings.host), settings.port or 502, settings.rtu_over_tcp)
        )
        self._client = ModbusClient(port, settings.timeout_s, settings.gap_s)
        self._values = layout.values
        self._low_first = (settings.word_order or layout.map.word_order) == "low_first"
        self._requests = _plan(layout)
        self.place = self._client.place

    def fetch(self) -> Fetched:
        raw: dict[Place, float] = {}
        problems: list[str] = []
        silent_units: set[int] = set()
        for (unit, table, address), length, offsets in self._requests:
            if unit in silent_units:
                continue  # Each further request would cost another timeout.
            try:
                words = self._client.read(unit, table, address, length)
            except ExceptionReplyError as error:
                if error.code in _UNIT_NOT_REACHED:
                    silent_units.add(unit)
                    problems.append(f"unit {unit} does not answer its gateway")
                else:
                    request = f"{table} registers {address} to {address + length - 1}"
                    problems.append(f"unit {unit} refuses {request} (exception {error.code})")
            except OSError as error:
                self._client.close()
                silent_units.add(unit)
                problems.append(f"unit {unit}: {error.strerror or error}")
            else:
                numbers = {place: self._number(place, words[at:]) for place, at in offsets.items()}
                raw |= {place: number for place, number in numbers.items() if math.isfinite(number)}
        return Fetched(raw, problems[0] if problems else None)

    def close(self) -> None:
        self._client.close()

    def _number(self, place: Place, words: list[int]) -> float:
        value = self._values[place.name]
        own = words[: value.words]
        data = b"".join(word.to_bytes(2) for word in (own[::-1] if self._low_first else own))
        return float(struct.unpack(_FORMATS[value.type or "uint16"], data)[0])


def _plan(layout: Layout) -> list[_Request]:
    """Join neighbouring registers into one request. A 32-bit value is never split between two."""
    requests: list[_Request] = []
    for place in sorted(layout.places, key=layout.register):
        register, words = layout.register(place), layout.values[place.name].words
        if requests:
            first, length, offsets = requests[-1]
            at = register.address - first.address
            near = at - length <= layout.map.max_gap and at + words <= layout.map.max_registers
            if near and (register.unit, register.table) == (first.unit, first.table):
                requests[-1] = _Request(first, max(length, at + words), offsets | {place: at})
                continue
        requests.append(_Request(register, words, {place: 0}))
    return requests
