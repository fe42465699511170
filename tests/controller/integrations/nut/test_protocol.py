"""The NUT server's answers, logins and limits, over a real socket."""

import asyncio
import socket
import time
from contextlib import AsyncExitStack, asynccontextmanager

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.cabinet.result import Now
from jarwatch_controller.clock import now
from jarwatch_controller.integrations.nut.device import NutDevice
from jarwatch_controller.integrations.nut.logins import Logins
from jarwatch_controller.integrations.nut.server import REQUESTS_PER_S, NutServer
from jarwatch_controller.integrations.nut.session import ServerState, Session
from jarwatch_controller.service.controller import Controller
from jarwatch_controller.view import CabinetView
from jarwatch_runtime.nut.quoting import MAX_LINE_BYTES, escape, quote, split
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import load_site
from tests.support.bench import EPOCH
from tests.support.frames import make_frame, make_spec
from tests.support.live_site import secret, site_file
from tests.support.nut import nut_client
from tests.support.servers import free_port

HOST = ("USERNAME host", "PASSWORD s3cret")
BOSS = ("USERNAME boss", 'PASSWORD "t0p\\\\secret"')


@asynccontextmanager
async def serving(folder, password="s3cret", **settings):
    """Yields the port. ups1 has sent a frame and ups2 none."""
    users = {
        "host": {"password": secret(folder, "host", password), "cabinets": ["ups1"]},
        "boss": {"password": secret(folder, "boss", "t0p\\secret"), "role": "primary"},
    }
    nut = {"port": free_port(), "users": users, "aliases": {"ups": "ups1"}} | settings
    site = load_site(site_file(folder, free_port(), names=("ups1", "ups2"), nut=nut))
    controller = Controller(site)
    server = NutServer(controller, site.nut)
    cabinet = controller.cabinets["ups1"]
    server.on_result(
        CabinetView(cabinet), cabinet.on_frame(make_frame(1, [13.6] * 4, mains=True), now())
    )
    await server.start()
    try:
        yield nut["port"]
    finally:
        await server.stop()


DIALOGUES = [
    (["GET VAR ups1 battery.voltage"], 'VAR ups1 battery.voltage "54.4"'),
    (['get var "UPS1" Battery.Capacity\r'], 'VAR UPS1 Battery.Capacity "24"'),
    (["GET VAR ups battery.packs"], 'VAR ups battery.packs "4"'),
    (["GET TYPE ups1 battery.voltage"], "TYPE ups1 battery.voltage NUMBER"),
    (["GET DESC ups1 battery.packs"], 'DESC ups1 battery.packs "Number of jars"'),
    (["GET UPSDESC ups2"], 'UPSDESC ups2 "Cabinet ups2 at hq"'),
    (
        ["GET CMDDESC ups1 test.battery.stop"],
        'CMDDESC ups1 test.battery.stop "Stop the battery test"',
    ),
    (["GET VAR ups1 input.voltage"], "ERR VAR-NOT-SUPPORTED"),
    (["GET VAR ups9 ups.status"], "ERR UNKNOWN-UPS"),
    (["LIST VAR ups2"], "ERR DATA-STALE"),
    (["GET VAR ups1"], "ERR INVALID-ARGUMENT"),
    (["LIST"], "ERR INVALID-ARGUMENT"),
    (["POST / HTTP/1.1"], "ERR UNKNOWN-COMMAND"),
    (['\x00\xff"'], "ERR UNKNOWN-COMMAND"),
    (["STARTTLS"], "ERR FEATURE-NOT-CONFIGURED"),
    (["PROTVER"], "1.3"),
    (["SET VAR ups1 ups.status OB"], "ERR READONLY"),
    (["LOGOUT"], "OK Goodbye"),
    (["LOGOUT", "VER"], ""),
    (["FSD ups1"], "ERR USERNAME-REQUIRED"),
    (["USERNAME boss", "FSD ups1"], "ERR PASSWORD-REQUIRED"),
    ([*HOST, "PASSWORD again"], "ERR ALREADY-SET-PASSWORD"),
    ([*HOST, "LOGIN ups1"], "OK"),
    ([*HOST, "LOGIN ups1", "LOGIN ups1"], "ERR ALREADY-LOGGED-IN"),
    ([*HOST, "LOGIN ups2"], "ERR ACCESS-DENIED"),
    ([*HOST, "PRIMARY ups1"], "ERR ACCESS-DENIED"),
    ([*HOST, "FSD ups1"], "ERR ACCESS-DENIED"),
    ([*HOST, "INSTCMD ups1 test.battery.start"], "ERR ACCESS-DENIED"),
    ([*BOSS, "PRIMARY ups1"], "OK PRIMARY-GRANTED"),
    (["USERNAME boss", "PASSWORD t0p\\secret", "MASTER ups1"], "OK MASTER-GRANTED"),
    ([*BOSS, "INSTCMD ups1 load.off"], "ERR CMD-NOT-SUPPORTED"),
    ([*BOSS, "INSTCMD ups1 test.battery.stop"], "OK"),
    ([*BOSS, "INSTCMD ups2 test.battery.start"], "ERR INSTCMD-FAILED"),
    ([*BOSS, "FSD ups2"], "ERR DATA-STALE"),
    (["GET VAR ups1 ups.status"], 'VAR ups1 ups.status "OL"'),
    (["USERNAME nobody", "PASSWORD s3cret", "LOGIN ups1"], "ERR ACCESS-DENIED"),
]


@pytest.mark.slow
async def test_each_request_gets_the_protocols_answer(tmp_path):
    async with serving(tmp_path) as port:
        for lines, answer in DIALOGUES:
            async with nut_client(port) as client:
                assert await client.ask(*lines) == answer, lines


