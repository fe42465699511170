"""The real gate and the real controller logic, with a plant and a bad network, in virtual time."""

import heapq
import json
from datetime import timedelta
from itertools import count
from random import Random

from jarwatch_simulator.plant import Plant
from tests.campaign.product import EPOCH, make_spec, product
from tests.campaign.scenario import SENSOR_FAULTS
from tests.campaign.sensors import Sensors, electrical

HEATING_C_PER_S = 0.1
_CONTROLLER_RESTARTS = ("controller_down", "wrong_settings")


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
        self.plant.link_ohm = scenario.link_v * spec.profile.cells / spec.profile.capacity_ah
        if weak := scenario.weak_jar:
            self.plant.jar(*weak[:2]).capacity_factor = weak[2]
        self.now_s = 0.0
        self.active = []
        self.gate = self.cabinet = self.demand = None
        self.events = []
        self.sensors = Sensors(scenario)
        self.changed_s = 0.0
        """When the load, mains or the strings that conduct last changed."""
        self.shutdown_commanded_s = None
        self.setpoint_s = None
        """When the newest frame was taken that a setpoint reaching the edge has answered."""
        self._random = Random(scenario.seed)
        restarts = [h for h in scenario.happenings if h.kind in _CONTROLLER_RESTARTS]
        self._last_restart_s = max((h.until_s + 10 for h in restarts), default=0.0)
        self._settings_id = spec.fingerprint()
        self._conditions, self._wrong_settings = (True, self.load_w, set(), []), []
        self._latch, self._memory = product.Latch(), None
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
        before_change = self._disturb_plant()
        self._start_and_stop(begun)
        if self.gate:
            self._take_frame(begun, before_change)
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
        return product.Now(self.now_s, EPOCH + timedelta(seconds=self.now_s + stepped_s))

    def command(self, name, arguments):
        if self.cabinet:
            payload = json.dumps(arguments).encode()
            accepted, result = product.run_command(self._handler, name, payload, self.now)
            if accepted and name == "shutdown":
                self.shutdown_commanded_s = self.now_s
            self._post(result)

    def _disturb_plant(self):
        """Apply what is happening. If that is a change, return the values from before it."""
        plant = self.plant
        mains = not self.having("outage") or bool(self.having("mains_back"))
        for flapping in self.having("flapping"):
            mains = self._in_first_part(flapping)
        load_w = self.load_w * next((h.value for h in self.having("load")), 1.0)
        for pulsing in self.having("pulsing"):
            load_w *= 1.0 if self._in_first_part(pulsing) else pulsing.value[2]
        # A UPS tests its battery by stopping its charger, while its mains contact stays closed.
        charging = mains and not self.having("self_test")
        breakers = {happening.string for happening in self.having("open_breaker")}
        cells = [(happening.string, happening.jar) for happening in self.having("open_cell")]
        before_change = None
        if (conditions := (charging, load_w, breakers, cells)) != self._conditions:
            before_change, self._conditions = electrical(plant.terminals), conditions
            plant.mains, plant.load_w, plant.open_breakers = charging, load_w, breakers
            for name, jars in plant.jars.items():
                for number, jar in enumerate(jars, 1):
                    jar.open_cell = (name, number) in cells
            plant.step(0.0)
            self.changed_s = self.now_s
        plant.terminals.mains = mains
        return before_change

    def _in_first_part(self, happening):
        period_s, share, *_ = happening.value
        return (self.now_s - happening.from_s) % period_s < share * period_s

    def _start_and_stop(self, begun):
        spec = self.scenario.spec
        for happening in begun:
            if happening.kind == "edge_down":
                self.gate, self._latch = None, product.Latch() if happening.value else self._latch
            elif happening.kind == "controller_down":
                self.cabinet, self._memory = None, None if happening.value else self._memory
        if (wrong := self.having("wrong_settings")) != self._wrong_settings:
            self.cabinet, self._wrong_settings = None, wrong
        if self.gate is None and not self.having("edge_down"):
            terminals = self.plant.terminals
            held = product.Relays(terminals.shutdown, terminals.disconnect)
            self._boots, self._booted_s, self._seq = self._boots + 1, self.now_s, 0
            self.gate = product.Gate(
                spec, f"boot{self._boots}", product.reconcile(self._latch, held)
            )
        if self.cabinet is None and not self.having("controller_down"):
            self.cabinet = product.Cabinet(self._controllers_spec(), self.now_s, self._memory)
            self._handler = product.CommandHandler(self.cabinet)

    def _controllers_spec(self):
        scenario = self.scenario
        if not self._wrong_settings:
            return scenario.spec
        wrong = self._wrong_settings[0].value
        return make_spec(
            scenario.profile | wrong.get("profile", {}),
            scenario.settings | wrong.get("settings", {}),
        )

    def _take_frame(self, begun, before_change):
        faults = self.having(*SENSOR_FAULTS)
        measured = self.sensors.read(self.plant.terminals, self.now_s, faults, begun, before_change)
        self._seq += 1
        frame = product.Frame(
            boot_id=f"boot{self._boots}",
            seq=self._seq,
            uptime_s=self.now_s - self._booted_s,
            time=self.now.wall,
            settings_id=self._settings_id,
            **measured,
        )
        self._taken_s[frame.boot_id, frame.seq] = self.now_s
        self._send(product.Leaf.TELEMETRY, self.gate.observe(frame, self.now_s))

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

    def _post(self, result):
        posts, save = product.unpack(result)
        for leaf, message in posts:
            if leaf is product.Leaf.EVENT:
                self.events.append((self.now_s, message))
            else:
                self._send(leaf, message)
        if save and self.now_s <= self._last_restart_s:  # Saving is slow.
            self._memory = self.cabinet.memory()

    def _deliver(self):
        while self._in_flight and self._in_flight[0][0] <= self.now_s:
            *_, leaf, message = heapq.heappop(self._in_flight)
            if leaf is product.Leaf.TELEMETRY:
                if self.cabinet:
                    self._post(self.cabinet.on_frame(message, self.now))
            elif self.gate:
                self._to_edge(leaf, message)

    def _to_edge(self, leaf, message):
        if leaf is product.Leaf.SETPOINT:
            self.gate.take_setpoint(message, self.now_s)
            answered_s = self._taken_s.get((message.answers.boot_id, message.answers.seq), 0.0)
            self.setpoint_s = max(self.setpoint_s or 0.0, answered_s)
        elif leaf is product.Leaf.SHUTDOWN:
            self.gate.take_order(message, self.now_s)
        elif message.boot_id is not None:
            self.gate.take_heartbeat(
                product.Answers(boot_id=message.boot_id, seq=message.seq), self.now_s
            )

    def _drive(self):
        if self.gate is None:
            return
        terminals, relays = self.plant.terminals, self.gate.relays(self.now_s)
        terminals.shutdown, terminals.disconnect = relays.shutdown, relays.disconnect
        self._latch, self.demand = self.gate.latch, self.gate.demand(self.now_s)
        if self.demand:
            self.plant.charger.set(self.demand.voltage_v, self.demand.current_a)
