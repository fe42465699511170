import subprocess
import sys

import pytest

from jarwatch_edge.sources.base import Point, PointKind
from jarwatch_edge.wired_board import WiredBoard
from jarwatch_protection.temperatures import valid_c
from jarwatch_schemas.site.errors import SiteError
from jarwatch_simulator.chips import EmulatedBus
from jarwatch_simulator.chips.analog import steady
from tests.support.data import ROOT
from tests.support.frames import make_spec
from tests.support.rigs import assert_true_or_null, make_rig, mixed_wiring, wiring_for
from tests.support.sources import scan_of


def timed_scan(rig, board):
    began_s = rig.bus.now_s()
    return scan_of(board), rig.bus.now_s() - began_s


@pytest.mark.parametrize(
    ("strings", "cells"),
    [
        ({"a": 1}, 6),
        ({"a": 4, "b": 4, "c": 4}, 6),
        ({"a": 10}, 6),
        ({"a": 40, "b": 40}, 6),
        ({"a": 24}, 1),
        ({"a": 3}, 24),
    ],
)
def test_every_channel_reads_its_own_value(strings, cells):
    rig, terminals = make_rig(strings=strings, cells=cells)
    scan = scan_of(rig.board())
    assert assert_true_or_null(scan, terminals, tolerance_v=0.005) == 0
    assert (scan.mains, scan.faults) == (True, {})


@pytest.mark.parametrize("v_per_cell", [0.0, 3.0])
def test_the_reference_wiring_reads_from_nothing_to_three_volts_a_cell(v_per_cell):
    rig, terminals = make_rig(10)
    terminals.strings["a"].jar_v = [6 * v_per_cell] * 10
    assert assert_true_or_null(scan_of(rig.board()), terminals) == 0


def test_the_string_voltage_is_a_measurement_of_its_own():
    rig, terminals = make_rig(2)
    terminals.strings["a"].jar_v, terminals.strings["a"].voltage_v = [0.0, 12.5], 25.0
    frame = scan_of(rig.board()).strings[0]
    assert [*frame.jar_v, frame.voltage_v] == pytest.approx([0.0, 12.5, 25.0], abs=0.005)


def test_the_other_parts_read_true():
    rig, terminals = make_rig(2, hardware=mixed_wiring())
    scan = scan_of(rig.board())
    assert assert_true_or_null(scan, terminals) == 1
    assert (scan.ambient_c, scan.mains, scan.faults) == (None, True, {})


def test_forty_jars_and_their_probes_are_scanned_within_a_second():
    rig, _ = make_rig(40)
    for chip in rig.chips.values():
        chip.clock = 0.9 if type(chip).__name__ == "Ads1115" else 0.99
    scan, took_s = timed_scan(rig, rig.board())
    assert not scan.faults
    assert 0.5 < took_s <= 0.75


@pytest.mark.parametrize("step_at_s", [n / 20 for n in range(1, 14)])
def test_a_load_step_in_mid_scan_never_lands_on_one_jar(step_at_s):
    rig, terminals = make_rig(40)
    board, string = rig.board(), terminals.strings["a"]
    before_v = string.jar_v

    def load_steps():
        string.jar_v, string.current_a = [v - 1.0 for v in before_v], -80.0

    rig.bus.after(step_at_s, load_steps)
    scan, took_s = timed_scan(rig, board)
    frame = scan.strings[0]
    drop_v = 1.0 if frame.current_a < -50 else 0.0
    assert frame.jar_v == pytest.approx([v - drop_v for v in before_v], abs=0.01)
    assert frame.voltage_v == pytest.approx(sum(frame.jar_v), abs=0.1)
    assert took_s <= 1.0


@pytest.mark.parametrize("ripple_hz", [100, 120, 300])
def test_ripple_at_its_limit_moves_a_jar_by_under_twenty_millivolts(ripple_hz):
    rig, terminals = make_rig(8)
    string, board = terminals.strings["a"], rig.board()
    string.ripple_rms_v, string.ripple_hz = 0.005 * sum(string.jar_v), ripple_hz
    for _ in range(20):
        scan, took_s = timed_scan(rig, board)
        assert scan.strings[0].jar_v == pytest.approx(string.jar_v, abs=0.02)
        assert took_s < 0.75  # it was not taken for a load step


def test_an_input_out_of_range_is_null():
    rig, terminals = make_rig(4)
    string = terminals.strings["a"]
    string.jar_v[3], string.current_a = 80.0, -300.0
    frame = scan_of(rig.board()).strings[0]
    assert frame.jar_v[:3] == pytest.approx(string.jar_v[:3], abs=0.005)
    assert (frame.jar_v[3], frame.voltage_v, frame.current_a) == (None, None, None)


def test_an_input_above_the_supply_is_null_although_the_code_does_not_clip():
    hardware = wiring_for(1)
    hardware["strings"]["a"]["taps"][0]["top_kohm"] = [47]
    rig, terminals = make_rig(1, hardware=hardware)
    terminals.strings["a"].jar_v = [30.0]
    assert scan_of(rig.board()).strings[0].jar_v == [None]


