"""A programmable bench supply that speaks SCPI on a loopback port."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from jarwatch_simulator.plant import Plant


class EmulatedSupply:
    """With `feeds_load` it has one output, whose limit covers battery and load together."""

    def __init__(
        self,
        plant: Plant,
        *,
        max_voltage_v: float = 60.0,
        max_current_a: float = 20.0,
        feeds_load: bool = True,
    ) -> None:
        self._charger = plant.charger
        self._charger.limits_load = feeds_load
        self._limits = {"VOLT": max_voltage_v, "CURR": max_current_a}
        self._errors: deque[str] = deque(maxlen=16)
        self._clients: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}
        self.writes: list[str] = []
        """Each accepted command that changes a setting."""
        self.replies: dict[str, str] = {}
        """Queries to answer wrongly, and how."""
        self.answering = asyncio.Event()
        """Clear it to make the unit hang."""
        self.answering.set()
        self.restart()

    def restart(self) -> None:
        """Come back as such supplies do: at zero, switched off, with every connection dropped."""
        self._settings = {"VOLT": 0.0, "CURR": 0.0}
        self._charger.set(0.0, 0.0)
        self._charger.enabled = False
        self._drop_connections()

    @asynccontextmanager
    async def serve(self, port: int = 0) -> AsyncIterator[int]:
        """Listen on loopback; gives the port."""
        async with await asyncio.start_server(self._accept, "127.0.0.1", port) as server:
            try:
                yield server.sockets[0].getsockname()[1]
            finally:
                self._drop_connections()
                self.answering.set()
                await asyncio.gather(*self._clients.values())

    def _drop_connections(self) -> None:
        for writer in self._clients:
            writer.transport.abort()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients[writer] = asyncio.create_task(self._serve_client(reader, writer))

    async def _serve_client(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        with suppress(ConnectionError):
            async for line in reader:
                await self.answering.wait()
                if (reply := self._answer(line.decode("ascii", "replace").strip())) is not None:
                    writer.write(f"{reply}\n".encode())
                    await writer.drain()
        del self._clients[writer]
        writer.close()

    def _answer(self, line: str) -> str | None:
        if line in self.replies:
            return self.replies[line]
        match line.upper().split():
            case ["VOLT?" | "CURR?" as query]:
                return f"{self._settings[query[:-1]]:+.5E}"
            case ["MEAS:VOLT?"]:
                return f"{self._charger.output_v:.3f}"
            case ["MEAS:CURR?"]:
                charger = self._charger
                return (
                    f"{charger.output_a if charger.limits_load else max(0, charger.battery_a):.3f}"
                )
            case ["OUTP?"]:
                return str(int(self._charger.enabled))
            case ["SYST:ERR?"]:
                return self._errors.popleft() if self._errors else '+0,"No error"'
            case ["*CLS"]:
                self._errors.clear()
            case ["OUTP", "ON" | "OFF" as state]:
                self._charger.enabled = state == "ON"
                self.writes.append(line)
            case ["VOLT" | "CURR" as name, number]:
                self._set(name, number)
            case _:
                self._errors.append('-113,"Undefined header"')
        return None

    def _set(self, name: str, number: str) -> None:
        with suppress(ValueError):
            if 0 <= float(number) <= self._limits[name]:
                self._settings[name] = float(number)
                self._charger.set(self._settings["VOLT"], self._settings["CURR"])
                self.writes.append(f"{name} {number}")
                return
        self._errors.append('-222,"Data out of range"')
