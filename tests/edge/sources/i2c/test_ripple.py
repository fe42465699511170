import math
from random import Random

import pytest

from jarwatch_edge.ports import Relays
from jarwatch_simulator.chips.analog import AnalogInput
from tests.support.rigs import assert_true_or_null, make_rig, mixed_wiring, wiring_for
from tests.support.sources import scan_of

BUDGET_S = 0.24
IDLE_PI_HZ = [62_500, 50_000, 40_000]
"""A bus set to 100 kHz follows the core's clock: 62.5 kHz on an idle Pi 3, 40 to 50 on a Pi 4."""


def rippling(ripple_hz=100, *, hardware=None, jars=4, **options):
    rig, terminals = make_rig(jars, hardware=hardware or wiring_for(jars, ripple=True), **options)
    string = terminals.strings["a"]
    string.ripple_rms_v, string.ripple_rms_a, string.ripple_hz = 0.2, 3.0, ripple_hz
    return rig, terminals


def measured(board):
    board.sensors.idle(BUDGET_S)
    board.sensors.idle(BUDGET_S)
    return scan_of(board).strings[0].ripple


@pytest.mark.slow
@pytest.mark.parametrize("ripple_hz", [100, 120, 150, 180, 240, 300, 360])
@pytest.mark.parametrize("clock", [0.9, 1.0, 1.1])
@pytest.mark.parametrize("part", ["ads1115", "ads1015"])
def test_ripple_is_measured_through_the_chips(ripple_hz, clock, part):
    hardware = wiring_for(ripple=True)
    hardware["chips"]["ripple1"]["type"] = part
    rig, _ = rippling(ripple_hz, hardware=hardware)
    rig.chips["ripple1"].clock = clock
    ripple = measured(rig.board())
    assert ripple.voltage_rms_v == pytest.approx(0.2, rel=0.05)
    assert ripple.current_rms_a == pytest.approx(3.0, rel=0.05)
    assert ripple.frequency_hz == pytest.approx(ripple_hz, abs=1)


@pytest.mark.parametrize("clock_hz", IDLE_PI_HZ)
@pytest.mark.parametrize(("part", "error"), [("ads1115", 0.07), ("ads1015", 0.12)])
@pytest.mark.parametrize(("ripple_hz", "clock"), [(100, 0.9), (120, 1.1), (190, 1.1), (340, 1.0)])
def test_ripple_is_measured_on_an_idle_pis_slow_bus(ripple_hz, clock, part, error, clock_hz):
    hardware = wiring_for(ripple=True)
    hardware["chips"]["ripple1"]["type"] = part
    rig, _ = rippling(ripple_hz, hardware=hardware, clock_hz=clock_hz)
    rig.chips["ripple1"].clock = clock
    ripple = measured(rig.board())
    assert (ripple.voltage_rms_v, ripple.current_rms_a) == pytest.approx((0.2, 3.0), rel=error)
    assert ripple.frequency_hz == pytest.approx(ripple_hz, abs=2)


@pytest.mark.parametrize("clock_hz", IDLE_PI_HZ)
def test_forty_jars_and_their_ripple_fit_in_a_second_on_an_idle_pis_slow_bus(clock_hz):
    rig, terminals = make_rig(40, hardware=wiring_for(40, ripple=True), clock_hz=clock_hz)
    board, bus, string = rig.board(), rig.bus, terminals.strings["a"]
    scan_of(board)
    began_s = bus.now_s()
    assert assert_true_or_null(scan_of(board), terminals, tolerance_v=0.02) == 0
    board.relays.drive(Relays())
    string.ripple_rms_v = 0.2
    board.sensors.idle(began_s + 0.95 - bus.now_s())
    assert bus.now_s() - began_s < 1

    string.ripple_rms_v, began_s = 0.0, bus.now_s()
    bus.after(0.3, lambda: setattr(string, "jar_v", [10.5] * 40))
    [read] = scan_of(board).strings
    assert bus.now_s() - began_s < 1, "even when a load step makes it read the jars again"
    assert read.jar_v == pytest.approx([10.5] * 40, abs=0.05)
    assert read.ripple.voltage_rms_v == pytest.approx(0.2, rel=0.07)


