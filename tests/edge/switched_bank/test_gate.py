"""The gate and the switchgear, with a controller that is wrong, silent or not the one asking."""

import errno

import pytest

from jarwatch_edge.switched_bank import gate
from tests.support.bank import PAPERS_RELAYS, Loop, bank_spec, reading, settled
from tests.support.gate import break_the_checks

PAIR = ("5.load0", "4.load6")


def alone(loop, *closed):
    """Order a pattern, then let the controller fall silent."""
    loop.controlled = False
    assert loop.order(*closed) is None
    loop.run(14).moves.clear()
    return loop


@pytest.mark.slow
@pytest.mark.parametrize(
    ("closed", "reason"),
    [
        ((*PAIR, "5.load6"), "would short a battery"),
        ((*PAIR, "4.charge"), "would short a battery"),
        ((*PAIR, "1.charge", "3.charge"), "joined on one charger"),
        ((), "drop the load"),
        (("5.load0", "4.load0"), "drop the load"),
        (("4.load0", "5.load6"), "while batteries change rails"),
        (("7.load0",), "battery 7 is low"),
        ((*PAIR, "2.load6"), "battery 2 is hot"),
        ((*PAIR, "6.load6"), "no relay '6.load6'"),
    ],
)
def test_an_unsafe_order_is_refused_and_alarmed(closed, reason):
    loop = alone(settled(load_a=0.5), *PAIR)
    assert reason in loop.order(*closed)
    assert not loop.moves
    loop.controlled = True
    assert ("bank_refused", None) in loop.run(1).alarms
    assert ("bank_refused", None) not in loop.run(16).alarms


def test_batteries_change_rails_while_another_leg_carries_the_load():
    loop = alone(settled(load_a=0.5), *PAIR)
    assert loop.order("4.load0", "5.load6", "6.load0") is None
    assert loop.moves[0] == "+6.load0"
    assert loop.closed == {"4.load0", "5.load6", "6.load0"}
    assert not (loop.shorts or loop.drops)


def test_the_load_is_not_left_on_a_battery_that_may_be_missing():
    loop = Loop(load_a=0.5)
    loop.falsify, loop.controlled = reading(b8=0.0), False
    assert 8 not in loop.run(2).loaded
    assert "no readings" in loop.order("8.load0")


def test_an_order_cannot_charge_a_hot_battery():
    loop = alone(settled(), *PAIR, "2.charge")
    assert not loop.charging


@pytest.mark.failure(19)
def test_only_a_fresh_order_is_taken():
    loop = alone(settled(), *PAPERS_RELAYS)
    assert "old frame" in loop.order("6.load0", seq=loop.frame.seq - 6)
    assert "another boot" in loop.order("6.load0", boot_id="earlier")
    assert loop.order(*PAPERS_RELAYS) is None
    assert "newer one" in loop.order("6.load0", seq=loop.frame.seq - 1)
    assert not loop.moves


@pytest.mark.slow
@pytest.mark.failure(8)
@pytest.mark.parametrize("active", ["high", "low"])
@pytest.mark.parametrize("controlled", [True, False])
@pytest.mark.parametrize("bus_is_down", [False, True])
def test_a_restart_of_the_edge_moves_no_relay(active, controlled, bus_is_down):
    loop = settled(spec=bank_spec(active=active))
    loop.controlled = controlled
    loop.restart_edge()
    if bus_is_down:
        loop.rig.bus.refuse()
        loop.run(3).rig.bus.release()
    assert loop.run(20).closed == PAPERS_RELAYS
    assert not loop.moves


@pytest.mark.failure(14)
@pytest.mark.parametrize("code", [errno.EREMOTEIO, errno.ETIMEDOUT])
def test_a_dead_bus_leaves_the_load_as_it_is(code):
    loop = settled()
    loop.rig.bus.refuse(code)
    assert loop.run(20).output_fault
    loop.rig.bus.release()
    assert loop.run(3).closed == PAPERS_RELAYS
    assert not [move for move in loop.moves if move.startswith("-") and "load" in move]


@pytest.mark.failure(13)
@pytest.mark.parametrize("chip", ["six", "twelve"])
def test_the_load_outlives_the_reset_of_an_expander_which_is_then_set_again(chip):
    loop = settled()
    loop.rig.bus.reset(loop.rig.chips[chip])
    assert loop.closed < PAPERS_RELAYS
    assert loop.run(1).closed == PAPERS_RELAYS
    assert not loop.drops


@pytest.mark.slow
@pytest.mark.parametrize("written", [0, 2, 3], ids=["nothing", "one port", "all"])
@pytest.mark.parametrize("failing", range(9))
def test_a_write_may_fail_at_any_point_of_a_change(failing, written):
    """The expander takes some bytes of a write, then answers no more until it is released."""
    loop = alone(settled(), *PAIR, "1.charge", "8.charge")
    bus, write, writes = loop.rig.bus, loop.rig.bus.write, []

    def write_or_fail(address, data):
        writes.append(data)
        if len(writes) - 1 != failing:
            return write(address, data)
        write(address, data[:written])
        bus.nack(loop.rig.chips[{0x20: "six", 0x21: "twelve"}[address]])
        raise OSError(errno.EIO, "cut short")

    target = {"8.load0", "4.load0", "1.load6", "5.charge", "6.charge"}
    bus.write = write_or_fail
    assert loop.order(*target) is None
    assert len(writes) > failing
    assert loop.output_fault
    bus.release()
    assert loop.run(1).closed == target
    assert not (loop.shorts or loop.drops)


