"""The bank in the real programs: over a broker, in history and in the console."""

import pytest
import tomlkit
from playwright.sync_api import expect

from jarwatch_controller.history.influx import connect
from jarwatch_schemas.site.loader import load_site
from tests.support.bank import EXAMPLE, PAPERS_ROLES, Loop, example_table
from tests.support.browser import chromium, visit
from tests.support.demo import Demo
from tests.support.history import HistoryRig, at
from tests.support.influx import influxd
from tests.support.observer import Observer
from tests.support.servers import jarwatch, run_jarwatch
from tests.support.waiting import wait_until

PUBLISHED_ROLES = {str(battery): role for battery, role in PAPERS_ROLES.items()}


def write_example(folder, **tables):
    table = example_table() | {"data_dir": "data"} | tables
    del table["http"]
    (folder / "site.toml").write_text(tomlkit.dumps(table))
    return folder / "site.toml"


def roles(seen):
    return [state["bank"] for state in seen.all("state", "bank1") if state["bank"]]


def test_the_example_passes_check_on_the_emulated_bus():
    result = run_jarwatch("check", EXAMPLE, "--emulate")
    assert result.returncode == 0, result.stdout + result.stderr
    assert "10 switched batteries for 12 V" in result.stdout
    assert "note:" not in result.stdout


def test_the_example_runs_and_obeys_over_a_broker(tmp_path, broker):
    path = write_example(tmp_path, mqtt={"port": broker.port})
    edge = jarwatch("edge", path, "--cabinet", "bank1", "--emulate", log=tmp_path / "edge.log")
    controller = jarwatch("controller", path, log=tmp_path / "controller.log")
    with Observer(broker.port, "lab") as seen, controller, edge:
        wait_until(lambda: any({"load", "spare"} <= {*r.values()} for r in roles(seen)), "a load")
        seen.publish("command/set_mode", {"mode": "manual", "load": [1, 2, 7]}, "bank1")
        reply = wait_until(lambda: seen.last("reply", "bank1"), "the reply")
        assert reply["ok"], reply
        wait_until(
            lambda: {b for b, role in roles(seen)[-1].items() if role == "load"} == {"1", "2", "7"},
            "the chosen batteries",
        )

        def short_is_refused():
            frame = seen.last("telemetry", "bank1")
            answers = {"boot_id": frame["boot_id"], "seq": frame["seq"]}
            order = {"answers": answers, "closed": ["7.load0", "1.load0", "1.load6"]}
            seen.publish("switch", order, "bank1")
            return "bank_refused" in seen.alarms("bank1")

        wait_until(short_is_refused, "the refusal")
        closed = seen.last("telemetry", "bank1")["outputs"]["bank"]["closed"]
        assert len(closed) == 3
        assert not {"1.load0", "1.load6"} <= {*closed}


async def test_history_has_each_battery_its_role_and_every_switch(tmp_path):
    with influxd(tmp_path) as influx:
        site = load_site(write_example(tmp_path, influxdb={"url": influx.url}))
        loop, rig = Loop(site.cabinet("bank1")), HistoryRig(site)
        frames = [loop.step() for _ in range(6)]
        await rig.take([f.model_copy(update={"time": at(f.uptime_s)}) for f in frames], "bank1")
        async with connect(site.influxdb) as server:
            await server.prepare()
            while await rig.influx_writer.send_batch(server):
                pass
        jars = influx.points("SELECT last(voltage_v) FROM jar GROUP BY *")
        state = influx.points('SELECT * FROM "state"')[-1]
        switches = influx.points("SELECT message FROM event WHERE kind = 'bank'")

    true_v = {name: string.jar_v[0] for name, string in loop.plant.terminals.strings.items()}
    assert {jar["string"]: jar["last"] for jar in jars} == pytest.approx(true_v, abs=0.02)
    assert {battery: state[f"battery_{battery}"] for battery in PAPERS_ROLES} == PAPERS_ROLES
    assert switches[-1]["message"].startswith("Load on 5+4, 6, 10;")
    rows = await rig.history.rows("bank1", at(0), at(10))
    assert len(rows) == len(frames), "every reading around a switch is kept"
    published = rig.controller.cabinets["bank1"].state
    assert rows[-1].soc_pct == pytest.approx(published.soc_pct, abs=0.001)
    assert [s.current_a < 0 for s in rows[-1].strings if s.id in ("8", "10")] == [False, True]


def test_the_demo_reaches_the_papers_arrangement_then_swaps_out_a_drained_battery(tmp_path):
    with Demo(tmp_path, "--scenario", "bank") as demo, Observer(demo.mqtt_port, "demo") as seen:
        wait_until(lambda: PUBLISHED_ROLES in roles(seen), "the paper's arrangement")
        swapped = PUBLISHED_ROLES | {"6": "charging", "8": "load"}
        wait_until(lambda: swapped in roles(seen), "the swap")
        states = seen.all("state", "bank1")
        assert all(state["voltage_v"] > 11.3 for state in states if state["seq"] > 1)

        with chromium() as browser, visit(browser, f"{demo.url}#token={demo.token}") as page:
            page.get_by_role("link").filter(has_text="on load").click()
            tiles = page.get_by_role("region", name="Batteries").get_by_role("button")
            expect(tiles).to_have_count(10)
            expect(tiles.nth(1)).to_contain_text("Isolated")
            expect(tiles.nth(7)).to_contain_text("On load")
            expect(page.get_by_text("Battery 9 is hot and low").first).to_be_visible()
            assert not page.errors
