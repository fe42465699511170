"""The Modbus server, with mbpoll and with raw bytes."""

import asyncio
import random
import struct
import time
from contextlib import asynccontextmanager

import pytest

from jarwatch_controller.gateway import modbus
from jarwatch_controller.gateway.listening import RequestLimit
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.gateway import ModbusSettings
from tests.support.frames import make_frame
from tests.support.gateway import UNKNOWN, Fed, Mbpoll, make_site, point_list, state
from tests.support.servers import free_port

READ_VOLTAGE, VOLTAGE = b"\x04\x00\x14\x00\x01", b"\x04\x02\x02\x1c"


@pytest.fixture
def fed():
    fed = Fed()
    fed.send("state", state(voltage_v=54.0, current_a=-21.26, runtime_s=40_000))
    return fed


@asynccontextmanager
async def server(fed, **settings):
    """Yields a function that opens a connection. Its `port` is the server's."""
    port, writers = free_port(), []

    async def connect():
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writers.append(writer)
        return reader, writer

    connect.port = port
    async with modbus.serving(fed.feed, ModbusSettings(port=port, **settings)):
        yield connect
    for writer in writers:
        writer.close()


def packet(pdu, transaction=1):
    return struct.pack(">HHHB", transaction, 0, len(pdu) + 1, 7) + pdu


async def is_answered(connection):
    reader, writer = connection
    try:
        writer.write(packet(READ_VOLTAGE))
        return await reader.readexactly(11) == packet(VOLTAGE)
    except (EOFError, ConnectionError):
        return False


@pytest.mark.parametrize("table", [3, 4], ids=["input", "holding"])
async def test_mbpoll_reads_signed_scaled_limited_and_unknown_values(fed, table):
    async with server(fed) as connect:
        read = await asyncio.to_thread(Mbpoll(connect.port).read, 7, 19, 9, table)
    expected = {20: 540, 21: -213, 25: 32767, 27: 666}
    assert read == dict.fromkeys(range(19, 28), UNKNOWN) | expected


@pytest.mark.parametrize(("table", "values"), [(4, [1]), (4, [1, 2]), (0, [1]), (0, [1, 0])])
async def test_mbpolls_writes_are_refused(fed, table, values):
    async with server(fed) as connect:
        mbpoll = Mbpoll(connect.port)
        said = await asyncio.to_thread(mbpoll.run, 7, "-r", 20, "-t", table, write=values)
        assert "Illegal function" in said
        assert await is_answered(await connect())


def test_every_function_but_the_two_reads_is_refused(fed):
    units = modbus.Units(fed.feed)
    for function in set(range(256)) - {3, 4}:
        assert units.answer(7, bytes([function, 0, 0, 0, 1])) == bytes([function | 0x80, 1])


@pytest.mark.parametrize(
    ("unit", "first", "count", "code"),
    [(0, 0, 1, 11), (8, 0, 1, 11), (255, 0, 1, 11), (7, 0, 0, 3), (7, 0, 126, 3), (7, 9999, 2, 2)],
)
def test_a_bad_read_gets_its_exception(fed, unit, first, count, code):
    units = modbus.Units(fed.feed)
    assert units.answer(unit, struct.pack(">BHH", 4, first, count)) == bytes([0x84, code])
    assert len(units.answer(7, struct.pack(">BHH", 4, 9875, 125))) == 252
    assert units.answer(7, b"\x04\x00") == b"\x84\x03"


def test_a_48_v_jar_gets_a_scale_that_fits_a_register():
    batteries = {"jar": {"cells": 24, "capacity_ah": 24}}
    fed = Fed(site := make_site({"ups1": {"number": 7, "strings": {"a": 1}}}, batteries=batteries))
    fed.send("telemetry", make_frame(1, [54.32], mains=True))
    fed.send("state", state())
    assert point_list(site)["ups1", "a.jar1.voltage_v"]["scale"] == "0.01"
    answer = modbus.Units(fed.feed).answer(7, struct.pack(">BHH", 4, 1001, 1))
    assert answer[2:] == struct.pack(">h", 5432)


async def test_split_and_back_to_back_requests_are_answered_in_order(fed):
    async with server(fed) as connect:
        reader, writer = await connect()
        sent = b"".join(packet(READ_VOLTAGE, number) for number in range(3))
        for part in (sent[:5], sent[5:9], sent[9:]):
            writer.write(part)
            await is_answered(await connect())
        assert await reader.readexactly(33) == b"".join(packet(VOLTAGE, n) for n in range(3))


async def test_garbage_stops_nothing(fed, caplog):
    noise = random.Random(1)
    async with server(fed) as connect:
        steady = await connect()
        for _ in range(60):
            reader, writer = await connect()
            body = noise.randbytes(noise.randrange(1, 250))
            writer.write(noise.choice([body, packet(body), packet(b"")]))
            writer.write_eof()
            await asyncio.gather(reader.read(), return_exceptions=True)
        assert await is_answered(steady)
    assert 0 < len(caplog.records) <= 5


async def test_a_full_server_closes_unused_connections_first_and_then_the_idlest(fed):
    async with server(fed, max_clients=3) as connect:
        first, second = await connect(), await connect()
        assert [await is_answered(each) for each in (first, second, first)] == [True] * 3
        unused = [await connect() for _ in range(5)]
        assert await is_answered(unused[-1])
        assert not await is_answered(unused[-2])
        assert await is_answered(await connect())
        assert [await is_answered(each) for each in (first, second)] == [True, False]


async def test_a_silent_connection_is_closed(fed):
    async with server(fed, idle_s=0.05) as connect:
        reader, _ = await connect()
        assert await reader.read() == b""


async def test_a_fast_client_is_slowed_down_and_gets_every_answer(fed):
    async with server(fed, requests_per_s=20) as connect:
        started_s, (reader, writer) = time.monotonic(), await connect()
        writer.write(packet(READ_VOLTAGE) * 106)
        assert await reader.readexactly(11 * 106) == packet(VOLTAGE) * 106
    assert time.monotonic() - started_s >= 0.3, "100 at once, and then 20 a second"


def test_one_address_cannot_use_up_the_limit_and_many_share_twice_as_much():
    limit = RequestLimit("gateway.snmp", 10)
    assert sum(limit.take("flood", 0.0) for _ in range(1000)) == 50
    assert sum(limit.take(f"other{n}", 0.0) for n in range(1000)) == 50
    assert sum(limit.take(f"other{n}", 1.0) for n in range(1000)) == 20


async def test_a_port_in_use_is_reported(fed):
    async with server(fed) as connect:
        with pytest.raises(SiteError, match=r"gateway.modbus: cannot listen on 127.0.0.1:\d+"):
            async with modbus.serving(fed.feed, ModbusSettings(port=connect.port)):
                pass
