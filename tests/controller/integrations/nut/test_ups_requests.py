"""What the UPS itself is asked for, and when."""

from types import SimpleNamespace

import pytest

from jarwatch.loopback import running
from jarwatch_controller.integrations.nut.ups_requests import Request, UpsRequests
from jarwatch_controller.integrations.nut.upsd import UpsdClient, UpsdLink
from jarwatch_controller.view import CabinetView
from tests.support.dummy_ups import PASSWORD, dummy_ups
from tests.support.frames import make_spec
from tests.support.servers import free_port
from tests.support.ups_bench import LOGIN, UpsBench
from tests.support.waiting import until

FSD, CYCLE, START, STOP = Request
STATUS = "ups.status"


class RequestsBench(UpsBench):
    """Its upsd takes every request at once, while the UPS answers."""

    def __init__(self, **upsd):
        super().__init__(upsd=LOGIN | {"cycle_output": True, "battery_test": True} | upsd)
        self.taken = []
        self.restart_controller()
        self.on_result = lambda result: self.requests.follow(CabinetView(self.cabinet), result)
        self.run(40)

    def restart_controller(self):
        super().restart_controller()
        self.requests = UpsRequests(self.spec, self.spec.settings.upsd)

    def step(self, dt_s=1.0):
        super().step(dt_s)
        if self.answers and (request := self.requests.due(self.now_s)):
            self.requests.taken(request, self.now_s)
            self.taken.append(request)

    def runs(self, seconds, status):
        self.says = {STATUS: status}
        self.run(seconds)
        return self.taken


@pytest.mark.parametrize("then", ["OB LB", "OL CHRG"])
def test_the_output_is_cycled_once_after_the_warning_time(then):
    cabinet = RequestsBench()
    assert cabinet.runs(3, "OB LB") == [FSD]
    assert cabinet.runs(115, then) == [FSD]
    assert cabinet.runs(5, then) == [FSD, CYCLE]
    assert cabinet.runs(300, "OL CHRG") == [FSD, CYCLE]


@pytest.mark.parametrize(
    ("settings", "taken"), [({"cycle_output": False}, [FSD]), ({"force_shutdown": False}, [CYCLE])]
)
def test_each_can_be_left_out(settings, taken):
    assert RequestsBench(**settings).runs(200, "OB LB") == taken


def test_a_cycle_that_could_not_be_sent_in_time_is_never_sent():
    cabinet = RequestsBench()
    cabinet.runs(3, "OB LB")
    cabinet.answers = False
    cabinet.run(160)
    cabinet.answers = True
    assert cabinet.runs(60, "OL CHRG") == [FSD]


@pytest.mark.parametrize(
    ("before", "after", "taken"),
    [("OB LB", "OL CHRG", []), ("OB LB", "OB LB", [CYCLE]), ("OL CHRG", "OL CHRG", [CYCLE])],
)
@pytest.mark.parametrize("away", ["silent", "OFF"])
def test_with_no_forced_shutdown_a_ups_that_has_restarted_is_not_cycled(before, away, after, taken):
    cabinet = RequestsBench(force_shutdown=False)
    cabinet.runs(3, "OB LB")
    cabinet.runs(40, before)
    cabinet.answers = away != "silent"
    cabinet.runs(20, "OFF")
    cabinet.answers = True
    assert cabinet.runs(130, after) == taken


def test_servers_that_start_after_an_outage_are_left_alone_until_the_next_one():
    cabinet = RequestsBench()
    cabinet.runs(3, "OB LB")
    cabinet.restart_edge()
    cabinet.restart_controller()
    cabinet.answers = False
    cabinet.run(10)
    assert cabinet.requests.due(cabinet.now_s) is None, "upsd starts later than the controller"
    cabinet.answers, cabinet.says = True, {STATUS: "OL CHRG", "battery.voltage": "49.0"}
    cabinet.run(200)
    assert (cabinet.state.supply, cabinet.taken) == ("shutting_down", [FSD])
    assert cabinet.runs(3, "OB") == [FSD, FSD]


@pytest.mark.parametrize("restart", [False, True])
def test_a_load_that_a_command_holds_off_is_cycled_only_by_the_restore(restart):
    cabinet = RequestsBench()
    assert cabinet.command("shutdown").ok
    cabinet.run(200)
    if restart:
        cabinet.restart_controller()
    assert cabinet.runs(200, "OL") == [FSD]
    assert cabinet.command("restore").ok
    assert cabinet.runs(30, "OL") == [FSD, CYCLE]


@pytest.mark.parametrize(("status", "taken"), [("OL", [START]), ("OL CAL", [START, STOP])])
def test_a_test_is_stopped_only_if_it_still_runs_at_its_end(status, taken):
    cabinet = RequestsBench()
    assert cabinet.command("battery_test", duration_s=20).ok
    cabinet.runs(10, "OL CAL")
    assert cabinet.runs(20, status) == taken


def link_to(ups, monkeypatch, password=PASSWORD):
    monkeypatch.setenv("UPSD_PASSWORD", password)
    uses = {"cycle_output": True, "battery_test": True}
    spec = make_spec(upsd={"ups": "ups1", "port": ups.port} | LOGIN | uses)
    return UpsdLink(spec, spec.settings.upsd)


async def test_a_real_upsd_gets_the_best_command_that_the_ups_offers(monkeypatch):
    offered = ["test.battery.start.deep", "test.battery.start", "shutdown.reboot"]
    with dummy_ups(commands=offered) as ups:
        assert "(ACCESS-DENIED)" in await link_to(ups, monkeypatch, "wrong").check()
        link = link_to(ups, monkeypatch)
        assert await link.check() is None
        # The first cycle is left out, because upsd shows no forced shutdown.
        for request in (CYCLE, START, STOP, FSD, CYCLE):
            assert await link.send(request) is None
        await until(lambda: "shutdown.reboot" in ups.commands)
        assert ups.commands == ["test.battery.start", "shutdown.reboot"]


async def test_a_ups_that_lacks_a_command_is_found_before_it_is_needed(monkeypatch):
    with dummy_ups() as ups:
        link = link_to(ups, monkeypatch)
        assert "cannot cycle the output" in await link.check()
        assert "its driver has no such command" in await link.send(START)


async def test_a_reload_starts_and_ends_the_links_of_the_cabinets_that_changed(monkeypatch):
    monkeypatch.setenv("UPSD_PASSWORD", PASSWORD)
    views = {"ups1": SimpleNamespace(spec=make_spec())}
    client = UpsdClient(SimpleNamespace(views=views))
    async with running(client.run()):
        views["ups1"].spec = make_spec(upsd={"ups": "rack", "port": free_port()} | LOGIN)
        client.on_site()
        await until(lambda: client.faults, "the failed check of the login")
        client.on_site()
        assert client.faults, "an unchanged cabinet keeps its link"
        views["ups1"].spec = make_spec()
        client.on_site()
        assert client.faults == {}
