"""A programmable supply that speaks SCPI on a raw TCP socket, one line for each message."""

import math
import socket
import time

from jarwatch_edge.chargers.unit import ChargerStatus, RefusedError, Setting
from jarwatch_schemas.site.charger import Charger

_LONGEST_REPLY = 512
_NOT_A_NUMBER = 9e37
"""SCPI sends 9.9E37 for infinity and 9.91E37 for no value."""


class ScpiUnit:
    """Implements `ChargerUnit`. Owns the socket, which it opens on first use."""

    def __init__(self, settings: Charger) -> None:
        self._address = (settings.host, settings.port or 5025)
        self._timeout_s = settings.timeout_s
        self._socket: socket.socket | None = None
        self.name = "{}:{}".format(*self._address)
        # SCPI cannot be asked for its resolution, and a supply rounds to it. Twelve bits of the
        # range is the coarsest in common use; a decimal step of that order reads back unchanged.
        rating = settings.rating
        self.resolution = Setting(_step(rating.max_voltage_v), _step(rating.max_current_a))

    def read(self) -> ChargerStatus:
        return ChargerStatus(
            held=Setting(self._number("VOLT?"), self._number("CURR?")),
            measured=Setting(self._number("MEAS:VOLT?"), self._number("MEAS:CURR?")),
            output_on=self._ask("OUTP?").upper().lstrip("+") in ("1", "ON"),
        )

    def set_voltage(self, voltage_v: float) -> None:
        self._command(f"VOLT {voltage_v:.3f}")

    def set_current(self, current_a: float) -> None:
        self._command(f"CURR {current_a:.3f}")

    def configure(self) -> None:
        """A SCPI supply needs no set-up for remote control."""

    def switch_on(self) -> None:
        self._command("OUTP ON")

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None

    def _command(self, line: str) -> None:
        """A command gets no reply, so empty the error queue before it and look there after."""
        error = self._ask(f"*CLS\n{line}\nSYST:ERR?")
        if error.partition(",")[0].strip().lstrip("+") != "0":
            raise RefusedError(f"it answered {line} with {error[:80]!r}")

    def _number(self, query: str) -> float:
        reply = self._ask(query)
        try:
            value = float(reply)
        except ValueError:
            value = math.nan
        if not abs(value) < _NOT_A_NUMBER:
            raise OSError(f"it answered {query} with {reply[:80]!r}, which is not a number")
        return value

    def _ask(self, lines: str) -> str:
        if self._socket is None:
            self._socket = socket.create_connection(self._address, self._timeout_s)
        deadline_s = time.monotonic() + self._timeout_s
        self._socket.settimeout(self._timeout_s)
        self._socket.sendall(f"{lines}\n".encode())
        reply = b""
        while not reply.endswith(b"\n"):
            if len(reply) > _LONGEST_REPLY:
                raise OSError("its reply has no end; check that the port speaks SCPI")
            self._socket.settimeout(max(deadline_s - time.monotonic(), 1e-3))
            if not (part := self._socket.recv(_LONGEST_REPLY)):
                raise ConnectionError("it closed the connection")
            reply += part
        return reply.decode("ascii", "replace").strip()


def _step(full_scale: float) -> float:
    """The finest of 1, 2 or 5 times a power of ten that twelve bits resolve."""
    finest = max(full_scale / 4096, 0.001)
    decade = 10.0 ** math.floor(math.log10(finest))
    return next(decade * digit for digit in (1, 2, 5, 10) if decade * digit >= finest)
