"""A switched bank's whole loop with no broker: plant, chips, drivers, gate and controller."""

import json
import tomllib
from datetime import UTC, datetime, timedelta

from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.cabinet.result import Now
from jarwatch_controller.commands.handler import CommandHandler
from jarwatch_edge.switched_bank.gate import BankGate
from jarwatch_schemas.messages import Answers, Frame, SwitchOrder
from jarwatch_schemas.site.model import Site
from jarwatch_schemas.topics import Leaf
from jarwatch_simulator.emulated_hardware import EmulatedHardware
from jarwatch_simulator.switched_bank import published_bank
from jarwatch_simulator.switched_bank.plant import BankPlant
from tests.support.data import ROOT
from tests.support.sources import scan_of

EXAMPLE = ROOT / "examples" / "switched-bank.toml"
PAPERS_ROLES = {
    **dict.fromkeys((4, 5, 6, 10), "load"),
    **dict.fromkeys((1, 8), "charging"),
    3: "spare",
    **dict.fromkeys((2, 7, 9), "isolated"),
}
PAPERS_RELAYS = {"5.load0", "4.load6", "10.load0", "6.load0", "1.charge", "8.charge"}
RANKED = {1: 0.7, 2: 0.6, 3: 0.65, 4: 0.8, 5: 0.85, 6: 0.8, 7: 0.6, 8: 0.7, 9: 0.65, 10: 0.85}
"""The charges of a bank with no fault."""
_START = datetime(2026, 3, 1, tzinfo=UTC)


def example_table():
    return tomllib.loads(EXAMPLE.read_text())


def bank_spec(rails_v=None, active="high", **settings):
    """The example's bank. With `rails_v` it is rewired, and batteries straddle the expanders."""
    table = example_table()
    cabinet = table["cabinets"]["bank1"]
    cabinet["bank"] |= settings
    if rails_v:
        cabinet["hardware"] = published_bank.wiring(rails_v)
        fitted = cabinet["bank"]["batteries"]
        cabinet["bank"]["batteries"] = {
            number: fitted[str(number)] | {"rails_v": rails} for number, rails in rails_v.items()
        }
    cabinet["hardware"]["relays_active"] = active
    return Site.model_validate(table).cabinet("bank1")


class Loop:
    """The receivers' clocks move a second a frame, whatever battery time does.

    The plant's own graph judges every single relay move, into `shorts` and `drops`.
    """

    def __init__(self, spec=None, *, soc=None, load_a=published_bank.LOAD_A, seed=0):
        """Without `soc`, one figure or one by battery, it starts as in the paper's test."""
        self.spec = spec or bank_spec()
        self.plant = plant = BankPlant(self.spec.bank, seed=seed)
        if soc is None:
            published_bank.set_up_switching_test(plant)
        else:
            for number, jar in plant.jars.items():
                jar.soc = soc[number] if isinstance(soc, dict) else soc
        plant.load_a, plant.on_move = load_a, self._judge
        self.rig = EmulatedHardware(self.spec, plant.terminals, seed=seed)
        self.moves, self.shorts, self.drops, self.events, self.refusals = [], [], [], [], []
        self.controlled = True
        self.falsify = lambda terminals: None
        self.frame = self.gate = self.cabinet = None
        self._now_s = self._boots = 0
        self._was_fed = False
        self.restart_edge()
        self.restart_controller()

    def restart_edge(self):
        self._boots += 1
        self._seq, self._booted_s = 0, self.plant.time_s
        before, self.board = self.gate, self.rig.board()
        self.gate = BankGate(self.spec, self.spec.bank, f"boot{self._boots}")
        if before:
            self.gate.latch = before.latch  # as its file would give it back

    def restart_controller(self, *, remembering=True):
        memory = self.cabinet.memory() if self.cabinet and remembering else None
        self.cabinet = Cabinet(self.spec, self._now_s, memory)
        self._handler = CommandHandler(self.cabinet)

    def step(self, dt_s=1.0):
        self.plant.step(dt_s)
        self.falsify(self.plant.terminals)
        self._now_s, self._seq = self._now_s + 1, self._seq + 1
        frame = Frame(
            boot_id=f"boot{self._boots}",
            seq=self._seq,
            uptime_s=self.plant.time_s - self._booted_s,
            **scan_of(self.board)._asdict(),
        )
        self.frame = self.gate.observe(frame, self._now_s)
        self._drive()
        if self.controlled:
            heard = Frame.model_validate_json(self.frame.encode())
            self._deliver(self.cabinet.on_frame(heard, self._now))
        return self.frame

    def run(self, frames, dt_s=1.0):
        for _ in range(frames):
            self.step(dt_s)
        return self

    def run_until(self, condition, dt_s=1.0, frames=600):
        for _ in range(frames):
            self.step(dt_s)
            if condition():
                return self
        raise AssertionError(f"it never came to that: {sorted(self.closed)}")

    def command(self, name, **arguments):
        answer = self._handler.take(name, json.dumps(arguments).encode(), self._now, source="test")
        self._deliver(answer.out)
        return answer.reply

    def order(self, *closed, **answers):
        """Ask the edge directly, as anyone on the broker could. Returns its refusal."""
        answers = Answers(**{"boot_id": self.frame.boot_id, "seq": self.frame.seq} | answers)
        refusal = self.gate.take_switch(SwitchOrder(answers=answers, closed=closed), self._now_s)
        self._drive()
        return refusal

    @property
    def closed(self):
        return self.plant.closed

    @property
    def loaded(self):
        return {int(name.split(".")[0]) for name in self.closed if "load" in name}

    @property
    def charging(self):
        return {int(name.split(".")[0]) for name in self.closed if "charge" in name}

    @property
    def state(self):
        return self.cabinet.snapshot(self._now)

    @property
    def alarms(self):
        return {(alarm.code, alarm.string) for alarm in self.state.alarms}

    @property
    def _now(self):
        return Now(self._now_s, _START + timedelta(seconds=self._now_s))

    def _deliver(self, out):
        for leaf, message in out.publications:
            if leaf is Leaf.SWITCH:
                if refusal := self.gate.take_switch(message, self._now_s):
                    self.refusals.append(refusal)
                self._drive()
            elif leaf is Leaf.STATE and message.boot_id:
                answers = Answers(boot_id=message.boot_id, seq=message.seq)
                self.gate.take_heartbeat(answers, self._now_s)
            elif leaf is Leaf.EVENT:
                self.events.append(message)

    def _drive(self):
        try:
            self.board.relays.drive(self.gate.relays(self._now_s))
            self.output_fault = None
        except OSError as error:
            self.output_fault = str(error)

    def _judge(self, relay, closed):
        self.moves.append(f"{'+' if closed else '-'}{relay}")
        if self.plant.is_shorted:
            self.shorts.append(sorted(self.closed))
        was_fed, self._was_fed = self._was_fed, self.plant.is_fed
        if was_fed and not self._was_fed:
            self.drops.append(relay)


def settled(**options):
    """A loop that has taken up its arrangement, with the record of its moves cleared."""
    loop = Loop(**options).run(5)
    loop.moves.clear()
    return loop


def reading(**false):
    """A `falsify` that shows battery 6 at 9 V for `b6=9`. 0 V is a broken sense wire."""

    def falsify(terminals):
        for name, voltage_v in false.items():
            terminals.strings[name[1:]].jar_v = [voltage_v]

    return falsify
