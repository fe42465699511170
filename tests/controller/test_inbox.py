from types import SimpleNamespace

import pytest

from jarwatch.loopback import running
from jarwatch_controller import inbox as inbox_module
from jarwatch_controller.inbox import CROWD, MAX_ERRANDS, MAX_WAITING, MAX_WAITING_BYTES, Inbox
from tests.support.waiting import until


class Desk:
    """Notes what an inbox hands out, on a clock that only `cost_s` and the test move."""

    def __init__(self):
        self.now_s = self.cost_s = 0.0
        self.done, self.dropped = [], []
        self.on_frame = lambda name: None
        self.inbox = Inbox(self._handle, self.dropped.append)

    def _handle(self, name, payload):
        self.now_s += self.cost_s
        self.done.append((name, payload))
        self.on_frame(name)
        return lambda: self.done.append((name, "sequel"))

    def frames(self, name):
        return [what for who, what in self.done if who == name and what != "sequel"]

    async def drain(self, *names):
        async with running(self.inbox.run()):
            await until(lambda: not any(map(self.inbox.has_waiting, names)))


@pytest.fixture
def desk(monkeypatch):
    desk = Desk()
    monkeypatch.setattr(inbox_module, "time", SimpleNamespace(monotonic=lambda: desk.now_s))
    return desk


def numbered(count):
    return [b"%d" % number for number in range(count)]


async def test_a_quiet_cabinet_overtakes_a_flood_which_is_then_served_in_order(desk):
    for payload in numbered(1000):
        desk.inbox.put("noisy", payload)
    desk.inbox.put("quiet", b"trip")
    await desk.drain("noisy", "quiet")
    assert desk.done[1] == ("quiet", b"trip")
    assert (desk.frames("noisy"), desk.dropped) == (numbered(1000), [])


async def test_the_endangered_go_first_and_sequels_last(desk):
    desk.inbox.put("a", b"")
    desk.inbox.put("b", b"")
    desk.inbox.put("low", b"", urgent=True)
    await desk.drain("a", "b", "low")
    order = ["low", "a", "b"]
    assert desk.done == [(name, b"") for name in order] + [(name, "sequel") for name in order]


async def test_one_cabinet_s_frames_sequels_and_errands_keep_their_order(desk):
    desk.inbox.put("a", b"1")
    desk.inbox.after_frames("a", "status", lambda: desk.done.append(("a", "command")))
    desk.inbox.put("a", b"2", urgent=True)
    await desk.drain("a")
    assert [what for _, what in desk.done] == [b"1", "sequel", "command", b"2", "sequel"]


async def test_in_a_crowd_every_frame_overtakes_the_errands_which_all_still_run(desk):
    names = [str(number) for number in range(2 * CROWD)]
    for name in names:
        for _ in range(5):
            desk.inbox.after_frames(name, "status", lambda: desk.done.append(("", "command")))
        desk.inbox.put(name, b"")
    await desk.drain(*names)
    assert desk.done[: len(names)] == [(name, b"") for name in names]
    assert desk.done.count(("", "command")) == 5 * len(names)


async def test_a_full_backlog_counts_what_it_drops_and_keeps_the_newest_and_the_errands(desk):
    desk.inbox.put("noisy", b"first")
    desk.inbox.after_frames("noisy", "status", lambda: desk.done.append(("noisy", "command")))
    for payload in numbered(2 * MAX_WAITING):
        desk.inbox.put("noisy", payload)
    await desk.drain("noisy")
    assert len(desk.dropped) == MAX_WAITING + 1
    assert desk.frames("noisy") == ["command", *numbered(2 * MAX_WAITING)[MAX_WAITING:]]


def test_the_backlog_is_bounded_in_bytes_and_in_errands_too(desk):
    for _ in range(200):
        desk.inbox.put("noisy", b"x" * (MAX_WAITING_BYTES // 10))
    assert len(desk.dropped) == 190
    assert sum(desk.inbox.after_frames("noisy", "status", print) for _ in range(200)) == MAX_ERRANDS
    assert desk.inbox.after_frames("noisy", "shutdown", print)


@pytest.mark.parametrize(("cabinets", "taken"), [(CROWD, 3), (CROWD + 1, 1)])
async def test_only_a_crowd_that_is_overdue_skips_to_the_newest_frame(desk, cabinets, taken):
    names = [str(number) for number in range(cabinets)]
    for payload in numbered(3):
        for name in names:
            desk.inbox.put(name, payload)
    desk.now_s = 3.0
    await desk.drain(*names)
    assert desk.frames("0") == numbered(3)[-taken:]
    assert desk.inbox.skipped == 3 * cabinets - sum(len(desk.frames(name)) for name in names)


async def test_urgent_frames_without_end_starve_nobody(desk):
    def keep_coming(name):
        if not desk.frames("calm"):
            desk.inbox.put("low2" if name == "low1" else "low1", b"", urgent=True)

    desk.cost_s, desk.on_frame = 0.1, keep_coming
    desk.inbox.put("calm", b"")
    desk.inbox.put("low1", b"", urgent=True)
    await desk.drain("calm")
    assert 1.0 < desk.now_s < 1.6
