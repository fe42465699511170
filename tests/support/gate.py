"""A gate with no controller and no plant, fed with frames made by hand."""

from jarwatch_edge.gate import Gate, Latch
from jarwatch_schemas.messages import Answers, Cause, Setpoint, ShutdownOrder, Stage, Supply
from tests.support.frames import make_frame, make_spec

FLOATING = {"jar_v": [13.6] * 4, "current_a": 0.02, "mains": True}
LOADED = {"jar_v": [11.5] * 4, "current_a": -48.0, "mains": False}
TRIPPED = Latch(Supply.DISCONNECTED, Cause(by="controller", reason="test"))


class Edge:
    """A gate that is fed a frame a second."""

    def __init__(self, latch=None, **settings):
        self.gate = Gate(make_spec(**{"charge_mode": "four_state", **settings}), "b1", latch)
        self.now_s, self.faults = 0, {}

    def see(self, values, seconds=1, every_s=1, **changes):
        for _ in range(seconds // every_s):
            self.now_s += every_s
            frame = self.gate.observe(make_frame(self.now_s, **values | changes), self.now_s)
        self.faults = frame.faults
        return frame.outputs

    def see_with_controller(self, values, seconds=1, **changes):
        """The same, while a controller answers each frame and orders nothing."""
        for _ in range(seconds):
            self.gate.take_heartbeat(self.answers(), self.now_s)
            outputs = self.see(values, **changes)
        return outputs

    def answers(self, age_s=0, boot_id="b1"):
        return Answers(boot_id=boot_id, seq=self.now_s - age_s)

    def set(self, stage=Stage.BULK, voltage_v=57.6, current_a=2.4, answers=None, **fields):
        setpoint = Setpoint(
            answers=answers or self.answers(),
            stage=stage,
            voltage_v=voltage_v,
            current_a=current_a,
            **{"lease_s": 30, **fields},
        )
        return self.gate.take_setpoint(setpoint, self.now_s)

    def order(self, action, answers=None, **fields):
        fields = {"id": f"{action}{self.now_s}", "reason": "test", **fields}
        order = ShutdownOrder(answers=answers or self.answers(), action=action, **fields)
        return self.gate.take_order(order, self.now_s)

    @property
    def demand(self):
        return self.gate.demand(self.now_s)

    @property
    def relays(self):
        return self.gate.relays(self.now_s)


def break_the_checks(monkeypatch, gate_module, step="check_frame"):
    """Make one function of the protection package raise, where this gate calls it."""
    monkeypatch.setattr(gate_module, step, lambda *args, **options: 1 / 0)
