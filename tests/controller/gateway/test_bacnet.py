"""The BACnet device, with npm's @bacnet-js/client and with raw packets. Nothing is broadcast."""

import asyncio
import random
import socket
import struct
from contextlib import asynccontextmanager

import pytest
from pytest import approx

from jarwatch_controller.gateway.bacnet import device, subscriptions
from jarwatch_schemas.site.errors import SiteError
from tests.support.gateway import (
    BacnetClient,
    BacnetError,
    Fed,
    alarm,
    free_udp_port,
    make_site,
    point_list,
    state,
)
from tests.support.waiting import until

pytestmark = pytest.mark.slow

DEVICE = {"type": 8, "instance": 1628}
REAL, TEXT = 4, 7
STATUS_FLAGS = 111
VOLTAGE = struct.pack(">I", 70020)
READ_VOLTAGE = b"\x01\x04\x00\x05\x01\x0c\x0c" + VOLTAGE + b"\x19\x55"


@pytest.fixture(autouse=True)
def quick_checks(monkeypatch):
    monkeypatch.setattr(subscriptions, "CHECK_EVERY_S", 0.01)


class Bench:
    def __init__(self, **settings):
        self.port = free_udp_port()
        self.site = make_site(gateway={"bacnet": {"port": self.port, **settings}})
        self.fed = Fed(self.site)
        self.rows = {point: row for (_, point), row in point_list(self.site).items()}

    @asynccontextmanager
    async def running(self):
        self.fed.send("state", state(voltage_v=54.0))
        async with device.serving(self.site, self.fed.feed, self.site.gateway.bacnet):
            with (
                BacnetClient(self.port) as self.client,
                socket.socket(type=socket.SOCK_DGRAM) as self.raw,
            ):
                self.raw.setblocking(False)
                self.raw.connect(("127.0.0.1", self.port))
                yield self

    async def ask(self, name, target=None, *arguments):
        """`target` is a point's name, or an object."""
        target = self.client.object(self.rows[target]) if isinstance(target, str) else target
        return await asyncio.to_thread(self.client.ask, name, target, *arguments)

    async def notified(self, point, *values):
        await until(lambda: len(self.client.changes(self.rows[point])) >= len(values), "a change")
        assert self.client.changes(self.rows[point]) == list(values)

    def send(self, npdu):
        self.raw.send(b"\x81\x0a" + struct.pack(">H", len(npdu) + 4) + npdu)

    async def receive(self):
        return await asyncio.wait_for(asyncio.get_running_loop().sock_recv(self.raw, 2000), 60)


async def test_a_client_discovers_the_device_and_every_listed_object():
    async with Bench(jars=True, device_instance=1628, vendor_id=555).running() as bench:
        assert (await bench.ask("whoIs")).items() >= {"deviceId": 1628, "vendorId": 555}.items()
        listed = await bench.ask("read", DEVICE, BacnetClient.OBJECT_LIST)
        assert listed[2:] == [bench.client.object(row) for row in bench.rows.values()]
        by_index = [await bench.ask("read", DEVICE, 76, {"arrayIndex": n}) for n in (0, 3)]
        assert by_index == [[len(listed)], [listed[2]]]
        assert (await bench.ask("readAll", DEVICE))["77"] == ["jarwatch hq"]
        assert await bench.ask("read", listed[1], BacnetClient.NAME) == ["BACnet/IP"]
        for point in {row["unit"]: point for point, row in bench.rows.items()}.values():
            assert await bench.ask("read", point, BacnetClient.NAME) == [f"ups1/{point}"]
        for absent in ({"type": 3, "instance": 70020}, {"type": 0, "instance": 80020}):
            with pytest.raises(BacnetError, match="Code:31"):
                await bench.ask("read", absent, 85)


async def test_each_kind_of_input_has_its_value_and_shows_when_it_is_unknown():
    async def read(point):
        found = await bench.ask("readAll", point)
        return found["85"][0], found["103"][0], found[str(STATUS_FLAGS)][0]["value"][0]

    points = ("voltage_v", "power", "alarm.jar_hot", "runtime_s")
    async with Bench().running() as bench:
        bench.fed.send("state", state(alarm("jar_hot"), voltage_v=54.0))
        assert [await read(p) for p in points] == [(54, 0, 0), (1, 0, 0), (1, 0, 0), (None, 7, 2)]
        assert await bench.ask("read", "voltage_v", BacnetClient.UNITS) == [5]
        assert await bench.ask("read", "power", BacnetClient.STATE_TEXT) == [
            "mains",
            "battery",
            "unknown",
        ]
        bench.fed.send("state", state(status="stale"))
        assert [await read(p) for p in points[:3]] == [(None, 12, 2), (3, 12, 2), (0, 12, 2)]
        bench.fed.send("state", state(voltage_v=53.0))
        assert await read("voltage_v") == (53, 0, 0)


