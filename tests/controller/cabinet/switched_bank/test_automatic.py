"""The controller's choices, on the simulated bank and through the real drivers."""

import pytest

from jarwatch_controller.battery.rating import peukert_runtime_s
from tests.support.bank import (
    PAPERS_RELAYS,
    PAPERS_ROLES,
    RANKED,
    Loop,
    bank_spec,
    reading,
    settled,
)


def charges(loop):
    return loop.state.bank_soc_pct


def test_the_papers_switching_test():
    loop = Loop().run(5)
    assert loop.closed == PAPERS_RELAYS
    assert loop.state.bank == PAPERS_ROLES
    assert {alarm.message.split(":")[0] for alarm in loop.state.alarms} == {
        "Battery 2 is hot",
        "Battery 7 is low",
        "Battery 9 is hot and low",
    }
    assert loop.events[-1].message == "Load on 5+4, 6, 10; charging 1, 8; spare 3; isolated 2, 7, 9"
    assert not any(move[1:].split(".")[0] in ("2", "7", "9") for move in loop.moves)
    assert not (loop.shorts or loop.drops or loop.refusals)
    assert loop.state.voltage_v == pytest.approx(loop.plant.output_v, abs=0.3)
    assert -loop.state.current_a == pytest.approx(loop.plant.output_v / 12 * 2.65, abs=0.01)


@pytest.mark.parametrize(("rated_a", "hours_at_1_a"), [(4, 60.6287), (5, 81.0328)])
def test_the_papers_constants_are_peukerts_law_with_amp_hours_for_amps(rated_a, hours_at_1_a):
    as_printed_h = peukert_runtime_s(10 * rated_a, 1.0, 1.3, rated_s=36_000) / 3600
    assert as_printed_h == pytest.approx(hours_at_1_a, abs=5e-5)
    # The battery really gives a tenth of that current for its ten hours.
    assert peukert_runtime_s(rated_a, rated_a / 10, 1.3, rated_s=36_000) == pytest.approx(36_000)


@pytest.mark.parametrize(("load_a", "legs"), [(0.2, 2), (1.8, 2), (2.65, 3), (3.7, 4), (5.5, 5)])
def test_the_measured_current_decides_how_many_legs_are_in_parallel(load_a, legs):
    loop = settled(soc=RANKED, load_a=0.2)
    loop.plant.load_a = load_a
    loop.run(2)
    assert sum(name.endswith("load0") for name in loop.closed) == legs
    assert not loop.alarms


@pytest.mark.parametrize(
    ("load_v", "rails_v", "relays"),
    [
        (6, {4: [0], 5: [0], 6: [0]}, {"5.load0"}),
        (12, {1: [0, 6], 4: [0, 6], 5: [0, 6], 7: [0]}, {"5.load0", "4.load6"}),
        (18, {4: [12], 5: [12], 6: [0], 7: [0]}, {"6.load0", "5.load12"}),
        (24, {6: [0, 12], 7: [0, 12], 10: [0, 12]}, {"10.load0", "6.load12"}),
        (24, {4: [12, 18], 5: [12, 18], 6: [0]}, {"6.load0", "5.load12", "4.load18"}),
    ],
)
def test_the_loads_voltage_decides_what_goes_in_series(load_v, rails_v, relays):
    spec = bank_spec(rails_v, load_v=load_v, min_legs=1)
    loop = Loop(spec, soc=RANKED, load_a=0.5).run(5)
    assert {name for name in loop.closed if "load" in name} == relays
    assert loop.plant.output_v == pytest.approx(load_v, rel=0.05)


def test_too_heavy_a_load_gets_every_good_battery_and_an_alarm():
    loop = settled(load_a=8.0).run(4)
    assert loop.loaded == {1, 3, 4, 5, 6, 8, 10}
    assert ("bank_short", None) in loop.alarms


@pytest.mark.slow
def test_a_load_that_hovers_at_a_threshold_moves_relays_once():
    loop = settled(soc=0.97, load_a=1.0)
    for frame in range(120):
        loop.plant.load_a = (2.1, 2.7)[frame % 2]
        loop.step(5.0)
    assert 1 <= len(loop.moves) <= 2
    loop.plant.load_a = 0.3
    loop.run_until(lambda: sum(name.endswith("load0") for name in loop.closed) == 2, 30.0)


def test_charge_ranks_fairly_where_voltage_would_not():
    loop = settled(soc=RANKED).run(20, 30.0)
    volts = {int(string.id): string.jar_v[0] for string in loop.frame.strings}
    assert volts[8] > volts[9] > volts[10], "charging, resting and loaded"
    assert charges(loop)[10] > charges(loop)[8] > charges(loop)[9]
    assert not loop.moves


@pytest.mark.slow
def test_hours_of_work_rotate_the_batteries_without_chatter_or_a_gap():
    loop, unfairest_pct = settled(soc=RANKED, load_a=1.8), 0.0
    for _ in range(300):
        loop.step(120.0)
        errors = [charges(loop)[n] - 100 * jar.soc for n, jar in loop.plant.jars.items()]
        assert max(errors) < 0, "the simulator's zero is flat, below the profile's empty"
        unfairest_pct = max(unfairest_pct, max(errors) - min(errors))
        assert loop.plant.output_v > 11.3
    worked = {move[1:].split(".")[0] for move in loop.moves if "load" in move}
    assert len(worked) == 10
    assert len(loop.moves) < 100, "over 25 relays and ten hours"
    assert unfairest_pct < loop.spec.bank.settings.swap_margin_pct
    assert not (loop.shorts or loop.drops or loop.refusals or loop.alarms)