@pytest.mark.failure(11)
@pytest.mark.parametrize("input_v", [0.0, 3.3], ids=["shorted", "open"])
def test_a_broken_thermistor_reads_a_value_that_is_not_valid(input_v):
    rig, _ = make_rig(4)
    rig.chips["probes1"].inputs["A2"] = steady(input_v)
    jar_c = scan_of(rig.board()).strings[0].jar_c
    assert None not in jar_c
    assert [valid_c(c) is None for c in jar_c] == [False, False, True, False]


def test_a_jar_without_a_probe_is_null_and_no_fault():
    hardware = wiring_for(4)
    hardware["strings"]["a"]["probes"][1] = "none"
    scan = scan_of(make_rig(4, hardware=hardware)[0].board())
    assert [c is None for c in scan.strings[0].jar_c] == [False, True, False, False]
    assert not scan.faults


def test_a_dead_thermistor_supply_gives_no_temperatures_and_a_fault():
    rig, _ = make_rig(4)
    rig.chips["probes2"].inputs["A1"] = steady(0.02)
    scan = scan_of(rig.board())
    assert scan.strings[0].jar_c == [None] * 4
    assert "supply reads 0.02 V" in scan.faults["bus_fault"]


@pytest.mark.parametrize(
    "current",
    [
        {"input": "aux.A0", "hall_mv_per_a": 10, "zero_v": 1.65},
        {"input": "aux.A0-A1", "hall_mv_per_a": 10, "reversed": True},
        {"input": "aux.A2-A3", "shunt_mohm": 0.75},
    ],
)
@pytest.mark.parametrize("current_a", [-95.0, 7.5])
def test_each_kind_of_current_sensor_reads_both_ways(current, current_a):
    rig, terminals = make_rig(1, hardware=with_current(current))
    terminals.strings["a"].current_a = current_a
    assert scan_of(rig.board()).strings[0].current_a == pytest.approx(current_a, abs=0.03)


def test_an_unplugged_hall_sensor_is_not_a_heavy_discharge():
    hall = {"input": "aux.A0", "hall_mv_per_a": 10, "zero_v": 1.65}
    rig, _ = make_rig(1, hardware=with_current(hall))
    rig.chips["aux"].inputs["A0"] = steady(0.0)
    assert scan_of(rig.board()).strings[0].current_a is None


def with_current(current):
    hardware = wiring_for(1)
    hardware["chips"]["aux"] = {"type": "ads1115", "address": 0x4B}
    hardware["strings"]["a"]["current"] = {"max_a": 100, **current}
    return hardware


def test_calibration_applies_to_the_tap_and_so_to_both_of_its_jars():
    calibration = {
        "a.jar1": {"gain": 1.01},
        "a.current": {"offset": 0.5},
        "ambient": {"offset": -1},
    }
    rig, terminals = make_rig(2, hardware=wiring_for(2) | {"calibration": calibration})
    scan, (first_v, second_v) = scan_of(rig.board()), terminals.strings["a"].jar_v
    expected_v = [1.01 * first_v, second_v - 0.01 * first_v]
    assert scan.strings[0].jar_v == pytest.approx(expected_v, abs=0.003)
    assert scan.strings[0].current_a == pytest.approx(-12.0, abs=0.01)
    assert scan.ambient_c == 20.5


def test_a_cabinet_without_wiring_has_no_board():
    with pytest.raises(SiteError, match=r"add \[cabinets.ups1.hardware\]"):
        WiredBoard(make_spec(), EmulatedBus())


def test_numpy_is_not_loaded_even_to_measure_ripple():
    script = (
        "import sys; from tests.support.rigs import make_rig, wiring_for;"
        "board = make_rig(hardware=wiring_for(ripple=True))[0].board()\n"
        "board.sensors.read(); board.sensors.idle(1); print('numpy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT) == b"False\n"


def test_the_source_lists_what_is_fitted_and_the_step_of_each_converter():
    rig, _ = make_rig(2, hardware=mixed_wiring())
    points = rig.board().sensors.points
    assert Point(PointKind.AMBIENT_C) not in points
    assert Point(PointKind.RIPPLE_A, "a") not in points
    assert {Point(PointKind.MAINS), Point(PointKind.RIPPLE_V, "a")} <= points.keys()
    # An INA226 counts 1.25 mV on its bus input, and 2.5 µV across the 0.75 mΩ shunt.
    assert points[Point(PointKind.VOLTAGE_V, "a")].step == pytest.approx(1.25e-3)
    assert points[Point(PointKind.CURRENT_A, "a")].step == pytest.approx(2.5e-6 / 0.75e-3)


@pytest.mark.parametrize(("age_s", "valid"), [(15.0, True), (16.0, False)])
def test_a_one_wire_temperature_is_null_once_it_is_too_old(age_s, valid):
    rig, _ = make_rig(2, hardware=mixed_wiring())
    rig.one_wire.max_age_s, rig.one_wire.age_s = 15.0, lambda serial: age_s
    scan = scan_of(rig.board())
    assert (scan.strings[0].jar_c[1] is not None, not scan.faults) == (valid, valid)