async def test_writes_are_refused():
    async with Bench().running() as bench:
        number, text = {"type": REAL, "value": 1.0}, {"type": TEXT, "value": "mine"}
        for request in [("voltage_v", 85, number), ("voltage_v", 77, text), (DEVICE, 77, text)]:
            with pytest.raises(BacnetError, match="Code:40"):
                await bench.ask("write", *request)
            with pytest.raises(BacnetError, match="Reason:9"):
                await bench.ask("writeMultiple", *request)
        assert await bench.ask("read", "voltage_v", 85) == [54]
        assert await bench.ask("read", DEVICE, 77) == ["jarwatch hq"]


@pytest.mark.parametrize("confirmed", [True, False])
async def test_a_subscriber_is_notified_of_large_changes_and_of_missing_data(confirmed):
    async with Bench().running() as bench:
        for point in ("voltage_v", "power"):
            await bench.ask("subscribe", point, confirmed, 0)
        await bench.notified("voltage_v", 54)
        await bench.notified("power", 1)
        bench.fed.send("state", state(voltage_v=53.75, power="battery"))
        await bench.notified("power", 1, 2)
        bench.fed.send("state", state(voltage_v=53.5, power="battery"))
        await bench.notified("voltage_v", 54, 53.5)
        bench.fed.wait(1, connected=False)
        await bench.notified("voltage_v", 54, 53.5, "fault")
        await bench.notified("power", 1, 2, "fault")
        await bench.ask("cancel", "voltage_v")
        bench.fed.send("state", state(voltage_v=50))
        await bench.notified("power", 1, 2, "fault", 1)
        await bench.notified("voltage_v", 54, 53.5, "fault")


async def test_subscriptions_are_limited_and_listed_and_they_expire():
    async def has_room():
        try:
            await bench.ask("subscribe", "supply", False, 0)
        except BacnetError as error:
            assert "Code:19" in str(error)
            return False
        return True

    async with Bench(max_subscriptions=1).running() as bench:
        await bench.ask("subscribe", "voltage_v", False, 600)
        assert not await has_room()
        bench.send(
            b"\x01\x04\x00\x05\x01\x0c\x0c" + struct.pack(">I", 8 << 22 | 1628) + b"\x19\x98"
        )
        assert VOLTAGE in await bench.receive()
        await bench.ask("subscribe", "voltage_v", False, 1)
        async with asyncio.timeout(60):
            while not await has_room():  # noqa: ASYNC110
                await asyncio.sleep(0.2)


async def test_a_subscriber_that_does_not_confirm_delays_no_other():
    async with Bench().running() as bench:
        bench.send(b"\x01\x04\x00\x05\x01\x05\x09\x01\x1c" + VOLTAGE + b"\x29\x01")
        assert (await bench.receive())[6:] == b"\x20\x01\x05"
        assert struct.pack(">f", 54) in await bench.receive()
        await bench.ask("subscribe", "voltage_v", True, 600)
        await bench.notified("voltage_v", 54)
        bench.fed.send("state", state(voltage_v=50))
        await bench.notified("voltage_v", 54, 50)


async def test_who_has_finds_a_point_by_name_and_a_routed_client_is_answered():
    async with Bench().running() as bench:
        bench.send(b"\x01\x00\x10\x07\x3d\x0f\x00ups1/voltage_v")
        assert VOLTAGE in await bench.receive()
        bench.send(b"\x01\x0c\x00\x05\x01\x2a" + READ_VOLTAGE[2:])
        answer = await bench.receive()
        assert answer[5:10] == b"\x20\x00\x05\x01\x2a", "back to station 42 on network 5"
        assert struct.unpack(">f", answer[-5:-1]) == approx((54,))


async def test_garbage_stops_nothing(capfd):
    noise = random.Random(1)
    async with Bench().running() as bench:
        for _ in range(500):
            spoilt = bytearray(READ_VOLTAGE)
            spoilt[noise.randrange(len(spoilt))] = noise.randrange(256)
            bench.send(noise.choice([spoilt, spoilt, noise.randbytes(noise.randrange(40))]))
            bench.raw.send(noise.randbytes(noise.randrange(3000)))
            await asyncio.sleep(0.001)
        assert await bench.ask("read", "voltage_v", 85) == [54]
    assert capfd.readouterr().err.count("Traceback") <= 10


async def test_requests_beyond_the_limit_are_dropped(caplog):
    async with Bench(requests_per_s=1).running() as bench:
        for _ in range(20):
            bench.send(b"\x01\x00\x10\x08")  # Who-Is
        await until(lambda: "gateway.bacnet.requests_per_s is limiting 127.0.0.1" in caplog.text)


async def test_a_request_for_too_many_properties_is_aborted():
    def read_all_of_voltage(times):
        bench.send(b"\x01\x04\x02\x75\x01\x0e" + (b"\x0c" + VOLTAGE + b"\x1e\x09\x08\x1f") * times)

    async with Bench(requests_per_s=4).running() as bench:
        read_all_of_voltage(9)
        assert (await bench.receive())[6:] == b"\x71\x01\x09", "an abort: out of resources"
        read_all_of_voltage(8)
        assert (await bench.receive()).count(b"ups1/voltage_v") == 8


async def test_a_port_in_use_is_reported():
    async with Bench().running() as bench:
        with pytest.raises(SiteError, match=r"gateway\.bacnet: cannot listen"):
            async with device.serving(bench.site, bench.fed.feed, bench.site.gateway.bacnet):
                pass
