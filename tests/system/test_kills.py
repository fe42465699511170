"""A controller on a real broker is killed at 100 random moments. History has all that it said."""

import asyncio
import multiprocessing
import random
import time
from collections import Counter, defaultdict
from itertools import pairwise

import pytest

from jarwatch_controller.app import build_controller
from jarwatch_controller.history import EventQuery, recorder
from jarwatch_controller.history.database import history_path
from jarwatch_controller.history.reader import Reader
from jarwatch_controller.service import store
from jarwatch_schemas.messages import Cause, Outputs
from jarwatch_schemas.site.loader import load_site
from tests.support.frames import make_frame
from tests.support.observer import Observer
from tests.support.sites import write_site

KILLS, LONGEST_LIFE_S = 100, 0.15


def serve(path, connected):
    """Both files are written sooner than usual, so that a short life passes through every step."""
    store._GATHER_S, recorder.FLUSH_S = 0.01, 0.06

    async def main():
        controller = build_controller(load_site(path))
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(controller.run())
            await controller.link.connected.wait()
            connected.send(True)

    asyncio.run(main())


def soon(condition):
    deadline_s = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.002)


class Site:
    """An edge with one outage after another, and a sender that repeats a command until answered."""

    def __init__(self, seen):
        self.seen, self.seq, self.step, self.command = seen, 0, 0, 0
        self.outputs, self.obeyed, self.off_since = Outputs(), [], None

    def send(self):
        self.seq += 1
        self.follow_orders()
        self.step += self.off_since is None
        outage = self.step > 4 and self.off_since is None
        jar_v = [12.0, 9.6 if self.step > 9 else 12.0] if outage else [13.0, 13.0]
        frame = make_frame(5 * self.seq, jar_v, -20.0 * outage, seq=self.seq, mains=not outage)
        self.seen.publish("telemetry", frame.model_copy(update={"outputs": self.outputs}))
        if str(self.command) in {reply["id"] for reply in self.seen.all("reply") if reply["ok"]}:
            self.command += 1
        self.seen.publish("command/maintenance", {"id": self.command, "duration_s": 0})

    def follow_orders(self):
        order, event = self.seen.last("shutdown"), self.seen.last("event")
        if order and order["action"] == "disconnect" and order["id"] not in self.obeyed:
            self.obeyed.append(order["id"])
            cause = Cause(by="controller", reason=order["reason"])
            self.outputs = Outputs(supply="disconnected", cause=cause, order_id=order["id"])
            self.off_since = self.off_since or self.seq
        elif self.off_since and event and (event["seq"] or 0) > self.off_since + 3:
            self.outputs, self.off_since, self.step = Outputs(), None, 0


@pytest.mark.slow
@pytest.mark.failure(49)
def test_all_that_was_announced_is_in_history_once(tmp_path, broker):
    settings = write_site(tmp_path, broker.port, jars=2, charge_mode="observe")
    # A new interpreter would take a second for each start. A fork takes a few milliseconds.
    forks = multiprocessing.get_context("forkserver")
    forks.set_forkserver_preload(["pytest", __name__])
    chance, reader = random.Random(49), Reader(history_path(settings))

    def stored():
        return [found.event for found in reader.every_event(EventQuery(oldest_first=True))]

    def wills():
        return sum(not presence["online"] for presence in seen.all("presence", "_controller"))

    with Observer(broker.port) as seen:
        site = Site(seen)
        for life in range(KILLS + 1):
            connected, sender = forks.Pipe(duplex=False)
            controller = forks.Process(target=serve, args=(tmp_path / "site.toml", sender))
            controller.start()
            try:
                assert connected.poll(60)
                until_s = time.monotonic() + chance.uniform(0, LONGEST_LIFE_S)
                while (left_s := until_s - time.monotonic()) > 0:
                    site.send()
                    time.sleep(min(left_s, 0.015))
                if life == KILLS:
                    site.send()
                    seen.publish("command/acknowledge", b"")
                    soon(lambda: any(event.code == "acknowledge" for event in stored()))
                    announced, replies = seen.all("event"), seen.all("reply")
                    soon(lambda: announced[-1]["id"] in {event.id for event in stored()})  # noqa: B023
            finally:
                controller.kill()
                controller.join()
            soon(lambda: wills() > life)  # noqa: B023
        site.follow_orders()  # The last frame may have brought one.

    events = stored()
    assert {event["id"] for event in announced} <= {event.id for event in events}
    commands = Counter(event.detail["id"] for event in events if event.code == "maintenance")
    assert {reply["id"] for reply in replies if reply["ok"]} - {None} <= commands.keys()
    assert set(commands.values()) == {1}
    disconnects = Counter(event.detail["id"] for event in events if event.code == "disconnect")
    assert disconnects == Counter(site.obeyed)
    ended = Counter(event.detail["id"] for event in events if event.kind == "discharge")
    assert ended == Counter(record.id for record in reader.discharges("ups1", 1000))
    changes = defaultdict(list)
    for event in sorted(events, key=lambda event: event.seq or 0):
        if event.kind == "power" or event.code == "on_battery":
            changes[event.kind == "power"].append((event.kind, event.code))
    for sequence in changes.values():
        assert all(one != other for one, other in pairwise(sequence))
    assert min(len(commands), len(disconnects), len(ended)) >= 3, "too little happened to judge"
