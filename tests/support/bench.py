"""A simulated plant, the real gate and the real controller logic, in virtual time."""

import json
from datetime import UTC, datetime, timedelta

from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.cabinet.result import Now
from jarwatch_controller.commands.handler import CommandHandler
from jarwatch_edge.gate import Gate
from jarwatch_schemas.messages import Answers, Frame
from jarwatch_schemas.topics import Leaf
from jarwatch_simulator.plant import Plant

EPOCH = datetime(2026, 3, 1, tzinfo=UTC)


class Bench:
    """Set `linked` false to cut the network, and `tamper` to falsify scans.

    `on_demand` takes what the gate asks of the charger; by default the plant's own obeys.
    `publish` may change a frame on its way to the controller, or give None to send none.
    `on_result` takes each result of the controller, as an integration does.
    """

    def __init__(self, spec, plant=None, *, load_w=500.0, **plant_options):
        self.spec = spec
        self.plant = plant or Plant(
            spec.profile, spec.settings.strings, load_w=load_w, **plant_options
        )
        self.now_s = 0.0
        self.linked = True
        self.tamper = lambda scan: scan
        self.publish = lambda frame: frame
        self.on_result = lambda result: None
        self.contactor_opens = True
        self.on_demand = lambda demand: self.plant.charger.set(demand.voltage_v, demand.current_a)
        self.events, self.orders, self.setpoints, self.discharges = [], [], [], []
        self.boots = 0
        self.gate = self.frame = None
        self.restart_edge()
        self.cabinet = Cabinet(spec, self.now_s)
        self.handler = CommandHandler(self.cabinet)

    @property
    def now(self):
        return Now(self.now_s, EPOCH + timedelta(seconds=self.now_s))

    @property
    def state(self):
        return self.cabinet.snapshot(self.now)

    @property
    def alarms(self):
        return {alarm.code for alarm in self.state.alarms}

    @property
    def actions(self):
        """Each shutdown order once, however often it was repeated."""
        return [action.value for _, action in dict.fromkeys((o.id, o.action) for o in self.orders)]

    def codes(self, kind):
        return [event.code for event in self.events if event.kind == kind]

    def restart_edge(self):
        self.boots += 1
        self.booted_s, self.seq = self.now_s, 0
        self.gate = Gate(self.spec, f"boot{self.boots}", self.gate.latch if self.gate else None)

    def restart_controller(self):
        self.cabinet = Cabinet(self.spec, self.now_s, self.cabinet.memory())
        self.handler = CommandHandler(self.cabinet, self.handler.memory())

    def command(self, name, **arguments):
        answer = self.handler.take(name, json.dumps(arguments).encode(), self.now, source="test")
        self._deliver(answer.out)
        self._drive()
        return answer.reply

    def step(self, dt_s=1.0):
        self.plant.step(dt_s)
        self.now_s += dt_s
        self.seq += 1
        scan = self.tamper(self.plant.scan())
        frame = Frame(
            boot_id=f"boot{self.boots}",
            seq=self.seq,
            uptime_s=self.now_s - self.booted_s,
            mains=scan.mains,
            ambient_c=scan.ambient_c,
            strings=scan.strings,
            ups=scan.ups,
            faults=scan.faults,
        )
        self.frame = self.gate.observe(frame, self.now_s)
        if self.linked and (sent := self.publish(self.frame)):
            self._deliver(self.cabinet.on_frame(sent, self.now))
        self._deliver(self.cabinet.tick(self.now))
        self._drive()

    def run(self, seconds, dt_s=1.0):
        for _ in range(round(seconds / dt_s)):
            self.step(dt_s)

    def run_until(self, condition, limit_s, dt_s=1.0):
        """Returns the time that it took."""
        started_s = self.now_s
        while not condition():
            assert self.now_s - started_s < limit_s, f"not within {limit_s} s: {self.events[-5:]}"
            self.step(dt_s)
        return self.now_s - started_s

    def _deliver(self, out):
        self.on_result(out)
        if out.discharge:
            self.discharges.append(out.discharge)
        for leaf, message in out.publications:
            if leaf is Leaf.EVENT:
                self.events.append(message)
            elif not self.linked:
                continue
            elif leaf is Leaf.SETPOINT:
                self.setpoints.append(message)
                self.gate.take_setpoint(message, self.now_s)
            elif leaf is Leaf.SHUTDOWN:
                self.orders.append(message)
                self.gate.take_order(message, self.now_s)
            elif leaf is Leaf.STATE and message.boot_id is not None:
                answers = Answers(boot_id=message.boot_id, seq=message.seq)
                self.gate.take_heartbeat(answers, self.now_s)

    def _drive(self):
        terminals, relays = self.plant.terminals, self.gate.relays(self.now_s)
        terminals.shutdown = relays.shutdown
        terminals.disconnect = relays.disconnect and self.contactor_opens
        terminals.test_load = relays.test_load
        if demand := self.gate.demand(self.now_s):
            self.on_demand(demand)


def falsify(**how):
    """A `tamper` that replaces fields of every string; each is a function of the true string."""

    def tamper(scan):
        changed = [s.model_copy(update={k: f(s) for k, f in how.items()}) for s in scan.strings]
        return scan._replace(strings=changed)

    return tamper
