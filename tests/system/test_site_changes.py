"""Missed frames, edits, renaming, reloading and backup, with a controller on a real broker."""

import asyncio
import shutil
import signal
import socket

import aiohttp
import pytest

from jarwatch.backup import back_up
from jarwatch_controller.integrations.base import Integration
from jarwatch_controller.service.cabinets import review_state
from jarwatch_schemas.site.loader import load_site
from tests.support.frames import make_frame
from tests.support.learnt_site import LearntSite
from tests.support.observer import Observer
from tests.support.servers import free_port, jarwatch, listening, mosquitto, run_jarwatch
from tests.support.waiting import until, wait_until


@pytest.fixture(scope="module")
def learnt(tmp_path_factory):
    """A `data_dir` after an outage of ups1, and the capacities that it showed."""
    folder = tmp_path_factory.mktemp("learnt")

    async def learn(site):
        async with site.running():
            await site.miss_an_outage()
            return site.capacities()

    with mosquitto(folder) as broker, Observer(broker.port) as seen:
        return folder / "data", asyncio.run(learn(LearntSite(folder, broker.port, seen))), seen


@pytest.fixture
def capacities(learnt):
    assert learnt[1]["a", 3] < 75
    return learnt[1]


@pytest.fixture
def site(learnt, tmp_path, broker):
    shutil.copytree(learnt[0], tmp_path / "data")
    with Observer(broker.port) as seen:
        yield LearntSite(tmp_path, broker.port, seen)


def strings(**jars):
    return lambda table: table["cabinets"]["ups1"].update(strings=jars)


def renamed(**settings):
    def change(table):
        table["cabinets"]["east"] = table["cabinets"].pop("ups1") | settings

    return change


RENAMED = renamed(renamed_from="ups1", strings={"b": 4}, strings_renamed_from={"b": "a"})


@pytest.mark.failure(48)
async def test_an_outage_in_backfill_is_announced_recorded_and_alarmed(site, learnt):
    heard = {event["id"]: event for event in learnt[2].all("event")}
    stored = {event.id: event for event in site.events() if event.detail.get("late")}
    assert {"battery", "disconnect", "load_disconnected", "mains"} <= {
        heard[key]["code"] for key in stored
    }
    assert learnt[2].actions() == []
    async with site.running():
        await site.float()
        assert {"edge_tripped", "capacity_replace"} <= {
            alarm.code for alarm in site.controller.views["ups1"].snapshot().alarms
        }
    [record] = site.history.discharges("ups1", 9)
    [began] = site.events(codes="battery")
    assert abs((began.time - record.started_at).total_seconds()) < 10
    assert site.history.discharge_report("ups1", record.id).health.jars[2].verdict == "replace"


@pytest.mark.failure(50)
@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (strings(a=5), "the site file has string a (5 jars of 12 V and 24 Ah). If that is a mis"),
        (lambda table: table["batteries"]["test"].update(capacity_ah=26), "and 26 Ah). If that"),
        (strings(b=4), 'add strings_renamed_from = { b = "a" } to [cabinets.ups1]'),
        (renamed(), 'add renamed_from = "ups1" to its new table'),
        (lambda table: table.update(site="hg"), "rename each file *-hq.sqlite to *-hg.sqlite"),
    ],
    ids=["jars", "capacity", "string", "cabinet", "site"],
)
async def test_a_start_on_a_mistyped_file_erases_nothing(site, capacities, caplog, mistake, advice):
    site.edit(mistake)
    assert advice in " ".join(review_state(load_site(site.path)))
    async with site.running():
        site.seen.site = site.controller.site.site
        for name in site.controller.views:
            await site.float(name)
            assert site.capacities(name) == {}
    assert advice in caplog.text
    site.edit()
    async with site.running():
        assert site.capacities() == capacities
        assert site.controller.views["ups1"].health_report().jars[2].verdict == "replace"
    assert not [note for note in review_state(load_site(site.path)) if note.startswith("ups1")]


@pytest.mark.failure(50)
def test_check_says_what_does_not_match_and_changes_nothing(site):
    site.edit(strings(b=4))
    files = {path: path.read_bytes() for path in site.path.with_name("data").iterdir()}
    done = run_jarwatch("check", site.path)
    assert done.returncode == 0
    assert "saved state: ups1: What was learnt of string a (4 jars" in done.stdout
    assert files == {path: path.read_bytes() for path in site.path.with_name("data").iterdir()}


