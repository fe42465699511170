import pytest

from jarwatch_edge.gate import Gate, Latch
from jarwatch_edge.gate.latch_file import LatchFile, reconcile
from jarwatch_edge.ports import Relays
from jarwatch_schemas.messages import Answers, Cause, Setpoint, ShutdownOrder, Stage, Supply
from tests.support.frames import make_frame, make_spec

FLOATING = {"jar_v": [13.6] * 4, "current_a": 0.02, "mains": True}
LOADED = {"jar_v": [11.5] * 4, "current_a": -48.0, "mains": False}
FLOAT_V = pytest.approx(2.27 * 24)
TRIPPED = Latch(Supply.DISCONNECTED, Cause(by="controller", reason="test"))


class Edge:
    """A gate that is fed a frame a second."""

    def __init__(self, latch=None, **settings):
        self.gate = Gate(make_spec(**{"charge_mode": "four_state", **settings}), "b1", latch)
        self.now_s = 0

    def see(self, values, seconds=1, **changes):
        for _ in range(seconds):
            self.now_s += 1
            frame = self.gate.observe(make_frame(self.now_s, **values | changes), self.now_s)
        return frame.outputs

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


@pytest.fixture
def edge():
    edge = Edge()
    edge.see(FLOATING, 10)
    return edge


def test_with_no_controller_it_floats_for_the_temperature(edge):
    edge.see(FLOATING, jar_c=35.0)
    assert edge.demand == (Stage.FLOAT, pytest.approx(2.24 * 24), 2.4)


@pytest.mark.parametrize(
    ("stage", "expected"),
    [(Stage.BULK, (57.6, 2.4)), (Stage.FLOAT, (54.48, 2.4)), (Stage.TRICKLE, (54.48, 0.24))],
)
def test_a_setpoint_is_clamped_to_its_stage(edge, stage, expected):
    edge.set(stage, 99.0, 99.0)
    assert edge.demand[1:] == pytest.approx(expected)


@pytest.mark.failure(15)
@pytest.mark.parametrize("lease_s", [30, 1e6])
def test_a_lease_ends_in_float(edge, lease_s):
    edge.set(lease_s=lease_s)
    assert edge.see(FLOATING, 29).stage is Stage.BULK
    assert edge.see(FLOATING).voltage_v == FLOAT_V


def test_heat_stops_the_charge_whatever_is_asked(edge):
    edge.see(FLOATING, 12, jar_c=46.0)
    edge.set()
    assert (edge.demand.stage, edge.demand.current_a) == (Stage.OFF, 0.0)
    assert edge.see(FLOATING, jar_c=41.0).stage is Stage.OFF
    assert edge.see(FLOATING, jar_c=39.0).stage is Stage.BULK


@pytest.mark.parametrize("unread", [[None] * 4, [13.0, None, 13.0, 13.0]])
def test_a_low_jar_keeps_its_trickle_until_it_is_read_again(unread):
    edge = Edge()
    assert edge.see(FLOATING, 5, jar_v=[13.0, 10.4, 13.0, 13.0]).current_a == 0.24
    assert edge.see(FLOATING, 60, jar_v=unread, voltage_v=None).current_a == 0.24
    assert edge.see(FLOATING, 5, jar_v=[13.0] * 4).current_a == 2.4
    assert edge.see(FLOATING, 5, jar_v=unread, voltage_v=None).current_a == 2.4


def test_an_observed_cabinet_takes_no_setpoint():
    edge = Edge(charge_mode="observe")
    edge.see(FLOATING)
    assert "only observes" in edge.set()
    assert edge.demand is None


def test_a_lowered_charger_comes_back_before_the_cutoff(edge):
    edge.set(Stage.OFF, 42.0, 0.0)
    assert edge.see(LOADED, mains=True).voltage_v == 42.0
    assert edge.see(LOADED, mains=True, jar_v=[10.3] * 4).voltage_v == pytest.approx(2.12 * 24)


def test_the_test_load_never_runs_in_an_outage_or_for_long():
    edge = Edge(test_load=True)
    edge.see(FLOATING)
    shown = []
    for _ in range(70):
        edge.set(Stage.OFF, 50.0, 0.0, test_load=True)
        shown.append(edge.see(FLOATING).test_load)
    assert shown == [True] * 60 + [False] * 10
    edge.set()
    edge.see(FLOATING)
    edge.set(test_load=True)
    assert not edge.see(LOADED).test_load


