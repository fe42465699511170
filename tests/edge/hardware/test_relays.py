import itertools

import pytest

from jarwatch_edge.ports import Relays
from tests.support.rigs import make_rig, mixed_wiring, wiring_for
from tests.support.sources import scan_of

PINS = {"shutdown": "A0", "disconnect": "A1", "test_load": "B2"}


def relay_rig(active, **more):
    """Also returns the list of every state that the relays pass through."""
    relays = {name: {"pin": f"relays.{pin}", "active": active} for name, pin in PINS.items()}
    rig, terminals = make_rig(hardware=wiring_for() | relays | more)
    states = [Relays()]

    def note(level):
        state = Relays(terminals.shutdown, terminals.disconnect, terminals.test_load)
        if state != states[-1]:
            states.append(state)

    rig.chips["relays"].coils["B7"] = note
    return rig, terminals, states


@pytest.mark.parametrize("active", ["high", "low"])
def test_every_pattern_is_driven_and_remembered(active):
    rig, _, states = relay_rig(active)
    board = rig.board()
    assert board.relays.held() is None
    for pattern in itertools.product([False, True], repeat=3):
        board.relays.drive(Relays(*pattern))
        assert states[-1] == rig.board().relays.held() == Relays(*pattern)


@pytest.mark.failure(13)
@pytest.mark.parametrize("active", ["high", "low"])
def test_setting_up_a_fresh_or_reset_expander_energises_nothing(active):
    rig, _, states = relay_rig(active)
    board = rig.board()
    for _ in range(2):
        scan_of(board)
        board.relays.drive(Relays())
        assert board.relays.held() == Relays()
        rig.bus.reset(rig.chips["relays"])
    assert states == [Relays()]


@pytest.mark.failure(13)
def test_a_reset_expander_gets_its_disconnect_and_its_pull_up_back():
    rig, terminals, _ = relay_rig("low")
    board, expander = rig.board(), rig.chips["relays"]
    board.relays.drive(Relays(disconnect=True))
    rig.bus.reset(expander)
    del expander.contacts["B0"]  # the mains relay's contact is open, so only the pull-up acts
    assert not terminals.disconnect
    assert scan_of(board).mains is False
    board.relays.drive(Relays(disconnect=True))
    assert terminals.disconnect


@pytest.mark.failure(8)
@pytest.mark.parametrize("active", ["high", "low"])
def test_a_restart_moves_no_relay(active):
    rig, _, states = relay_rig(active)
    first = rig.board()
    first.relays.drive(Relays(shutdown=True, disconnect=True))
    seen = len(states)
    first.close()
    second = rig.board()
    scan_of(second)
    second.relays.drive(second.relays.held())
    assert states[seen - 1 :] == [Relays(shutdown=True, disconnect=True)]


def test_pins_that_are_not_ours_are_left_alone():
    rig, _, _ = relay_rig("high")
    rig.bus.write(0x20, b"\x14\x40")
    rig.bus.write(0x20, b"\x00\xbf")
    rig.board().relays.drive(Relays(shutdown=True))
    assert rig.chips["relays"].driven("A6") is True
    assert rig.chips["relays"].driven("A5") is None


def test_an_output_that_is_shorted_is_reported():
    rig, _, _ = relay_rig("high")
    rig.chips["relays"].shorted["A1"] = False
    with pytest.raises(OSError, match="pin A1 does not follow"):
        rig.board().relays.drive(Relays(disconnect=True))


def test_nothing_is_remembered_of_an_expander_that_does_not_answer():
    rig, _, _ = relay_rig("high")
    rig.board().relays.drive(Relays())
    rig.bus.nack(rig.chips["relays"])
    assert rig.board().relays.held() is None


@pytest.mark.failure(15)
def test_the_heartbeat_beats_only_while_the_relays_can_be_driven():
    rig, _, _ = relay_rig("high", heartbeat="gpio.23")
    board, beats = rig.board(), []
    rig.header.coils["23"] = beats.append
    for _ in range(3):
        board.relays.drive(Relays())
    rig.bus.refuse()
    with pytest.raises(OSError, match="does not answer"):
        board.relays.drive(Relays())
    assert beats == [True, False, True]


def test_a_relay_on_the_header_works_while_the_bus_is_dead():
    rig, terminals, _ = relay_rig("high", disconnect={"pin": "gpio.27", "active": "high"})
    rig.bus.refuse()
    with pytest.raises(OSError, match="relays"):
        rig.board().relays.drive(Relays(disconnect=True))
    assert terminals.disconnect


@pytest.mark.parametrize("hardware", [wiring_for(2), mixed_wiring()], ids=["expander", "header"])
def test_mains_is_read_at_either_polarity(hardware):
    rig, terminals = make_rig(2, hardware=hardware)
    board = rig.board()
    for terminals.mains in (False, True):
        assert scan_of(board).mains is terminals.mains