def test_a_relay_that_will_not_close_is_not_relied_on():
    loop = alone(settled(load_a=0.5), "6.load0")
    loop.rig.chips["twelve"].shorted["B0"] = False
    assert loop.order("10.load0") is None
    assert loop.closed == {"6.load0"}
    assert "B0" in loop.output_fault
    loop.controlled = True
    assert 10 not in loop.run(3).loaded
    assert loop.frame.outputs.bank.stuck == ["10.load0"]
    assert not loop.drops


def test_a_relay_that_will_not_open_keeps_its_battery_off_the_charger():
    loop = alone(settled(load_a=0.5), *PAIR)
    loop.rig.chips["six"].shorted["B2"] = True
    assert loop.order("6.load0", "4.charge") is None
    assert loop.closed == {"6.load0", "4.load6"}
    assert not loop.shorts


@pytest.mark.failure(2)
def test_with_no_controller_the_edge_starts_the_load_and_replaces_a_hot_battery():
    loop = Loop(load_a=1.0)
    loop.controlled = False
    assert loop.run(1).loaded == {1, 3, 4, 5, 6, 8, 10}
    alone(loop, "6.load0").plant.held_c[6] = 50.0
    assert loop.run(4).loaded == {1, 3, 4, 5, 8, 10}
    assert loop.moves[-1] == "-6.load0"


def test_a_live_controller_gets_one_frame_to_take_an_unfit_battery_away():
    loop = settled(load_a=0.5)
    loop.controlled = False
    loop.order("6.load0")
    loop.plant.held_c[6] = 50.0
    loop.run_until(lambda: loop.frame.outputs.bank.batteries[6].faults)
    assert loop.loaded == {6}
    assert 6 not in loop.run(1).loaded


def test_the_last_battery_stays_on_the_load_however_hot():
    loop = settled(soc=0.8, load_a=0.5)
    before = loop.loaded
    loop.plant.held_c = dict.fromkeys(loop.plant.jars, 50.0)
    assert loop.run(10).loaded == before
    assert not loop.charging
    assert ("bank_short", None) in loop.alarms


@pytest.mark.slow
@pytest.mark.failure(15)
@pytest.mark.parametrize(
    ("regulation", "falsify", "end"),
    [
        (1.0, reading(), "full"),
        (0.88, reading(), "timeout"),
        (1.0, reading(b8=15.5), "over_voltage"),
    ],
)
def test_with_no_controller_a_charge_still_ends(regulation, falsify, end):
    loop = alone(settled(load_a=0.001), "6.load0", "8.charge")
    loop.plant.charger_regulation, loop.falsify = regulation, falsify
    loop.run_until(lambda: not loop.charging, 900.0)
    assert loop.frame.outputs.bank.batteries[8].charge_ended == end
    assert loop.run(5).closed == {"6.load0"}


@pytest.mark.slow
@pytest.mark.failure(2, 6, 8)
@pytest.mark.parametrize("controlled", [True, False])
def test_the_load_goes_only_with_the_last_leg_and_returns_only_on_charge(controlled):
    loop = settled()
    loop.plant.mains = False
    loop.controlled = controlled
    loop.run_until(lambda: loop.drops, 60.0)
    jars = loop.plant.jars
    assert max(jars[n].soc for n in (6, 8, 10)) < 0.25
    assert sorted(jars[n].soc for n in (1, 3, 4, 5))[-2] < 0.25
    assert loop.frame.outputs.supply == "disconnected"

    loop.run(10, 600.0).restart_edge()
    assert not loop.run(10, 600.0).loaded, "neither the rebound nor a restart brings it back"
    assert "drained" in loop.order("6.load0")
    if controlled:
        assert ("load_disconnected", None) in loop.alarms
    loop.plant.mains = True
    loop.run_until(lambda: loop.plant.is_fed, 600.0)
    assert min(jars[n].soc for n in loop.loaded) > 0.3
    assert loop.frame.outputs.supply == "on"


def test_with_failed_checks_it_keeps_the_load_stops_charging_and_takes_no_order(monkeypatch):
    loop = settled()
    loaded = loop.loaded
    assert loop.charging
    break_the_checks(monkeypatch, gate)
    loop.run(10)
    assert (loop.loaded, loop.charging, loop.drops) == (loaded, set(), [])
    assert ("protection_fault", None) in loop.alarms
    assert "checks have failed" in loop.order(*PAPERS_RELAYS)
    monkeypatch.undo()
    assert ("protection_fault", None) not in loop.run(15).alarms
    assert loop.order(*PAPERS_RELAYS) is None
    assert loop.charging


@pytest.mark.parametrize(("over_v", "stays"), [(0.1, True), (-0.1, False)])
def test_with_failed_checks_a_battery_leaves_the_load_at_the_plain_cutoff(
    monkeypatch, over_v, stays
):
    loop = settled()
    others, profile = loop.loaded - {6}, loop.spec.bank.profiles[6]
    break_the_checks(monkeypatch, gate)
    loop.falsify = reading(b6=profile.cutoff[-1][1] * profile.cells + over_v)
    assert 6 in loop.run(3).loaded
    assert loop.run(2).loaded == others | ({6} if stays else set())
    assert not (loop.shorts or loop.drops)
