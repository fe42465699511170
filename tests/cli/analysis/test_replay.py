"""Measured logs through the emulated chips, the edge agent, Mosquitto and the controller."""

import asyncio
import json

import aiomqtt
import numpy as np
import pytest

from tests.support.data import ROOT, data_file
from tests.support.logs import CYCLE, read, write
from tests.support.servers import run_jarwatch

SAMPLE = ROOT / "examples" / "simulated-outage.csv"


def replay(broker, log, *flags):
    done = run_jarwatch("replay", log, "--mqtt-port", broker.port, "--json", *flags)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["frames"] == result["readings"]
    return result["events"]


def when(events, code):
    return [each["elapsed_s"] for each in events if each["code"] == code]


def discharges(log):
    """The times, the lowest voltage's time and the running amp-hours of each discharge."""
    string = log.strings[0]
    loaded = np.flatnonzero(string.current_a < -1)
    for rows in np.split(loaded, np.flatnonzero(np.diff(log.elapsed_s[loaded]) > 3600) + 1):
        time_s = log.elapsed_s[rows]
        given_ah = np.cumsum(-string.current_a[rows] * np.diff(time_s, prepend=time_s[0])) / 3600
        yield time_s, time_s[np.argmin(string.voltage_v[rows])], given_ah


def assert_one_timely_disconnect_each(events, path):
    opened_s = when(events, "disconnect_on")
    for at_s, (time_s, lowest_s, given_ah) in zip(opened_s, discharges(read(path)), strict=True):
        assert time_s[0] < at_s < lowest_s
        assert np.interp(at_s, time_s, given_ah) >= 0.95 * given_ah[-1]


@pytest.mark.parametrize("amps", ["3.0", "2.5", "2.0"])
def test_a_discharge_is_cut_once_late_but_before_its_lowest_voltage(broker, amps):
    path = data_file(f"bboxx-17ah/discharge-{amps}a.csv")
    events = replay(broker, path, "--capacity-ah", 17)
    assert_one_timely_disconnect_each(events, path)
    assert when(events, "shutdown_on")[0] <= when(events, "disconnect_on")[0]
    assert not when(events, "disconnect_failed")


def test_three_cycles_are_each_cut_recharged_and_restored(broker):
    path = data_file("bboxx-17ah/three-cycles.csv")
    events = replay(broker, path, "--capacity-ah", 17)
    assert_one_timely_disconnect_each(events, path)
    next_s = [time_s[0] for time_s, _, _ in discharges(read(path))][1:]
    for opened_s, until_s in zip(when(events, "disconnect_on"), [*next_s, np.inf], strict=True):
        between = [each for each in events if opened_s < each["elapsed_s"] < until_s]
        assert when(between, "bulk")[0] < when(between, "overcharge")[0]
        assert len(when(between, "disconnect_off")) == len(when(between, "shutdown_off")) == 1


def test_partial_discharges_and_a_fallen_sense_wire_never_trip(broker):
    events = replay(broker, data_file("libresolar/bench.csv"), "--capacity-ah", 17)
    assert when(events, "jar_sensor")
    assert [each for each in events if each["kind"] in ("order", "relay")] == []


def test_holes_and_a_dead_channel_in_a_log_are_no_collapse(broker, tmp_path):
    def row(p):
        second = {1200: "", 1260: "", 1320: "", 1800: 0, 1860: 0, 1920: 0}.get(p.s, p.v)
        return f"{p.s},{p.a},{3 * p.v},{p.v},{second},{p.v}"

    log = write(tmp_path, "s,A,V,jar 1,jar 2,jar 3", row, CYCLE[:50])
    events = replay(broker, log, "--capacity-ah", 17)
    assert {each["jar"] for each in events if each["code"] == "jar_sensor"} == {2}
    assert not when(events, "shutdown_on")


async def test_nothing_stays_retained_on_the_broker(broker):
    await asyncio.to_thread(replay, broker, SAMPLE, "--capacity-ah", 24)
    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        await client.subscribe("#")
        await client.publish("end", b"")  # Whatever is retained comes before this.
        assert (await anext(client.messages)).topic.value == "end"


def test_with_no_broker_given_it_brings_its_own_and_names_the_weak_jar():
    done = run_jarwatch("replay", SAMPLE, "--capacity-ah", 24)
    assert "Disconnect: jar 3" in done.stdout
    assert "1 shutdown, 1 disconnect." in done.stdout