def test_a_worn_battery_is_found_out_by_its_voltage_and_recharged():
    loop = settled(soc=RANKED)
    loop.plant.jars[10].capacity_factor = 0.1
    loop.run_until(lambda: 10 not in loop.loaded, 60.0, frames=240)
    assert not loop.drops


@pytest.mark.parametrize(("temperature_c", "isolated"), [(44.7, False), (45.3, True)])
def test_a_hot_battery_is_replaced_before_it_is_taken_away(temperature_c, isolated):
    loop = settled(soc=RANKED)
    loop.plant.held_c[4] = temperature_c
    loop.run(6)
    assert (loop.state.bank[4] == "isolated") is isolated
    if isolated:
        assert loop.moves == ["+3.load6", "-4.load6"]
    assert not loop.drops


def test_an_isolated_battery_rejoins_only_after_it_has_stayed_cool():
    loop = settled()
    loop.plant.held_c[2] = 41.0
    assert loop.run(10, 30.0).state.bank[2] == "isolated"
    loop.plant.held_c[2] = 39.0
    assert loop.run(5, 10.0).state.bank[2] == "isolated"
    assert loop.run(4, 10.0).state.bank[2] != "isolated"
    assert ("bank_isolated", "2") not in loop.alarms


@pytest.mark.slow
@pytest.mark.parametrize(
    ("battery", "voltage_v", "isolated"),
    [
        *((7, v, out) for v, out in ((9.9, True), (10.1, False), (13.9, False), (14.1, True))),
        *((2, v, out) for v, out in ((3.9, True), (4.1, False), (7.9, False), (8.1, True))),
    ],
)
def test_the_window_is_two_volts_either_side_of_the_rating(battery, voltage_v, isolated):
    loop = settled(soc=RANKED)
    loop.falsify = reading(**{f"b{battery}": voltage_v})
    assert (loop.run(5).state.bank[battery] == "isolated") is isolated


@pytest.mark.failure(10)
def test_a_spike_moves_no_relay():
    loop = settled()
    loop.run(2, 60.0).falsify = reading(b3=6.9, b4=3.0, b5=8.5, b6=9.0, b10=9.0, b8=9.0)
    loop.run(2)
    loop.falsify = reading()
    assert not loop.run(5).moves


@pytest.mark.failure(9, 14)
def test_missing_readings_stop_the_charging_and_never_the_load():
    loop = settled()
    for number in loop.plant.jars:
        loop.rig.bus.nack(loop.rig.chips[f"meter{number}"])
    loop.run(30, 10.0)
    assert (loop.loaded, loop.charging) == ({4, 5, 6, 10}, set())
    assert loop.state.voltage_v is None
    assert ("jar_sensor", "4") in loop.alarms
    loop.rig.bus.release()
    assert loop.run(3).closed == PAPERS_RELAYS


def test_a_battery_that_cannot_be_watched_gives_way_to_one_that_can():
    loop = settled(soc=RANKED)
    loop.falsify = reading(b10=0.0)
    loop.run(10, 10.0)
    assert loop.loaded == {4, 5, 6, 9}


@pytest.mark.slow
def test_charging_goes_from_battery_to_battery_and_ends():
    loop = settled(soc=RANKED, load_a=0.001)
    loop.run_until(lambda: not loop.charging, 600.0, frames=400)
    idle = loop.plant.jars.keys() - loop.loaded
    assert all(loop.plant.jars[number].soc > 0.9 for number in idle)
    assert not loop.alarms, "14.4 V on the charger is not high"
    loop.moves.clear()
    assert not [move for move in loop.run(30, 600.0).moves if "charge" in move]


@pytest.mark.failure(16, 17)
def test_a_charge_that_never_tapers_is_ended_by_the_clock_and_the_charger_moves_on():
    loop = settled(soc=RANKED, load_a=0.001)
    loop.plant.charger_regulation = 0.88
    loop.run_until(lambda: 8 not in loop.charging, 1800.0)
    assert loop.plant.time_s == pytest.approx(23 * 3600, abs=1810)
    assert ("charge_timeout", "8") in loop.alarms
    assert charges(loop)[8] < 90
    assert loop.charging & {7, 9}


def test_charging_waits_for_mains_and_for_an_inhibit():
    loop = settled()
    loop.plant.mains = False
    assert not loop.run(2).charging
    assert loop.state.power == "battery"
    loop.plant.mains = True
    assert loop.run(2).charging == {1, 8}
    assert loop.command("inhibit_charge", duration_s=30).ok
    assert not loop.run(25).charging
    assert loop.run(7).charging == {1, 8}


@pytest.mark.slow
@pytest.mark.parametrize("load_a", [2.0, 5.0])
def test_the_runtime_is_a_cautious_figure_for_what_the_bank_then_gives(load_a):
    loop = Loop(soc=RANKED, load_a=load_a)
    loop.plant.mains = False
    predicted_s = loop.run(5).state.runtime_s
    assert ("battery_low", None) not in loop.alarms
    loop.run_until(lambda: ("battery_low", None) in loop.alarms, 120.0)
    assert not loop.drops, "the warning comes first"
    loop.run_until(lambda: loop.drops, 120.0)
    assert 0.7 < predicted_s / loop.plant.time_s < 1


@pytest.mark.failure(8)
@pytest.mark.parametrize("remembering", [True, False])
def test_a_restart_of_the_controller_moves_no_relay(remembering):
    loop = settled().run(10, 60.0)
    loop.restart_controller(remembering=remembering)
    assert not loop.run(10, 10.0).moves
    assert loop.state.bank == PAPERS_ROLES