@pytest.mark.failure(19)
@pytest.mark.parametrize(
    ("answers", "refused"),
    [({"age_s": 5}, False), ({"age_s": 6}, True), ({"age_s": -1}, True), ({"boot_id": "b0"}, True)],
)
def test_an_order_must_answer_a_recent_frame_of_this_boot(edge, answers, refused):
    edge.see(LOADED, jar_v=[10.1] * 4)
    edge.order("disconnect", edge.answers(**answers))
    edge.set(answers=edge.answers(**answers))
    assert (edge.relays.disconnect, edge.demand.stage is Stage.BULK) == (not refused, not refused)


@pytest.mark.failure(19)
def test_an_overtaken_order_does_not_act(edge):
    edge.order("cancel")
    assert edge.order("shutdown", edge.answers(age_s=1))
    assert edge.relays == Relays()


@pytest.mark.failure(19)
def test_a_repeated_order_does_not_act_twice(edge):
    edge.order("shutdown", id="once")
    edge.order("restore")
    edge.see(FLOATING, 11)
    edge.order("shutdown", id="once")
    assert edge.relays == Relays()


def test_on_mains_only_a_command_disconnects(edge):
    assert edge.order("disconnect")
    assert edge.relays == Relays()
    edge.order("disconnect", commanded=True)
    assert edge.relays == Relays(shutdown=True, disconnect=True)


@pytest.mark.failure(5)
def test_told_hosts_are_power_cycled_and_never_just_cancelled(edge):
    edge.order("shutdown")
    assert edge.order("cancel")
    edge.order("restore")
    assert edge.see(FLOATING, 9).supply is Supply.DISCONNECTED
    assert edge.see(FLOATING).supply is Supply.ON


@pytest.mark.failure(2)
def test_alone_it_tells_hosts_and_then_disconnects(edge):
    weak = [11.0, 10.0, 11.0, 11.0]
    steps = [edge.see(LOADED, jar_v=weak).supply for _ in range(5)]
    assert steps == [Supply.ON] * 3 + [Supply.SHUTTING_DOWN, Supply.DISCONNECTED]
    assert (edge.gate.latch.cause.by, edge.gate.latch.cause.jar) == ("edge", 2)


@pytest.mark.failure(6, 8)
def test_a_disconnect_outlives_a_restart_and_the_rebound():
    edge = Edge(TRIPPED)
    for mains in (False, None):
        edge.see(LOADED, 600, jar_v=[12.4] * 4, current_a=0.0, mains=mains)
        assert edge.order("restore")
        assert edge.relays.disconnect


@pytest.mark.parametrize(("values", "supply"), [(FLOATING, "on"), (LOADED, "disconnected")])
def test_after_a_power_cut_hosts_that_are_starting_on_mains_keep_their_power(values, supply):
    assert Edge(reconcile(TRIPPED, held=None)).see(values).supply == supply


@pytest.mark.failure(8)
@pytest.mark.parametrize("stored", [Latch(), TRIPPED])
@pytest.mark.parametrize("held", [Relays(), Relays(True), Relays(True, True)])
def test_relays_that_kept_their_state_do_not_move(stored, held):
    assert Edge(reconcile(stored, held)).relays == held


@pytest.mark.parametrize(
    ("stored", "held", "wired"),
    [
        (TRIPPED, Relays(shutdown=True), {"shutdown"}),
        (Latch(Supply.SHUTTING_DOWN, TRIPPED.cause), Relays(), {"disconnect"}),
        (TRIPPED, None, set()),
    ],
)
def test_the_file_speaks_for_a_relay_that_is_not_wired(stored, held, wired):
    assert reconcile(stored, held, wired) == stored


def test_the_latch_file_returns_what_was_saved(tmp_path):
    LatchFile(tmp_path / "latch.json").save(TRIPPED)
    assert LatchFile(tmp_path / "latch.json").load() == TRIPPED


@pytest.mark.failure(23)
def test_a_torn_latch_file_is_kept_aside_and_reported(tmp_path):
    (tmp_path / "latch.json").write_text('{"supply": "disc')
    file = LatchFile(tmp_path / "latch.json")
    assert file.load() == Latch()
    assert "latch.json.damaged-1" in file.fault
    assert (tmp_path / "latch.json.damaged-1").read_text() == '{"supply": "disc'
