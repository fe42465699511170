"""A site is upgraded one machine at a time, so each release must work with the other."""

from concurrent.futures import ThreadPoolExecutor
from itertools import groupby

import pytest

from tests.releases.edge import WEAK_JAR
from tests.releases.live import live_site
from tests.releases.source import TODAY

pytestmark = pytest.mark.slow

MISSED = {1, 2, 3}
"""The frames that the edge takes before the controller starts."""


def play_outage(folder, edge_source, controller_source):
    with live_site(folder) as site:
        edge = site.start_edge(edge_source, "ups1")
        edge.step(1, frames=len(MISSED))
        site.start_controller(controller_source)
        edge.step(10, frames=6)
        edge.mains = False
        edge.step(2, frames=5)
        edge.step_until(15, supply="shutting_down")
        edge.step_until(3, supply="disconnected")
        edge.step(3, frames=2)
        edge.mains = True
        edge.step(10, frames=3)
        site.command("ups1", "limit_charge_current", current_a=1.9, duration_s=86_400)
        edge.step_until(120, supply="on")
        edge.step(10, frames=2)
        boot_id = edge.frame["boot_id"]
        edge.scan_until(lambda: site.stored("ups1", boot_id) >= MISSED, "the missed frames")
        edge.stop()
        site.stop_controller()
    return site.seen, edge.answers


def test_an_outage_passes_under_either_mix_of_releases(tmp_path, release_1):
    """Both mixes run at once, because each spends most of its time waiting for confirmations."""
    mixes = {"old_edge": (release_1, TODAY), "old_controller": (TODAY, release_1)}
    with ThreadPoolExecutor() as threads:
        plays = {}
        for name, sources in mixes.items():
            (tmp_path / name).mkdir()
            plays[name] = threads.submit(play_outage, tmp_path / name, *sources)
    for name, play in plays.items():
        print(f"checking {name}")
        seen, answers = play.result()
        check_orders(seen, answers)
        check_setpoints(seen, answers)
        check_alarms(seen, answers)
        resent = {frame["seq"] for sent in seen.all("backfill") for frame in sent["frames"]}
        assert resent >= MISSED


def check_orders(seen, answers):
    assert seen.actions() == ["shutdown", "disconnect", "restore"]
    outputs = [answer["frame"]["outputs"] for answer in answers]
    assert {o["order_id"] for o in outputs} - {None} == {o["id"] for o in seen.all("shutdown")}
    causes = {
        (o["cause"]["by"], o["cause"]["jar"]) for o in outputs if o["supply"] == "disconnected"
    }
    assert causes == {("controller", WEAK_JAR)}
    servers = [state for state, _ in groupby(answer["servers"] for answer in answers)]
    assert servers == ["running", "stopping", "halted", "off", "running"]


def check_setpoints(seen, answers):
    """An edge that is left alone floats, so only the controller can have asked for this."""
    setpoint, last = seen.last("setpoint"), answers[-1]
    assert (setpoint["stage"], setpoint["current_a"]) == ("bulk", 1.9)
    assert last["frame"]["outputs"]["stage"] == "bulk"
    assert last["charger"] == pytest.approx([setpoint["voltage_v"], 1.9], abs=0.1)
    assert last["frame"]["strings"][0]["current_a"] == pytest.approx(1.9, abs=0.1)


def check_alarms(seen, answers):
    assert all(answer["frame"]["settings_id"] for answer in answers)
    raised = {event["code"] for event in seen.all("event") if event["kind"] == "alarm_raised"}
    assert raised >= {"on_battery", "battery_low", "jar_at_cutoff", "load_disconnected"}
    assert not raised & {"settings_differ", "edge_tripped", "bad_frames", "history_dropped"}
