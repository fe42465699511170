"""A loopback TCP relay that can be cut, which resets its connections as a restarted switch does."""

import asyncio
from contextlib import asynccontextmanager, suppress


class Cable:
    def __init__(self, to_port):
        self.port = None
        self._to_port = to_port
        self._whole = asyncio.Event()
        self._whole.set()
        self._ends = []

    def cut(self):
        self._whole.clear()
        while self._ends:
            self._ends.pop().transport.abort()

    def repair(self):
        self._whole.set()

    async def carry(self, reader, writer):
        await self._whole.wait()
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._to_port)
        self._ends += [writer, far_writer]
        await asyncio.gather(_copy(reader, far_writer), _copy(far_reader, writer))


async def _copy(reader, writer):
    with suppress(ConnectionError):
        while data := await reader.read(65_536):
            writer.write(data)
    writer.close()


@asynccontextmanager
async def cable(to_port):
    relay = Cable(to_port)
    async with await asyncio.start_server(relay.carry, "127.0.0.1", 0) as server:
        relay.port = server.sockets[0].getsockname()[1]
        yield relay
        relay.cut()
