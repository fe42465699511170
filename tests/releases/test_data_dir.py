"""Today's programs open what release 1 stored, and show it as release 1 did."""

import csv
import json
import sqlite3
from collections import Counter
from contextlib import closing
from datetime import datetime
from urllib.parse import urlsplit

import pytest

from jarwatch.backup import back_up
from jarwatch_controller.history import EventQuery, database
from jarwatch_controller.history.reader import Reader
from jarwatch_controller.service import store
from tests.releases.compatibility import breaks
from tests.releases.data_dir import CABINETS, KEPT, put_back
from tests.releases.live import http
from tests.releases.reopen import leaves, reopen
from tests.releases.source import RECORDS, TODAY
from tests.support.demo import Demo
from tests.support.servers import listening
from tests.support.waiting import wait_until

THEN = json.loads((RECORDS / "reopened.json").read_text())
HTTP = json.loads((RECORDS / "http.json").read_text())


@pytest.fixture(scope="module")
def now(tmp_path_factory):
    return reopen(tmp_path_factory.mktemp("reopened"), TODAY, THEN["unsent"])


def differences(then, now):
    now = {path: now.get(path, "missing") for path in then}
    return {path: (then[path], now[path]) for path in then if then[path] != now[path]}


def test_nothing_is_set_aside(now):
    assert not list(now.data_dir.rglob("*damaged*"))
    with closing(sqlite3.connect(now.data_dir / "state-hq.sqlite")) as file:
        assert file.execute("SELECT * FROM unreadable").fetchall() == []
    assert not now.faults
    assert not now.alarms & {"state_storage", "history_dropped", "edge_storage", "settings_differ"}


def test_every_saved_value_is_read_and_saved_again(now):
    assert now.saved_before["ups1.ups.monitor.gauge.strings.a.capacities.measured.2"] < 0.9
    for path, (before, after) in differences(now.saved_before, now.saved_after).items():
        # Commands run out by the wall clock while no frames arrive.
        assert path.endswith((".limit_for_s", ".maintenance_for_s", ".waited_s")), (
            path,
            before,
            after,
        )
        assert after == pytest.approx(3600 if "maintenance" in path else before, abs=120), path
    commanded = [value for path, value in now.saved_after.items() if "maintenance_for_s" in path]
    assert [left_s > 0 for left_s in commanded] == [True] * len(CABINETS), "not saved again"


@pytest.mark.parametrize("cabinet", CABINETS)
def test_the_next_frame_continues_where_release_1_stopped(now, cabinet):
    """The estimators may improve, so their results need only be near."""
    then, state = THEN["states"][cabinet], now.states[cabinet]
    for field in ("status", "power", "supply", "cause", "mode", "bank"):
        assert state[field] == then[field], field
    assert state["soc_pct"] == pytest.approx(then["soc_pct"], abs=2)
    assert state["bank_soc_pct"] == pytest.approx(then["bank_soc_pct"], abs=1)
    assert state["runtime_s"] == pytest.approx(then["runtime_s"], rel=0.1)

    def alarms(state):
        return {(a["code"], a["jar"], a["since"], a["acknowledged"]) for a in state["alarms"]}

    saved = {alarm for alarm in alarms(then) if alarm[2] in now.saved_before.values()}
    assert saved or cabinet == "bank1"
    assert alarms(state) >= saved


def test_events_and_discharges_are_kept(now):
    assert THEN["journals"]["ups1"]["discharges"]
    assert not differences(dict(leaves(THEN["journals"])), dict(leaves(now.journals)))


def test_the_files_are_migrated_and_answer_as_a_backup_from_before_does(now, tmp_path):
    def version(path):
        with closing(sqlite3.connect(path)) as file:
            return file.execute("PRAGMA user_version").fetchone()[0]

    put_back(tmp_path / "data")
    back_up(tmp_path / "data", old := tmp_path / "backup")
    for name, module in (("state-hq.sqlite", store), ("history-hq.sqlite", database)):
        assert (version(old / name), version(now.data_dir / name)) == (1, len(module.MIGRATIONS))
    before, after = (Reader(folder / "history-hq.sqlite") for folder in (old, now.data_dir))
    events = list(before.every_event(EventQuery()))
    assert len(events) == len(before.events(None, 1000)) > 20
    assert [found for found in after.every_event(EventQuery()) if not found.event.id] == events
    first = before.discharges("ups1", 9)[-1].id
    assert after.discharge_report("ups1", first) == (before.discharge("ups1", first), None)


def test_every_reading_is_exported_as_before(now):
    texts = (RECORDS / "export.csv").read_text(), now.export
    then, rows = (list(csv.DictReader(text.splitlines())) for text in texts)
    assert len(rows) == len(then) > 100
    assert not differences(dict(leaves(then)), dict(leaves(rows)))


def test_a_disconnected_load_stays_disconnected(now):
    latch = json.loads((KEPT / "edge/ups2/latch.json").read_text())
    assert now.outputs["ups2"]["supply"] == latch["supply"] == "disconnected"
    assert latch["cause"].items() <= now.outputs["ups2"]["cause"].items()
    assert now.outputs["ups1"]["supply"] == "on"


@pytest.mark.parametrize("cabinet", CABINETS)
def test_the_spool_is_delivered_to_history(now, cabinet):
    """The first unsent frame was published live. The others can only have come from the spool."""

    def rows(text):
        return [row for row in csv.DictReader(text.splitlines()) if row["cabinet"] == cabinet]

    end = datetime.fromisoformat(rows(now.export)[-1]["time"])
    delivered = Counter(
        (row["string"], float(row["jar_1_v"]), float(row["current_a"]))
        for row in rows(now.export_after)
        if 0 < (datetime.fromisoformat(row["time"]) - end).total_seconds() < 20
    )
    assert delivered >= Counter(
        (string["id"], round(string["jar_v"][0], 3), round(string["current_a"], 3))
        for frame in THEN["unsent"][cabinet]
        for string in frame["strings"]
    )


@pytest.mark.parametrize("section", HTTP)
def test_http_offers_all_that_release_1_did(now, section):
    found = breaks(HTTP[section], getattr(now, section))
    assert not found, "\n".join(found)


def test_the_demo_keeps_its_route(tmp_path):
    with Demo(tmp_path, "--scenario", "quiet", "--cabinets", "1") as demo:
        port, token = urlsplit(demo.url).port, demo.token
        wait_until(lambda: listening(port), "the console")
        assert http(port, "/api/demo", {"action": "fail_mains"}, token)["ok"] is True
        assert http(port, "/api/site")["demo"].keys() >= {"caption", "speed", "battery_time_s"}