@pytest.mark.parametrize("clock_hz", [100e3, 400e3])
@pytest.mark.parametrize("ripple_hz", [100, 360])
def test_a_host_that_stalls_during_the_capture_is_still_within_ten_percent(ripple_hz, clock_hz):
    rig, _ = rippling(ripple_hz, clock_hz=clock_hz)
    random, wait = Random(3), rig.bus.wait
    rig.bus.wait = lambda seconds: wait(seconds + (0.005 if random.random() < 0.01 else 0.0))
    ripple = measured(rig.board())
    assert (ripple.voltage_rms_v, ripple.current_rms_a) == pytest.approx((0.2, 3.0), rel=0.1)
    assert ripple.frequency_hz == pytest.approx(ripple_hz, abs=2)


def test_each_harmonic_is_corrected_for_its_own_roll_off():
    rig, _ = rippling(hardware=mixed_wiring(), jars=2)
    tones = {100: 0.2, 300: 0.15, 600: 0.1}

    def volts(start_s, end_s):
        return 1.65 + sum(
            rms_v * 2**0.5 * (math.cos(w * start_s) - math.cos(w * end_s)) / (w * (end_s - start_s))
            for hertz, rms_v in tones.items()
            for w in [2 * math.pi * hertz]
        )

    rig.chips["fast"].inputs["A0"] = AnalogInput(volts)
    ripple = measured(rig.board())
    assert ripple.voltage_rms_v == pytest.approx(math.hypot(*tones.values()), rel=0.02)
    assert ripple.frequency_hz == pytest.approx(100, abs=1)
    assert ripple.current_rms_a is None


def test_a_quiet_string_has_no_frequency():
    for seed in range(10):
        rig, _ = make_rig(hardware=wiring_for(ripple=True), seed=seed)
        ripple = measured(rig.board())
        assert ripple.voltage_rms_v < 0.001
        assert ripple.frequency_hz is None


def test_ripple_beyond_the_input_is_null():
    rig, terminals = rippling()
    terminals.strings["a"].ripple_rms_a = 40.0
    ripple = measured(rig.board())
    assert ripple.current_rms_a is None
    assert ripple.voltage_rms_v == pytest.approx(0.2, rel=0.05)


@pytest.mark.parametrize("budget_s", [0.0, 0.05, 0.125, 0.24, 5.0])
def test_a_capture_keeps_within_its_budget(budget_s):
    rig, _ = rippling(360)
    board = rig.board()
    board.sensors.idle(budget_s)
    assert rig.bus.now_s() <= budget_s
    ripple = scan_of(board).strings[0].ripple
    assert (ripple is None) == (budget_s < 0.1)
    assert ripple is None or ripple.voltage_rms_v == pytest.approx(0.2, rel=0.1)


def test_a_result_is_renewed_when_due_and_expires_when_it_is_not():
    rig, terminals = rippling()
    board = rig.board()
    measured(board)
    terminals.strings["a"].ripple_rms_v = 0.1
    assert measured(board).voltage_rms_v == pytest.approx(0.2, rel=0.05)
    rig.bus.wait(30)
    assert measured(board).voltage_rms_v == pytest.approx(0.1, rel=0.05)
    rig.bus.wait(70)
    assert scan_of(board).strings[0].ripple is None


@pytest.mark.failure(13)
def test_a_chip_reset_in_a_capture_is_a_fault_until_the_next_try():
    rig, _ = rippling()
    board = rig.board()
    rig.bus.after(0.1, lambda: rig.bus.reset(rig.chips["ripple1"]))
    board.sensors.idle(BUDGET_S)
    scan = scan_of(board)
    assert scan.strings[0].ripple is None
    assert "ripple1" in scan.faults["bus_fault"]
    assert measured(board).voltage_rms_v == pytest.approx(0.2, rel=0.05)
    assert not scan_of(board).faults


@pytest.mark.failure(13)
def test_ripple_and_taps_can_share_a_chip():
    hardware = wiring_for(2)
    hardware["strings"]["a"]["ripple_voltage"] = {"input": "taps1.A2-A3", "mv_per_v": 1000}
    rig, terminals = rippling(hardware=hardware, jars=2)
    board, string = rig.board(), terminals.strings["a"]
    scan_of(board)
    board.sensors.idle(BUDGET_S)
    string.ripple_rms_v = string.ripple_rms_a = 0.0
    scan = scan_of(board)
    assert scan.strings[0].ripple.voltage_rms_v == pytest.approx(0.2, rel=0.05)
    assert assert_true_or_null(scan, terminals) == 0
