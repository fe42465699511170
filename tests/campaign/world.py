"""The real gate and the real controller logic, with a plant and a bad network, in virtual time."""

import heapq
import json
from datetime import timedelta
from itertools import count
from random import Random

from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.commands.handler import CommandHandler
from jarwatch_controller.outbox import Now
from jarwatch_edge.gate import Gate, Latch
from jarwatch_edge.latch import reconcile
from jarwatch_edge.ports import Relays
from jarwatch_schemas.messages import Answers, Frame
from jarwatch_schemas.topics import Leaf
from jarwatch_simulator.plant import Plant
from tests.campaign.scenario import SENSOR_FAULTS
from tests.campaign.sensors import falsify
from tests.support.bench import EPOCH

HEATING_C_PER_S = 0.1


class World:
    def __init__(self, scenario):
        self.scenario, spec = scenario, scenario.spec
        self.load_w = scenario.rate_c * spec.capacity_ah * 1.9 * spec.series_cells
        self.plant = Plant(
            spec.profile,
            spec.settings.strings,
            load_w=self.load_w,
            soc=scenario.soc,
            ambient_c=scenario.ambient_c,
            seed=scenario.seed,
        )
        self.plant.hosts_stop_s = spec.settings.shutdown_lead_s / 2 or 10
        float_v = max(2.27 - 0.003 * (scenario.ambient_c - 25), 2.21) * spec.series_cells
        self.plant.charger.set(float_v, self.plant.charger.current_a)
        if weak := scenario.weak_jar:
            self.plant.jar(*weak[:2]).capacity_factor = weak[2]
        self.now_s = 0.0
        self.active = []
        self.gate = self.cabinet = self.demand = None
        self.events = []
        self.shutdown_commanded = False
        self.setpoint_s = None
        """When the newest frame was taken that a setpoint reaching the edge has answered."""
        self._random = Random(scenario.seed)
        self._latch, self._memory = Latch(), None
        self._in_flight, self._order = [], count()
        self._boots, self._taken_s = 0, {}

    def having(self, *kinds):
        return [happening for happening in self.active if happening.kind in kinds]

    def step(self, dt_s):
        for heat in self.having("heat"):
            jar = self.plant.jar(heat.string, heat.jar)
            jar.temperature_c = min(jar.temperature_c + HEATING_C_PER_S * dt_s, heat.value)
        self.plant.step(dt_s)
        self.now_s += dt_s
        before = self.active
        # A happening shorter than the step still gets one sample.
        self.active = [
            h
            for h in self.scenario.happenings
            if h.from_s <= self.now_s and (self.now_s < h.until_s or self.now_s - dt_s < h.from_s)
        ]
        begun = [happening for happening in self.active if happening not in before]
        if self.active != before:
            self._disturb_plant()
        self._start_and_stop(begun)
        if self.gate:
            self._take_frame(begun)
        for happening in begun:
            if happening.kind == "command":
                self.command(*happening.value)
        if self.cabinet:
            self._deliver()
            self._post(self.cabinet.tick(self.now))
        self._deliver()
        self._drive()

    @property
    def now(self):
        stepped_s = sum(happening.value for happening in self.having("clock"))
        return Now(self.now_s, EPOCH + timedelta(seconds=self.now_s + stepped_s))

    def command(self, name, arguments):
        if self.cabinet:
            answer = self._desk.take(name, json.dumps(arguments).encode(), self.now, source="test")
            self.shutdown_commanded |= name == "shutdown" and answer.reply.ok
            self._post(answer.out)

    def _disturb_plant(self):
        plant = self.plant
        plant.mains = not self.having("outage") or bool(self.having("mains_back"))
        plant.load_w = self.load_w * next((h.value for h in self.having("load")), 1.0)
        plant.step(0.0)

    def _start_and_stop(self, begun):
        spec = self.scenario.spec
        for happening in begun:
            if happening.kind == "edge_down":
                self.gate, self._latch = None, Latch() if happening.value else self._latch
            elif happening.kind == "controller_down":
                self.cabinet, self._memory = None, None if happening.value else self._memory
        if self.gate is None and not self.having("edge_down"):
            terminals = self.plant.terminals
            held = Relays(terminals.shutdown, terminals.disconnect)
            self._boots, self._booted_s, self._seq = self._boots + 1, self.now_s, 0
            self.gate = Gate(spec, f"boot{self._boots}", reconcile(self._latch, held))
        if self.cabinet is None and not self.having("controller_down"):
            self.cabinet = Cabinet(spec, self.now_s, self._memory)
            self._desk = CommandHandler(self.cabinet)

    def _take_frame(self, begun):
        scan = self.plant.scan()
        if faults := self.having(*SENSOR_FAULTS):
            scan = falsify(scan, faults, begun)
        self._seq += 1
        frame = Frame(
            boot_id=f"boot{self._boots}",
            seq=self._seq,
            uptime_s=self.now_s - self._booted_s,
            time=self.now.wall,
            mains=scan.mains if self.scenario.has_mains_input else None,
            ambient_c=scan.ambient_c,
            strings=scan.strings,
            faults=scan.faults,
        )
        self._taken_s[frame.boot_id, frame.seq] = self.now_s
        self._send(Leaf.TELEMETRY, self.gate.observe(frame, self.now_s))

    def _send(self, leaf, message):
        random = self._random
        if self.having("cut") or (self.having("lossy") and random.random() < 0.5):
            return
        delays_s = [random.choice([0, 1, 2, 4, 8, 40]) if self.having("late") else 0]
        if self.having("repeated"):
            delays_s.append(random.choice([0, 1, 3, 20, 200]))
        for delay_s in delays_s:
            heapq.heappush(
                self._in_flight, (self.now_s + delay_s, next(self._order), leaf, message)
            )

    def _post(self, out):
        for leaf, message in out.posts:
            if leaf is Leaf.EVENT:
                self.events.append((self.now_s, message))
            else:
                self._send(leaf, message)
        if out.save:
            self._memory = self.cabinet.memory()

    def _deliver(self):
        while self._in_flight and self._in_flight[0][0] <= self.now_s:
            *_, leaf, message = heapq.heappop(self._in_flight)
            if leaf is Leaf.TELEMETRY:
                if self.cabinet:
                    self._post(self.cabinet.on_frame(message, self.now))
            elif self.gate:
                self._to_edge(leaf, message)

    def _to_edge(self, leaf, message):
        if leaf is Leaf.SETPOINT:
            self.gate.take_setpoint(message, self.now_s)
            answered_s = self._taken_s.get((message.answers.boot_id, message.answers.seq), 0.0)
            self.setpoint_s = max(self.setpoint_s or 0.0, answered_s)
        elif leaf is Leaf.SHUTDOWN:
            self.gate.take_order(message, self.now_s)
        elif message.seq is not None:
            self.gate.take_heartbeat(Answers(boot_id=message.boot_id, seq=message.seq), self.now_s)

    def _drive(self):
        if self.gate is None:
            return
        terminals, relays = self.plant.terminals, self.gate.relays(self.now_s)
        terminals.shutdown, terminals.disconnect = relays.shutdown, relays.disconnect
        self._latch, self.demand = self.gate.latch, self.gate.demand(self.now_s)
        if self.demand:
            self.plant.charger.set(self.demand.voltage_v, self.demand.current_a)
