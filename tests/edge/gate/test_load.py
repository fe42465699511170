import pytest

from jarwatch_edge.ports import Relays
from jarwatch_schemas.messages import Stage, Supply
from tests.support.gate import FLOATING, LOADED, TRIPPED, Edge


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
def test_signalled_servers_are_power_cycled_and_never_just_cancelled(edge):
    edge.order("shutdown")
    assert edge.order("cancel")
    edge.order("restore")
    assert edge.see(FLOATING, 9).supply is Supply.DISCONNECTED
    assert edge.see(FLOATING).supply is Supply.ON


@pytest.mark.failure(2)
def test_alone_it_signals_the_servers_and_then_disconnects(edge):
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