async def test_a_primary_sees_its_secondaries_leave(tmp_path):
    async with serving(tmp_path) as port, nut_client(port) as boss:
        await boss.ask(*BOSS, "LOGIN ups1")
        async with nut_client(port) as host:
            await host.ask(*HOST, "LOGIN ups")
            assert await boss.ask("GET NUMLOGINS ups1") == "NUMLOGINS ups1 2"
        async with asyncio.timeout(30):
            while await boss.ask("GET NUMLOGINS ups1") != "NUMLOGINS ups1 1":
                pass


async def test_a_second_guess_waits_even_on_a_new_connection(tmp_path):
    async with serving(tmp_path) as port, nut_client(port) as one, nut_client(port) as other:
        began_s = time.monotonic()
        assert await one.ask("USERNAME host", "PASSWORD s3cre", "LOGIN ups1") == "ERR ACCESS-DENIED"
        assert await other.ask(*HOST, "LOGIN ups1") == "OK"
        assert time.monotonic() - began_s >= 1.0


async def test_an_overlong_line_ends_only_its_own_connection(tmp_path):
    async with serving(tmp_path) as port, nut_client(port) as good, nut_client(port) as bad:
        assert await bad.ask("x" * (MAX_LINE_BYTES - 1)) == "ERR UNKNOWN-COMMAND"
        assert await bad.ask("x" * (MAX_LINE_BYTES + 1)) == ""
        assert await good.ask("PROTVER") == "1.3"


async def test_a_silent_connection_is_closed(tmp_path):
    async with serving(tmp_path, idle_s=0.1) as port, nut_client(port) as client:
        assert await asyncio.wait_for(client.reader.read(), 30) == b""


async def test_idlers_on_a_full_server_displace_each_other_and_never_a_host(tmp_path):
    async with serving(tmp_path, max_clients=2) as port, AsyncExitStack() as stack:

        async def connect(*lines):
            client = await stack.enter_async_context(nut_client(port))
            return client, await client.ask(*lines)

        host, _ = await connect(*HOST, "LOGIN ups1")
        idler, _ = await connect("PROTVER")
        assert (await connect(*BOSS, "LOGIN ups1"))[1] == "OK"
        assert await idler.ask("PROTVER") == ""
        assert (await connect("PROTVER"))[1] == ""
        assert await host.ask("PROTVER") == "1.3"


async def test_a_fast_client_is_slowed_and_loses_no_answer(tmp_path):
    count = round(2.5 * REQUESTS_PER_S)
    async with serving(tmp_path) as port, nut_client(port) as client:
        began_s = time.monotonic()
        client.writer.write(b"PROTVER\n" * count)
        assert await client.reader.readexactly(4 * count) == b"1.3\n" * count
        assert time.monotonic() - began_s >= 0.45


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"password": "two words"}, "nut.users.host.password: upsmon cannot send it"),
        ({"aliases": {"ups2": "ups1"}}, "nut.aliases.ups2: a cabinet has that name"),
        ({"aliases": {"nas": "ups"}}, "no such cabinet; did you mean ups"),
    ],
)
async def test_settings_that_cannot_work_stop_the_start(tmp_path, settings, message):
    with pytest.raises(SiteError, match=message):
        async with serving(tmp_path, **settings):
            pass


async def test_a_port_that_is_taken_stops_the_start(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other, pytest.raises(SiteError, match="listen"):
        async with serving(tmp_path, port=other.getsockname()[1]):
            pass


WORDS = sorted({word for lines, _ in DIALOGUES for line in lines for word in line.split()})
any_words = st.lists(st.sampled_from(WORDS) | st.text(max_size=4), max_size=2)
any_line = st.builds(
    lambda line, kept, more: " ".join([*line.split()[:kept], *more]),
    st.sampled_from(sorted({line for lines, _ in DIALOGUES for line in lines})),
    st.integers(0, 5),
    any_words,
)


@pytest.mark.slow
@settings(max_examples=300)
@given(st.lists(any_line, max_size=8))
def test_without_a_login_any_lines_get_whole_answers_and_command_nothing(lines):
    spec = make_spec()
    cabinet, device = Cabinet(spec, 0.0), NutDevice(spec)
    device.follow(cabinet, cabinet.on_frame(make_frame(1, [13.6] * 4), Now(0.0, EPOCH)))
    server = ServerState({"ups1": device}, Logins({}), command=None, clock=lambda: 0.0)

    async def converse(session):
        return [row for line in lines for row in await session.answer(line)]

    rows = asyncio.run(converse(Session(server, "127.0.0.1")))
    assert all(row.isprintable() and len(row) < 512 for row in rows)
    assert not device.servers.logged_in


@pytest.mark.slow
@given(st.text(max_size=600))
def test_any_text_is_one_short_ascii_word(text):
    value = quote(text)
    assert len(split(f"VAR {value}")) == 2
    assert value.isascii() and value.isprintable() and len(value) <= 402
    assert split(escape(text.replace("\n", ""))) == [text.replace("\n", "")]


@pytest.mark.parametrize(
    ("address", "cabinet"), [("127.0.0.1", "ups1"), ("127.0.1.1", "ups2"), ("127.0.1.2", "ups1")]
)
async def test_an_alias_goes_by_the_narrowest_network_of_the_client(tmp_path, address, cabinet):
    by_address = {"127.0.1.2": "ups1", "127.0.1.0/24": "ups2", "::/0": "ups2"}
    async with (
        serving(tmp_path, aliases_by_address={"ups": by_address, "nas": by_address}) as port,
        nut_client(port, address) as client,
    ):
        assert f"Cabinet {cabinet}" in await client.ask("GET UPSDESC ups")
        assert ("UNKNOWN-UPS" in await client.ask("GET UPSDESC nas")) is (address == "127.0.0.1")