@pytest.mark.failure(50)
@pytest.mark.parametrize("how", ["restart", "reload", "after the mistake", "after the old file"])
async def test_a_renamed_cabinet_and_string_keep_their_past(site, capacities, how):
    events, readings = site.events(cabinets="ups1"), list(site.history.samples("ups1", 0, 2**53))
    earlier = {
        "after the mistake": [renamed(strings={"b": 4})],
        "after the old file": [RENAMED, len],
    }
    for change in earlier.get(how, []):
        site.edit(change)
        async with site.running():
            for name in site.controller.views:
                await site.float(name)
    site.edit(len if how == "reload" else RENAMED)
    for _ in range(2):
        async with site.running():
            await site.reload(RENAMED)
            assert site.capacities("east") == {("b", n): pct for (_, n), pct in capacities.items()}
            alarms = site.controller.views["east"].snapshot().alarms
            assert ("edge_tripped", "b") in {(alarm.code, alarm.string) for alarm in alarms}
    assert site.events(cabinets="ups1") == []
    assert {e.id for e in site.events(cabinets="east", string="b")} >= {
        event.id for event in events if event.string
    }
    now = {sample.packed: sample.layout for sample in site.history.samples("east", 0, 2**53)}
    assert {now[sample.packed].strings for sample in readings} == {'{"b": 4}'}
    assert list(site.history.spaced("east", readings[0].time_ms, readings[-1].time_ms, 600_000))
    [record] = site.history.discharges("east", 9)
    whole, conditions = site.history.discharge_report("east", record.id)
    assert (whole.cabinet, whole.curves.strings[0].id, whole.jars[0].string) == ("east", "b", "b")
    assert (conditions.strings, conditions.health.jars[0].string) == ({"b": 4}, "b")
    assert review_state(load_site(site.path)) == []


async def test_an_old_name_can_be_given_to_a_new_cabinet(site):
    def both(table):
        table["cabinets"]["east"] = table["cabinets"]["ups1"]

    site.edit(renamed(renamed_from="ups1"))
    async with site.running():
        await until(lambda: site.events(cabinets="east"))
        past = len(list(site.history.samples("east", 0, 2**53)))
        await site.reload(both)
        await site.float()
        assert site.capacities() == {}
    counts = [len(list(site.history.samples(name, 0, 2**53))) for name in ("east", "ups1")]
    assert counts == [past, 1]


async def test_cabinets_come_go_and_return_at_a_reload(site, capacities):
    async with site.running():
        await site.float()
        untouched = site.controller.cabinets["ups2"]
        await site.reload(renamed(strings={"x": 2, "y": 2}))
        await site.float("east")
        await until(lambda: site.seen.last("state")["status"] == "stale", "the last state")
        reply = await site.controller.command("ups1", "float", b"", source="test")
        assert reply.code == "unknown_cabinet"
        await site.reload(strings(a=5))
        await site.float()
        await site.reload()
        await site.float()
        assert (site.capacities(), site.controller.cabinets["ups2"]) == (capacities, untouched)
    assert [
        event.message.split(": ")[1] for event in site.events(codes="reload", cabinets="ups1")
    ] == [
        "The cabinet has new settings",
        "The cabinet was added",
        "The cabinet was removed",
    ]
    assert len(list(site.history.samples("east", 0, 2**53))) == 1
    assert not site.events(codes="software_fault,outlet_fault,history_dropped,bad_frames")


async def test_new_settings_do_not_restart_the_confirmation_of_a_cutoff(site):
    def frame(second, jar_v):
        return make_frame(second, [12.0, 12.0, jar_v, 12.0], -20.0, mains=False)

    async with site.running():
        for second, jar_v in enumerate([12.0, 9.6, 9.6, 9.6], 1):
            await site.live(frame(second, jar_v), "ups2")
        await site.reload(lambda table: table["cabinets"]["ups2"].update(description="Row 2"))
        view = site.controller.views["ups2"]
        assert (view.status, view.spec.settings.description) == ("online", "Row 2")
        assert "disconnect" not in site.seen.actions("ups2")
        await site.live(frame(5, 9.6), "ups2")
        await until(lambda: "disconnect" in site.seen.actions("ups2"), "the order")


