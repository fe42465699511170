from types import SimpleNamespace

import pytest

from jarwatch.loopback import running
from jarwatch_controller.service import scheduler as scheduler_module
from jarwatch_controller.service.scheduler import (
    MAX_JOBS,
    MAX_WAITING,
    MAX_WAITING_BYTES,
    OVERLOAD_CABINETS,
    Scheduler,
)
from tests.support.waiting import until


class Harness:
    """Notes what a scheduler runs, on a clock that only `cost_s` and the test move."""

    def __init__(self):
        self.now_s = self.cost_s = 0.0
        self.done, self.dropped = [], []
        self.on_frame = lambda name: None
        self.scheduler = Scheduler(self._handle, self.dropped.append)

    def _handle(self, name, payload):
        self.now_s += self.cost_s
        self.done.append((name, payload))
        self.on_frame(name)
        return lambda: self.done.append((name, "follow_up"))

    def frames(self, name):
        return [what for who, what in self.done if who == name and what != "follow_up"]

    async def drain(self, *names):
        async with running(self.scheduler.run()):
            await until(lambda: not any(map(self.scheduler.has_waiting, names)))


@pytest.fixture
def harness(monkeypatch):
    harness = Harness()
    monkeypatch.setattr(scheduler_module, "time", SimpleNamespace(monotonic=lambda: harness.now_s))
    return harness


def numbered(count):
    return [b"%d" % number for number in range(count)]


async def test_a_quiet_cabinet_overtakes_a_flood_which_is_then_served_in_order(harness):
    for payload in numbered(1000):
        harness.scheduler.put("noisy", payload)
    harness.scheduler.put("quiet", b"trip")
    await harness.drain("noisy", "quiet")
    assert harness.done[1] == ("quiet", b"trip")
    assert (harness.frames("noisy"), harness.dropped) == (numbered(1000), [])


async def test_cabinets_near_the_cutoff_go_first_and_follow_ups_last(harness):
    harness.scheduler.put("a", b"")
    harness.scheduler.put("b", b"")
    harness.scheduler.put("low", b"", urgent=True)
    await harness.drain("a", "b", "low")
    order = ["low", "a", "b"]
    assert harness.done == [(name, b"") for name in order] + [(name, "follow_up") for name in order]


async def test_one_cabinet_s_frames_follow_ups_and_jobs_keep_their_order(harness):
    harness.scheduler.put("a", b"1")
    harness.scheduler.after_frames("a", "status", lambda: harness.done.append(("a", "command")))
    harness.scheduler.put("a", b"2", urgent=True)
    await harness.drain("a")
    assert [what for _, what in harness.done] == [b"1", "follow_up", "command", b"2", "follow_up"]


async def test_in_an_overload_every_frame_overtakes_the_jobs_which_all_still_run(harness):
    names = [str(number) for number in range(2 * OVERLOAD_CABINETS)]
    for name in names:
        for _ in range(5):
            harness.scheduler.after_frames(
                name, "status", lambda: harness.done.append(("", "command"))
            )
        harness.scheduler.put(name, b"")
    await harness.drain(*names)
    assert harness.done[: len(names)] == [(name, b"") for name in names]
    assert harness.done.count(("", "command")) == 5 * len(names)


async def test_a_full_backlog_counts_what_it_drops_and_keeps_the_newest_and_the_jobs(harness):
    harness.scheduler.put("noisy", b"first")
    harness.scheduler.after_frames(
        "noisy", "status", lambda: harness.done.append(("noisy", "command"))
    )
    for payload in numbered(2 * MAX_WAITING):
        harness.scheduler.put("noisy", payload)
    await harness.drain("noisy")
    assert len(harness.dropped) == MAX_WAITING + 1
    assert harness.frames("noisy") == ["command", *numbered(2 * MAX_WAITING)[MAX_WAITING:]]


def test_the_backlog_is_bounded_in_bytes_and_in_jobs_too(harness):
    for _ in range(200):
        harness.scheduler.put("noisy", b"x" * (MAX_WAITING_BYTES // 10))
    assert len(harness.dropped) == 190
    assert (
        sum(harness.scheduler.after_frames("noisy", "status", print) for _ in range(200))
        == MAX_JOBS
    )
    assert harness.scheduler.after_frames("noisy", "shutdown", print)


@pytest.mark.parametrize(
    ("cabinets", "taken"), [(OVERLOAD_CABINETS, 3), (OVERLOAD_CABINETS + 1, 1)]
)
async def test_only_an_overload_with_a_long_wait_skips_to_the_newest_frame(
    harness, cabinets, taken
):
    names = [str(number) for number in range(cabinets)]
    for payload in numbered(3):
        for name in names:
            harness.scheduler.put(name, payload)
    harness.now_s = 3.0
    await harness.drain(*names)
    assert harness.frames("0") == numbered(3)[-taken:]
    assert harness.scheduler.skipped == 3 * cabinets - sum(
        len(harness.frames(name)) for name in names
    )


async def test_urgent_frames_without_end_starve_nobody(harness):
    def keep_coming(name):
        if not harness.frames("calm"):
            harness.scheduler.put("low2" if name == "low1" else "low1", b"", urgent=True)

    harness.cost_s, harness.on_frame = 0.1, keep_coming
    harness.scheduler.put("calm", b"")
    harness.scheduler.put("low1", b"", urgent=True)
    await harness.drain("calm")
    assert 1.0 < harness.now_s < 1.6
