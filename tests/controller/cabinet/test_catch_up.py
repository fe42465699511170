"""Missed frames give the same alarms, events and learning as frames that came in time."""

from collections import Counter
from datetime import timedelta

import pytest

from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.cabinet.catch_up import PATIENCE_S, UNKNOWN_END_S, CatchUp
from jarwatch_controller.cabinet.result import Now
from jarwatch_controller.commands.handler import CommandHandler
from tests.support.bench import EPOCH
from tests.support.edge_alone import edge_alone
from tests.support.frames import make_spec

SPEC = make_spec(4)
pytestmark = pytest.mark.failure(48)


@pytest.fixture(scope="module")
def outage():
    return edge_alone(SPEC)


@pytest.fixture(scope="module")
def in_time(outage):
    return Driver().live(outage.frames)


class Driver:
    """Calls a cabinet and its `CatchUp` as the controller does. A frame comes at its `time`."""

    def __init__(self):
        self.cabinet = Cabinet(SPEC, 0.0)
        self.catch_up = CatchUp(self.cabinet)
        self.now = Now(0.0, EPOCH)
        self.events, self.orders, self.discharges = [], [], []

    def restart(self):
        self.cabinet = Cabinet(SPEC, self.now.monotonic_s, self.cabinet.memory())
        self.catch_up = CatchUp(self.cabinet, self.catch_up.memory())
        return self

    def live(self, frames):
        for frame in frames:
            self.now = Now((frame.time - EPOCH).total_seconds(), frame.time)
            result = self.cabinet.protect(frame, self.now)
            self.catch_up.note_frame(result)
            self.deliver(self.cabinet.follow_up(result))
            self.wait(0)
        return self

    def missed(self, frames):
        for frame in frames:
            list(self.catch_up.take_missed(frame, frame.time, self.now.monotonic_s))
        return self

    def wait(self, seconds):
        self.now = Now(self.now.monotonic_s + seconds, self.now.wall + timedelta(seconds=seconds))
        for result in self.catch_up.step(self.now):
            self.deliver(result)
        return self

    def deliver(self, result):
        self.catch_up.note_events(result)
        self.events += result.events
        self.orders += [m for leaf, m in result.publications if leaf == "shutdown"]
        self.discharges += filter(None, [result.discharge])

    @property
    def story(self):
        """All but a live controller's own orders, which this edge ignores."""
        return Counter(
            (event.kind, event.code)
            for event in self.events
            if event.detail.get("by") != "controller" and event.code != "order_unconfirmed"
        )

    @property
    def learnt(self):
        monitor, alarms = self.cabinet.logic.monitor, self.cabinet.battery_alarms
        capacities = [jar.capacity_pct for jar in monitor.gauge.capacities()]
        verdicts = [jar.verdict for jar in monitor.health.report().jars]
        percentages = [*capacities, monitor.latest.estimate.soc_pct]
        return percentages, verdicts, {(a.code, a.jar, a.active) for a in alarms}

    def assert_knows_the_same_as(self, other):
        """A discharge that is resumed from its saved state gives nearly the same figures."""
        assert (self.story, self.learnt[1:]) == (other.story, other.learnt[1:])
        assert self.learnt[0] == pytest.approx(other.learnt[0], abs=1)


def test_the_outage_has_all_that_could_be_missed(in_time):
    capacities, verdicts, alarms = in_time.learnt
    assert (capacities[2] < 75, verdicts[2]) == (True, "replace")
    assert {("edge_tripped", 3, False), ("capacity_replace", 3, True)} <= alarms
    assert in_time.story["alarm_cleared", "load_disconnected"] == 1
    assert in_time.story["order", "disconnect"] == in_time.story["discharge", "ended"] == 1


@pytest.mark.parametrize("restarted", [True, False], ids=["controller off", "network down"])
@pytest.mark.parametrize(
    ("leaves", "returns"),
    [
        ("failed", "restored"),
        ("failed", "halfway"),
        ("failed", "disconnected"),
        ("halfway", "restored"),
    ],
)
def test_any_part_of_an_outage_may_come_late(outage, in_time, leaves, returns, restarted):
    frames, first, last = outage.frames, outage.at[leaves] - 2, outage.at[returns] + 2
    driver = Driver().live(frames[:first])
    if restarted:
        driver.restart()
    driver.live(frames[last : last + 3])
    orders = len(driver.orders)
    driver.missed(frames[first:last]).wait(0)
    assert (driver.catch_up.memory(), len(driver.orders)) == (None, orders)
    driver.live(frames[last + 3 :])
    driver.assert_knows_the_same_as(in_time)
    assert driver.discharges[-1].delivered_ah == in_time.discharges[0].delivered_ah


def test_a_late_event_has_its_true_time_and_says_that_it_is_late(outage):
    frames, first, last = outage.frames, outage.at["failed"], outage.at["restored"] + 1
    driver = Driver().live(frames[:first]).live(frames[last : last + 1])
    event = driver.missed(frames[first:last]).wait(0).events[0]
    assert (event.message, event.detail) == ("On battery (reported late)", {"late": True})
    assert frames[first].time <= event.time <= frames[first + 1].time


def test_a_restart_and_a_second_gap_while_the_frames_arrive(outage, in_time):
    frames, first, last = outage.frames, outage.at["failed"], outage.at["restored"] + 1
    middle = outage.at["halfway"]
    driver = Driver().live(frames[:first]).restart().live(frames[last : last + 1])
    driver.missed(frames[first:middle]).restart().live(frames[last + 1 : last + 3])
    driver.live(frames[last + 6 : last + 7]).missed(frames[middle - 5 : last])
    driver.missed(frames[last + 3 : last + 6]).live(frames[last + 7 :])
    driver.assert_knows_the_same_as(in_time)


@pytest.mark.parametrize("sent", [1, 4], ids=["its first frame", "a later frame"])
def test_the_edge_lost_its_power_too_and_returns_with(sent):
    outage = edge_alone(SPEC, reboots=True)
    frames, first = outage.frames, outage.at["failed"]
    last = next(n for n, f in enumerate(frames) if (f.boot_id, f.seq) == ("boot2", sent))
    driver = Driver().live(frames[:first]).restart().live(frames[last : last + 1])
    driver.missed(frames[first:last]).live(frames[last + 1 :])
    in_time = Driver().live(frames)
    driver.assert_knows_the_same_as(in_time)


def test_a_jar_that_is_replaced_meanwhile_does_not_inherit_the_old_one_s_capacity(outage):
    frames, first = outage.frames, outage.at["failed"]
    driver = Driver().live(frames[:first]).live(frames[-1:])
    handler = CommandHandler(driver.cabinet)
    driver.deliver(handler.take("replace_jar", b'{"jar": 3}', driver.now, source="test").out)
    driver.missed(frames[first:-1]).wait(0)
    assert driver.story["discharge", "ended"] == 1
    assert driver.cabinet.logic.monitor.health.report().jars[2].capacity_pct is None


@pytest.mark.parametrize(("seq", "patience_s"), [(1, UNKNOWN_END_S), (9, PATIENCE_S)])
def test_waiting_ends_if_no_frame_comes_and_later_ones_teach_nothing(outage, seq, patience_s):
    frames, first = outage.frames, outage.at["failed"]
    again = frames[-1].model_copy(update={"boot_id": "new", "seq": seq})
    driver = Driver().live(frames[:first]).live([again])
    assert driver.wait(patience_s - 1).catch_up.memory()
    assert driver.wait(1).catch_up.memory() is None
    assert driver.missed(frames[first:-1]).wait(0).events == []