async def test_the_console_and_nut_follow_a_reload_and_keep_their_clients(site):
    http, nut = free_port(), free_port()

    def serving(nut_port, change=len):
        return lambda t: (t.update(http={"port": http}, nut={"port": nut_port}), change(t))

    async def ask(line):
        writer.write(line + b"\n")
        return await reader.readline()

    async with site.running():
        await site.reload(serving(nut))
        await until(lambda: listening(nut))
        reader, writer = await asyncio.open_connection("127.0.0.1", nut)
        await site.reload(serving(nut, renamed()))
        await site.float("east")
        assert (await ask(b"GET VAR east ups.status")).startswith(b'VAR east ups.status "OL')
        assert await ask(b"GET VAR ups1 ups.status") == b"ERR UNKNOWN-UPS\n"
        writer.close()
        for path in ("metrics", "api/fleet"):
            async with aiohttp.request("GET", f"http://127.0.0.1:{http}/{path}") as response:
                text = await response.text()
            assert ('"east"' in text, '"ups1"' in text) == (True, False), path
        with socket.create_server(("127.0.0.1", 0)) as taken:
            await site.reload(serving(taken.getsockname()[1], renamed()))
            await until(lambda: "reload_failed" in site.seen.alarms("ups2"), "the alarm")
        assert listening(nut)


async def test_an_integration_that_starts_later_hears_its_topics_at_once(site):
    class Listener(Integration):
        subscriptions, heard = ["jarwatch/v1/hq/ups1/other"], asyncio.Event()

        def on_message(self, topic, payload, retained):
            self.heard.set()

    site.seen.publish("other", b"1", retain=True)
    async with site.running():
        await site.controller.start_integration(Listener())
        await until(Listener.heard.is_set, "the message")
        assert site.controller.link.connections == 1


def test_sighup_reloads_and_a_bad_file_is_refused_while_the_old_one_runs_on(site, tmp_path):
    def hang_up(words):
        controller.child.send_signal(signal.SIGHUP)
        wait_until(lambda: words in controller.output(), words)

    with jarwatch("controller", site.path, log=tmp_path / "log") as controller:
        wait_until(site.seen.controllers, "the controller")
        site.edit(lambda table: table.update(data_dir="other"))
        hang_up("a change of data_dir needs a restart")
        site.edit(strings(a=0))
        hang_up("cabinets.ups1.strings.a")
        wait_until(lambda: "reload_failed" in site.seen.alarms(), "the alarm")
        site.seen.publish("telemetry", make_frame(1, [13.6] * 4))
        wait_until(lambda: site.seen.last("state")["status"] == "online", "the frame")
        site.edit(RENAMED)
        hang_up("reloaded")
        wait_until(lambda: "edge_tripped" in site.seen.alarms("east"), "the renamed cabinet")
        wait_until(lambda: "reload_failed" not in site.seen.alarms("ups2"), "the alarm to clear")
        assert (controller.stop(), len(site.seen.controllers())) == (0, 1)
    assert "Traceback" not in controller.output()


@pytest.mark.failure(55)
async def test_a_controller_starts_on_the_backup_of_a_running_one(site, capacities, tmp_path):
    data, copy = tmp_path / "data", tmp_path / "copy"
    site.edit(lambda table: table.update(http={"port": free_port()}))
    async with site.running():
        first = await site.controller.command("ups1", "maintenance", b'{"id": 1}', source="test")
        await asyncio.to_thread(back_up, data, copy)
    assert {path.name for path in copy.iterdir()} == {
        path.name for path in data.iterdir() if not path.name.endswith(("-wal", "-shm"))
    }
    events, discharges = site.events(), site.history.discharges("ups1", 9)
    shutil.rmtree(data)
    site.edit(lambda table: table.update(data_dir="copy"))
    async with site.running():
        assert site.capacities() == capacities
        assert (
            await site.controller.command("ups1", "maintenance", b'{"id": 1}', source="") == first
        )
    assert [event.id for event in site.events()] == [event.id for event in events]
    assert [record.id for record in site.history.discharges("ups1", 9)] == [discharges[0].id]
