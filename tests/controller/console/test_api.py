"""What the page, a supervisor and Prometheus receive."""

import asyncio
import time

import pytest
from prometheus_client.parser import text_string_to_metric_families

from jarwatch_controller.console.middleware import MAX_SLOW_READS
from jarwatch_controller.history import History
from jarwatch_controller.history.reader import Reader
from jarwatch_controller.service.controller import STALLED_AFTER_S
from jarwatch_runtime.storage import StorageError
from jarwatch_schemas.commands import COMMANDS
from tests.support.console import FLOATING_V, console_site, serving
from tests.support.waiting import until

LOADED_V = [12.3, 12.31, 12.32, 12.33]


async def command(served, name, cabinet="ups1", **options):
    path = f"/api/cabinets/{cabinet}/commands/{name}"
    return await (await served.ask("POST", path, headers=served.bearer, **options)).json()


async def scrape(served):
    text = await served.text("/metrics")
    return {
        (
            sample.name,
            *(value for key, value in sample.labels.items() if key != "site"),
        ): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


async def test_the_fleet_comes_worst_first_and_the_rest_as_tiles(tmp_path, broker):
    names = [f"ups{number}" for number in range(1, 21)]
    async with serving(console_site(tmp_path, broker.port, cabinets=names)) as served:
        for name in set(names) - {"ups15", "ups17", "ups19"}:
            await served.feed(name)
        await served.feed("ups17", LOADED_V, -10.0, frames=2, mains=False)
        await served.feed("ups19", frames=4, jar_c=[44.0, 47.0, 44.0, 44.0])
        fleet = await served.json("/api/fleet")
    ranked = [cabinet["name"] for cabinet in fleet["featured"] + fleet["others"]]
    assert ranked[:3] == ["ups19", "ups15", "ups17"]
    assert ranked[3:] == [name for name in names if name not in ranked[:3]]
    assert fleet["levels"] == {"critical": 1, "silent": 1, "warning": 1, "ok": 17}
    assert (len(fleet["featured"]), fleet["on_battery"]) == (6, 1)
    assert [c["headline"] for c in fleet["featured"][:3]] == [
        "Jar 2 is too hot",
        "Offline",
        "On battery",
    ]
    statuses = fleet["featured"][0]["strings"][0]["jar_status"]
    assert [level for level, _ in statuses] == ["ok", "critical", "ok", "ok"]


async def test_a_silent_cabinet_shows_no_readings_and_exports_none(tmp_path, broker):
    async with serving(console_site(tmp_path, broker.port, stale_after_s=1)) as served:
        await served.feed("ups1")
        shown = await served.json_when("/api/cabinets/ups1", lambda c: c["level"] == "silent")
        metrics = await scrape(served)
    assert shown["activity"] == "Stale data" and shown["age_s"] >= 1
    assert shown["strings"][0]["jar_v"] == [None] * 4
    assert shown["state"]["voltage_v"] is None
    assert metrics["jarwatch_cabinet_status", "ups1", "stale"] == 1
    assert not [key for key in metrics if key[0].endswith(("_volts", "_ratio", "_amperes"))]


async def test_metrics_carry_the_state_in_base_units(served):
    await served.feed("ups1", LOADED_V, -10.0, frames=3, mains=False)
    await command(served, "explode")
    await command(served, "acknowledge")  # So that the published state is the last frame's.
    await served.ask("POST", "/api/cabinets/ups1/commands/float")
    state, metrics = served.controller.cabinets["ups1"].state, await scrape(served)
    assert metrics["jarwatch_cabinet_voltage_volts", "ups1"] == pytest.approx(sum(LOADED_V))
    assert metrics["jarwatch_cabinet_current_amperes", "ups1"] == -10
    assert metrics["jarwatch_cabinet_charge_ratio", "ups1"] == pytest.approx(state.soc_pct / 100)
    assert metrics["jarwatch_cabinet_runtime_seconds", "ups1"] == state.runtime_s
    assert metrics["jarwatch_cabinet_on_battery", "ups1"] == 1
    assert metrics["jarwatch_cabinet_alarms", "ups1", "on_battery", "warning"] == 1
    assert metrics["jarwatch_cabinet_refused_commands_total", "ups1"] == 1
    assert metrics["jarwatch_cabinets", "online"] == metrics["jarwatch_cabinets", "offline"] == 1
    assert metrics["jarwatch_http_refused_requests_total", "401"] == 1
    assert metrics["jarwatch_frames_total",] == 3


async def test_health_follows_the_broker(served, broker):
    await until(lambda: served.controller.ticked_s)
    assert await served.json("/healthz") == {"ok": True, "problems": []}
    broker.kill()
    await until(lambda: not served.controller.link.connected.is_set())
    unhealthy = await served.ask("GET", "/healthz")
    assert unhealthy.status == 503 and "MQTT broker" in await unhealthy.text()
    assert (await scrape(served))["jarwatch_healthy",] == 0
    broker.start()
    await until(served.controller.link.connected.is_set)
    assert await served.status("/healthz") == 200


async def test_a_controller_that_has_stopped_ticking_is_unhealthy(served, monkeypatch):
    stuck_s = time.monotonic() - STALLED_AFTER_S - 1
    stuck = property(lambda self: stuck_s, lambda self, value: None)
    monkeypatch.setattr(type(served.controller), "ticked_s", stuck, raising=False)
    unhealthy = await served.ask("GET", "/healthz")
    assert unhealthy.status == 503 and "has not checked its cabinets" in await unhealthy.text()


@pytest.mark.failure(19)
async def test_commands_take_the_one_path_with_its_codes_and_its_audit(served):
    await served.feed("ups1")
    first = await command(served, "maintenance", json={"id": "m", "note": "<b>Dust</b>"})
    assert first["ok"]
    assert await command(served, "maintenance", json={"id": "m", "note": "<b>Dust</b>"}) == first
    late = {"duration_s": 0, "expires_at": "2020-01-01T00:00:00Z"}
    assert (await command(served, "maintenance", json=late))["code"] == "expired"
    assert (await command(served, "maintenance", data=b"\xff["))["code"] == "invalid"
    assert (await command(served, "float", "ups9"))["code"] == "unknown_cabinet"
    assert (await command(served, "shutdown", "ups2"))["code"] == "unsafe"
    assert served.controller.cabinets["ups1"].state.maintenance

    def audited(journal):
        return [e["detail"] for e in journal["events"] if e["detail"].get("id") == "m"]

    [audit] = audited(await served.json_when("/api/cabinets/ups1/journal", audited))
    assert audit["source"] == "the console at 127.0.0.1"
    assert audit["arguments"]["note"] == "<b>Dust</b>"


async def test_every_command_but_three_has_a_form_and_the_dangerous_say_why(served):
    forms = {form["name"]: form for form in await served.json("/api/commands")}
    assert forms.keys() == COMMANDS.keys() - {"status", "acknowledge", "set_baseline"}
    assert all(forms[name]["risk"] for name in ("shutdown", "equalize", "battery_test"))
    assert not any(forms[name]["risk"] for name in ("float", "abort_test", "cancel_shutdown"))


async def test_the_shutdown_form_speaks_of_the_choices_that_it_shows(served):
    [form] = [form for form in await served.json("/api/commands") if form["name"] == "shutdown"]
    hints = {field["name"]: field["hint"] for field in form["fields"]}
    assert hints["stay_off"].startswith("With No,")
    assert "shutdown_lead_s" not in form["description"]


async def test_a_cabinet_whose_servers_are_stopping_is_not_normal(served):
    await served.feed("ups1")
    assert (await served.json("/api/cabinets/ups1"))["level"] == "ok"
    assert (await command(served, "shutdown"))["ok"]
    await served.feed("ups1")
    shown = await served.json_when("/api/cabinets/ups1", lambda c: c["state"]["supply"] != "on")
    assert (shown["level"], shown["activity"], shown["alarms"]) == ("warning", "Shutting down", [])


async def test_a_cabinet_that_only_observes_is_offered_what_it_supports(tmp_path, broker):
    async with serving(console_site(tmp_path, broker.port, charge_mode="observe")) as served:
        offered = (await served.json("/api/cabinets/ups1"))["commands"]
        arguments = {"current_a": 1, "mode": "manual", "jar": 1}
        codes = {name: (await command(served, name, json=arguments))["code"] for name in COMMANDS}
    supported = {name for name, code in codes.items() if code != "unsupported"}
    assert set(offered) == supported - {"abort_test"}


async def test_history_comes_by_the_second_or_the_minute(served):
    await served.feed("ups1")
    for step_s in (1, 60):
        path = f"/api/cabinets/ups1/history?span_s=600&step_s={step_s}"
        answer = await served.json_when(path, lambda answer: answer["rows"])
        [row] = answer["rows"]
        assert (answer["step_s"], row["strings"][0]["jar_v"]) == (step_s, FLOATING_V)
    assert row["time"].endswith(":00Z")
    assert (await served.json("/api/cabinets/ups1/history?span_s=86400"))["step_s"] > 1
    assert (await served.json("/api/cabinets/ups1/history?end_ms=0"))["rows"] == []


async def test_an_invalid_request_gets_the_reason(served):
    for path, status, said in [
        ("/api/cabinets/ups1/history?step_s=0", 400, "refused: step_s must be at least 1."),
        ("/api/cabinets/ups1/history?end_ms=1e99", 400, "end_ms"),
        ("/api/cabinets/ups1/history?span_s=soon", 400, "span_s must be a whole number"),
        ("/api/cabinets/ups9", 404, "no such cabinet"),
        ("/reports/ups1?discharge=none", 404, "no such discharge"),
    ]:
        response = await served.ask("GET", path)
        assert response.status == status and said in (await response.json())["message"], path


async def test_history_that_cannot_be_read_leaves_the_live_view_alone(served, monkeypatch):
    def unreadable(*_):
        raise StorageError("the disk has gone")

    monkeypatch.setattr(Reader, "events", unreadable)
    response = await served.ask("GET", "/api/events")
    assert response.status == 503 and "the disk has gone" in await response.text()
    assert await served.status("/api/cabinets/ups1") == 200


async def test_history_that_hangs_holds_up_only_a_bounded_queue_of_its_own(served, monkeypatch):
    released = asyncio.Event()

    async def hanging(*_):
        await released.wait()
        return []

    monkeypatch.setattr(History, "events", hanging)
    asked = [asyncio.create_task(served.status("/api/events")) for _ in range(MAX_SLOW_READS + 1)]
    assert await next(asyncio.as_completed(asked)) == 429
    await served.feed("ups1")
    assert await served.status("/api/cabinets/ups1") == await served.status("/metrics") == 200
    assert (await command(served, "float"))["ok"]
    released.set()
    assert sorted(await asyncio.gather(*asked)) == [200] * MAX_SLOW_READS + [429]


async def test_a_real_site_has_no_demo_actions(served):
    action = {"action": "fail_mains"}
    assert (await served.ask("POST", "/api/demo", headers=served.bearer, json=action)).status == 404
    assert (await served.json("/api/site"))["demo"] is None


async def test_only_a_demo_action_on_a_jar_that_exists_reaches_the_demo(tmp_path, broker):
    class RecordingDemo(list):
        async def perform(self, action):
            self.append(action.jar)

    demo = RecordingDemo()
    weaken = {"action": "weaken_jar", "cabinet": "ups1", "string": "a"}
    async with serving(console_site(tmp_path, broker.port), demo=demo) as served:
        for action, status in [
            (weaken | {"jar": 4}, 200),
            (weaken | {"jar": 5}, 404),
            (weaken | {"jar": 0}, 404),
            (weaken | {"jar": 1, "string": "b"}, 404),
            (weaken, 400),
            ({"action": "flood"}, 400),
        ]:
            response = await served.ask("POST", "/api/demo", headers=served.bearer, json=action)
            assert response.status == status, action
    assert demo == [4]


async def test_a_cabinet_that_cannot_be_drawn_leaves_the_fleet_page_working(served, caplog):
    await served.feed("ups2")
    served.controller.cabinets["ups1"].snapshot = lambda now: 1 / 0
    fleet = await served.json("/api/fleet")
    names = [[cabinet["name"] for cabinet in fleet[part]] for part in ("featured", "others")]
    assert names == [["ups2"], ["ups1"]]
    assert "ups1: software error: could not draw it" in caplog.text
