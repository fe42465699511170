"""What goes first when the controller has more than it can do at once, on a real broker.

`deliver` blocks the event loop, so the controller finds all that was sent already waiting.
"""

import json
import time

import pytest
from paho.mqtt import publish

from jarwatch.loopback import running
from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.service import controller as service
from jarwatch_controller.service.controller import Controller
from jarwatch_schemas.commands import COMMAND_BURST
from jarwatch_schemas.messages import MAX_FRAME_BYTES, MAX_FRAME_PARTS
from tests.support.frames import make_frame
from tests.support.observer import Observer
from tests.support.servers import mosquitto
from tests.support.sites import write_site
from tests.support.waiting import until

NAMES = [f"ups{number}" for number in range(30)]
VICTIM, NOISY = NAMES[:2]
HEALTHY_V, EMPTY_V = [12.0] * 4, [12.0, 12.0, 9.6, 12.0]


class Fleet:
    def __init__(self, controller, observer):
        self.controller, self.observer = controller, observer
        self._seq = 0
        self._unsent = []
        self._decided = []
        send = controller.link.publish

        def note(topic, payload, **options):
            self._decided.append((*topic.split("/")[3:], json.loads(payload)))
            send(topic, payload, **options)

        controller.link.publish = note

    def post(self, name, leaf, payload):
        self._unsent.append((f"jarwatch/v1/hq/{name}/{leaf}", payload, 1))

    def deliver(self):
        publish.multiple(self._unsent, port=self.controller.site.mqtt.port, hostname="127.0.0.1")
        self._unsent.clear()

    def send(self, name, jar_v, uptime_s):
        self._seq += 1
        frame = make_frame(uptime_s, jar_v, -20.0, mains=False, seq=self._seq)
        self.post(name, "telemetry", frame.encode())

    async def bring_to_the_brink(self, names):
        """One more frame with a spent jar decides."""
        for name in names:
            self.send(name, HEALTHY_V, 0)
            self.send(name, EMPTY_V, 1)
        self.deliver()
        await until(lambda: self.controller.frames == 2 * len(names))

    def trip(self, name):
        self.send(name, EMPTY_V, 5)

    def places(self, leaf, **fields):
        """By cabinet, where the last such message is among all that the controller made."""
        return {
            cabinet: place
            for place, (cabinet, sent_on, body) in enumerate(self._decided)
            if sent_on == leaf and fields.items() <= body.items()
        }

    async def disconnects(self, count):
        self.deliver()
        await until(lambda: sum("disconnect" in self.observer.actions(n) for n in NAMES) == count)
        return self.places("shutdown", action="disconnect")


@pytest.fixture
def settings():
    return {}


@pytest.fixture
def queued():
    return 20_000


@pytest.fixture
async def fleet(tmp_path, settings, queued):
    limits = f"allow_anonymous true\nmax_inflight_messages 200\nmax_queued_messages {queued}"
    with mosquitto(tmp_path, limits) as broker, Observer(broker.port) as observer:
        site = write_site(tmp_path, broker.port, jars=4, cabinets=NAMES, **settings)
        controller = Controller(site)
        async with running(controller.run()):
            await controller.link.connected.wait()
            yield Fleet(controller, observer)


async def test_when_all_trip_together_every_disconnect_is_ordered_before_any_report(fleet):
    await fleet.bring_to_the_brink(NAMES)
    for name in NAMES:
        fleet.trip(name)
    disconnects = await fleet.disconnects(len(NAMES))
    reports = await until(lambda: fleet.places("event", code="disconnect"))
    assert max(disconnects.values()) < min(reports.values())


def valid_frames(fleet):
    for _ in range(1000):
        fleet.send(NOISY, EMPTY_V, 1)


def costly_garbage(fleet):
    garbage = json.dumps({"outputs": {"bank": {"batteries": {f"x{n}": 1 for n in range(1900)}}}})
    for _ in range(60):
        fleet.post(NOISY, "telemetry", garbage)


@pytest.mark.parametrize("flood", [valid_frames, costly_garbage])
async def test_a_trip_overtakes_another_cabinet_s_flood(fleet, flood):
    await fleet.bring_to_the_brink([VICTIM, NOISY])
    flood(fleet)
    fleet.trip(NOISY)
    fleet.trip(VICTIM)
    disconnects = await fleet.disconnects(2)
    assert disconnects[VICTIM] < disconnects[NOISY]


async def test_a_trip_overtakes_a_flood_of_commands(fleet):
    await fleet.bring_to_the_brink([VICTIM])
    for name in NAMES[1:]:
        for number in range(COMMAND_BURST):
            fleet.post(name, "command/acknowledge", json.dumps({"id": str(number)}))
    fleet.trip(VICTIM)
    disconnects = await fleet.disconnects(1)
    await until(lambda: len(fleet.places("reply", id=str(COMMAND_BURST - 1))) == len(NAMES) - 1)
    assert disconnects[VICTIM] < fleet.places("event", kind="command")[NAMES[-1]]


@pytest.mark.parametrize("queued", [300])
async def test_commands_that_fill_the_broker_s_queue_cost_no_frame(fleet):
    await fleet.bring_to_the_brink([VICTIM])
    for _ in range(1000):
        fleet.post(NOISY, "command/acknowledge", b"")
    fleet.trip(VICTIM)
    assert VICTIM in await fleet.disconnects(1)


@pytest.mark.parametrize(
    ("payload", "reason"),
    [(b" " * (MAX_FRAME_BYTES + 1), "larger than"), (b"[]" * (MAX_FRAME_PARTS + 1), "fields and")],
    ids=["bytes", "parts"],
)
async def test_oversized_payloads_are_refused_unread_and_cost_no_trip(
    fleet, payload, reason, caplog
):
    await fleet.bring_to_the_brink([VICTIM, NOISY])
    for _ in range(50):
        fleet.post(NOISY, "telemetry", payload)
    fleet.trip(NOISY)
    fleet.trip(VICTIM)
    await fleet.disconnects(2)
    assert fleet.controller.cabinets[NOISY].refused_frames == 50
    assert reason in caplog.text


@pytest.mark.parametrize("settings", [{"stale_after_s": 1}])
async def test_a_cabinet_whose_frame_waits_its_turn_is_not_stale(fleet, monkeypatch):
    """A round of all cabinets takes longer than `stale_after_s`, and a frame always waits."""
    follow_up = Cabinet.follow_up
    monkeypatch.setattr(service, "TICK_S", 0.01)
    monkeypatch.setattr(Cabinet, "follow_up", lambda *a: time.sleep(0.05) or follow_up(*a))
    for uptime_s in range(4):
        for name in NAMES:
            fleet.send(name, HEALTHY_V, uptime_s)
    fleet.deliver()
    await until(lambda: fleet.controller.frames >= 2.5 * len(NAMES))
    assert fleet.places("state", status="online").keys() == set(NAMES)
    assert not fleet.places("event", code="stale")
