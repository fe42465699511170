"""Integrations start and stop while the controller runs. On a real broker and real ports."""

import asyncio
import socket
import threading

import aiohttp
import pytest

from jarwatch_controller.app import build_controller
from jarwatch_controller.console import Console
from jarwatch_controller.history.database import history_path
from jarwatch_controller.history.reader import Reader
from jarwatch_controller.history.recorder import HistoryRecorder
from jarwatch_controller.integrations.base import Integration
from jarwatch_controller.integrations.nut.server import NutServer
from jarwatch_controller.service import integration_runner
from jarwatch_controller.view import CabinetView
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import load_site
from tests.support.live_site import live_site, site_file
from tests.support.servers import free_port
from tests.support.waiting import until


def listen_on(port):
    """Raises `OSError` while anything else listens there."""
    return socket.create_server(("127.0.0.1", port))


def find(controller, kind):
    [integration] = [each for each in controller.integrations if isinstance(each, kind)]
    return integration


async def ask_nut(port):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(b"GET VAR ups1 battery.packs\nLOGOUT\n")
    answer = await reader.read()
    writer.close()
    return answer.startswith(b'VAR ups1 battery.packs "4"')


async def ask_console(port):
    async with aiohttp.request("GET", f"http://127.0.0.1:{port}/metrics") as response:
        return 'jarwatch_cabinets{site="hq",status="online"} 1.0' in await response.text()


class Probe(Integration):
    """Records its calls, and raises in those that are named in `failing`."""

    def __init__(self, *failing):
        self.failing, self.calls, self.cabinets = failing, [], []

    def _called(self, name):
        self.calls.append(name)
        if name in self.failing:
            raise RuntimeError(f"a bug in {name}")

    def on_connect(self):
        self._called("on_connect")

    def on_result(self, cabinet, result):
        self.cabinets.append(cabinet)
        if "on_result" in self.failing:
            self._called("on_result")

    @property
    def faults(self):
        if "faults" in self.failing:
            self._called("faults")
        return {}

    async def start(self):
        self._called("start")

    async def run(self):
        self._called("run")
        await super().run()

    async def stop(self):
        self._called("stop")


@pytest.mark.parametrize(
    ("section", "kind", "ask"), [("nut", NutServer, ask_nut), ("http", Console, ask_console)]
)
async def test_a_stopped_server_frees_its_port_and_can_start_again(
    tmp_path, broker, section, kind, ask
):
    port = free_port()
    async with live_site(tmp_path, broker, **{section: {"port": port}}) as site:
        controller, server = site.controller, find(site.controller, kind)
        for _ in range(2):
            client, writer = await asyncio.open_connection("127.0.0.1", port)
            assert await ask(port)
            with pytest.raises(OSError, match="in use"):
                listen_on(port)

            await controller.stop_integration(server)
            assert await client.read() == b"", "an open connection is closed"
            writer.close()
            with listen_on(port), pytest.raises(SiteError, match=str(port)):
                await controller.start_integration(server)
            assert server not in controller.integrations
            frames = controller.frames
            await site.run(3)
            assert controller.frames == frames + 3

            await controller.start_integration(server)
            await site.run(1)
        assert await ask(port)
    listen_on(port).close()


async def test_a_restarted_console_leaves_no_thread_behind(tmp_path, broker):
    def threads():
        return {thread for thread in threading.enumerate() if thread.name == "console"}

    before = threads()
    async with live_site(tmp_path, broker, http={"port": free_port()}) as site:
        console = find(site.controller, Console)
        await site.controller.stop_integration(console)
        await site.controller.start_integration(console)
        await until(lambda: len(threads() - before) == 1, "the first thread to end")
    await until(lambda: not threads() - before, "the second thread to end")


async def test_history_is_written_at_a_stop_and_again_after_a_start(tmp_path, broker):
    async with live_site(tmp_path, broker, history={"interval_s": 0}) as site:
        recorder = find(site.controller, HistoryRecorder)

        async def stop_and_count():
            await site.controller.stop_integration(recorder)
            reader = Reader(history_path(site.site))
            return len(list(reader.samples("ups1", 0, 2**53)))

        assert await stop_and_count() == 3
        await site.controller.start_integration(recorder)
        await site.run(4)
        assert await stop_and_count() == 7


async def test_hooks_are_called_only_between_start_and_stop_and_get_a_view(tmp_path, broker):
    async with live_site(tmp_path, broker) as site:
        await site.controller.start_integration(probe := Probe())
        await site.run(2)
        await site.controller.stop_integration(probe)
        await site.controller.stop_integration(probe)
        heard = len(probe.cabinets)
        await site.run(2)
        assert len(probe.cabinets) == heard >= 2
        view = probe.cabinets[0]
        assert type(view) is CabinetView and view.state is site.state
        for name in ("state", "status", "pilot"):
            with pytest.raises(AttributeError):
                setattr(view, name, None)
    assert probe.calls == ["start", "on_connect", "run", "stop"]


@pytest.mark.parametrize("failing", ["on_connect", "on_result", "faults", "run", "stop"])
async def test_an_exception_is_logged_and_alarmed_and_reaches_no_other_integration(
    tmp_path, broker, caplog, failing
):
    async with live_site(tmp_path, broker) as site:
        await site.controller.start_integration(broken := Probe(failing))
        await site.controller.start_integration(other := Probe())
        if failing == "stop":
            await site.controller.stop_integration(broken)
        await site.run(2)
        await site.meanwhile(until(lambda: "outlet_fault" in site.alarms, "the alarm"))
    assert f"a bug in {failing}" in caplog.text
    assert len(other.cabinets) >= 2 and other.calls[-1] == "stop"


async def test_a_run_that_fails_is_called_again(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(integration_runner, "RETRY_S", 0.01)
    async with live_site(tmp_path, broker) as site:
        await site.controller.start_integration(probe := Probe("run"))
        await until(lambda: probe.calls.count("run") >= 2, "the second call")
    assert probe.calls.count("start") == probe.calls.count("stop") == 1


async def test_a_port_in_use_stops_the_controller_and_frees_the_other_ports(tmp_path):
    http, nut = free_port(), free_port()
    site = load_site(site_file(tmp_path, free_port(), http={"port": http}, nut={"port": nut}))
    controller = build_controller(site)
    controller.integrations.append(last := Probe())
    with listen_on(nut), pytest.raises(SiteError, match="nut"):
        await controller.run()
    listen_on(http).close()
    assert last.calls == []
