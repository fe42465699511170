"""What the gate does when the protection package raises."""

import pytest

from jarwatch_edge.gate import load
from jarwatch_edge.gate.fallback import PlainCutoff
from jarwatch_schemas.messages import Quality, Stage, StringQuality, Supply
from tests.support.frames import make_frame, make_spec, make_string, ups_frame
from tests.support.gate import FLOATING, LOADED, TRIPPED, Edge, break_the_checks

CUTOFF_V = 1.65 * 6
"""The lowest point of the profile's curve."""
UNDER = [11.5, CUTOFF_V - 0.01, 11.5, 11.5]


@pytest.mark.parametrize(
    ("frame", "trips"),
    [
        ({}, True),
        ({"jar_v": [11.5, CUTOFF_V + 0.01, 11.5, 11.5]}, False),
        ({"voltage_v": sum(UNDER) + 0.02}, False),
        ({"voltage_v": sum(UNDER) - 5}, True),
        ({"jar_v": [11.5] * 4, "voltage_v": 40.0}, False),
        ({"voltage_v": None}, True),
        ({"jar_v": [None, *UNDER[1:]], "voltage_v": 46.0}, True),
        ({"jar_v": [11.5, 3.1, 11.5, 11.5], "voltage_v": None}, True),
        ({"jar_v": [11.5, 2.9, 11.5, 11.5], "voltage_v": None}, False),
        ({"jar_v": [None] * 4, "voltage_v": None}, False),
        ({"current_a": -0.49, "mains": True}, True),
        ({"current_a": -0.47}, False),
        ({"current_a": None}, True),
        ({"current_a": None, "mains": None}, False),
        ({"strings": [make_string(UNDER, -48.0, name="other")]}, False),
    ],
)
def test_the_plain_cutoff_needs_a_load_and_no_measurement_against_it(frame, trips):
    plain, values = PlainCutoff(make_spec()), LOADED | {"jar_v": UNDER} | frame
    causes = [plain.observe(make_frame(time_s, **values)) for time_s in (0, 2.4, 2.5)]
    assert [list(each) for each in causes] == [[], [], ["a"] if trips else []]


def test_a_good_frame_starts_the_plain_cutoff_s_time_again():
    plain = PlainCutoff(make_spec())
    frames = [UNDER, UNDER, UNDER, [11.5] * 4, UNDER, UNDER, UNDER, UNDER]
    causes = [plain.observe(make_frame(n, jar_v, -48.0)) for n, jar_v in enumerate(frames)]
    assert [bool(each) for each in causes] == [False] * 7 + [True]


@pytest.mark.parametrize(
    ("voltage_v", "trips"),
    [(4 * CUTOFF_V - 0.1, True), (4 * CUTOFF_V + 0.1, False), (0.0, False), (None, False)],
)
def test_with_only_a_string_voltage_it_judges_the_average_jar(voltage_v, trips):
    plain = PlainCutoff(make_spec())
    causes = [plain.observe(ups_frame(time_s, voltage_v, -48.0, mains=False)) for time_s in (0, 3)]
    found = [(cause.reason, cause.jar) for each in causes for cause in each.values()]
    assert found == [("the average jar of string a is at 9.87 V (cutoff 9.90 V)", None)] * trips


@pytest.mark.parametrize("has_jars", [True, False])
def test_a_reading_that_a_slow_source_repeats_confirms_no_plain_cutoff(has_jars):
    plain, tripped = PlainCutoff(make_spec()), []
    for time_s in range(31):
        age = Quality(age_s=time_s % 30)
        quality = StringQuality(jar_v=age if has_jars else Quality(fitted=False), voltage_v=age)
        string = make_string([9.0 if has_jars else None] * 4, -48.0, voltage_v=36.0)
        frame = make_frame(time_s, strings=[string.model_copy(update={"quality": quality})])
        tripped.append(bool(plain.observe(frame)))
    assert tripped == [False] * 30 + [True]


@pytest.mark.parametrize(
    ("mains", "low", "signalled"), [(False, True, True), (False, False, False), (True, True, False)]
)
def test_with_failed_checks_the_ups_s_flag_still_counts(edge, monkeypatch, mains, low, signalled):
    break_the_checks(monkeypatch, load)
    edge.gate.observe(ups_frame(1, 49.0, -20.0, mains=mains, low_battery=low), 1)
    assert (edge.relays.shutdown, edge.relays.disconnect) == (signalled, False)


@pytest.mark.parametrize("step", ["check_frame", "follow_cutoff", "known_faults", "next_action"])
def test_with_failed_checks_the_load_stays_on_until_the_plain_cutoff(edge, monkeypatch, step):
    break_the_checks(monkeypatch, load, step)
    assert edge.see(LOADED, 100).supply is Supply.ON
    assert "ZeroDivisionError" in edge.faults["protection_fault"]
    assert edge.see(LOADED, 3, jar_v=UNDER).supply is Supply.ON
    outputs = edge.see(LOADED, jar_v=UNDER)
    assert (outputs.supply, outputs.cause.by, outputs.cause.jar) == (Supply.DISCONNECTED, "edge", 2)


def test_with_failed_checks_the_charger_floats_whatever_is_asked(edge, monkeypatch):
    edge.set()
    break_the_checks(monkeypatch, load)
    assert edge.see(FLOATING).stage is Stage.FLOAT
    assert "checks have failed" in edge.set()
    assert edge.demand.stage is Stage.FLOAT
    monkeypatch.undo()
    edge.see(FLOATING, 60)
    assert edge.set() is None
    assert edge.demand.stage is Stage.BULK


@pytest.mark.parametrize(("values", "obeyed"), [(LOADED, True), (FLOATING, False)])
def test_with_failed_checks_the_controller_may_disconnect_in_an_outage(
    edge, monkeypatch, values, obeyed
):
    break_the_checks(monkeypatch, load)
    edge.see(values)
    edge.order("disconnect")
    assert edge.relays.disconnect is obeyed


def test_a_failure_is_logged_once_and_shown_for_a_minute_after_it_ends(edge, monkeypatch, caplog):
    break_the_checks(monkeypatch, load)
    edge.see(FLOATING, 100)
    monkeypatch.undo()
    assert [record.exc_info[0] for record in caplog.records] == [ZeroDivisionError]
    edge.see(FLOATING, 59)
    assert "protection_fault" in edge.faults
    edge.see(FLOATING)
    assert not edge.faults
    assert edge.see(LOADED, 5, jar_v=[11.5, 10.1, 11.5, 11.5]).supply is Supply.DISCONNECTED


def test_after_one_failure_the_checks_decide_again_and_not_the_plain_cutoff(edge, monkeypatch):
    loose_wire = LOADED | {"jar_v": [11.5, 9.5, 13.5, 11.5]}
    edge.see(LOADED, 10)
    edge.see(loose_wire, 10)
    break_the_checks(monkeypatch, load)
    edge.see(loose_wire)
    monkeypatch.undo()
    assert edge.see(loose_wire, 70).supply is Supply.ON


@pytest.mark.parametrize("good_frames", range(1, 8))
def test_checks_that_fail_now_and_then_still_cut_a_jar_off(edge, monkeypatch, good_frames):
    for frame in range(8):
        if frame % (good_frames + 1) == 0:
            break_the_checks(monkeypatch, load)
        edge.see(LOADED, jar_v=UNDER)
        monkeypatch.undo()
    assert edge.relays.disconnect


def test_two_failures_with_good_frames_between_them_are_not_one_long_dip(edge, monkeypatch):
    for _ in range(2):
        break_the_checks(monkeypatch, load)
        edge.see(LOADED, jar_v=UNDER)
        monkeypatch.undo()
        assert edge.see(LOADED, 10).supply is Supply.ON


def test_with_failed_checks_a_shutdown_that_names_a_jar_is_obeyed(edge, monkeypatch):
    break_the_checks(monkeypatch, load)
    edge.see(FLOATING)
    assert edge.order("shutdown", string="a", jar=2) is None
    assert edge.relays.shutdown


@pytest.mark.parametrize("commanded", [True, False])
def test_with_failed_checks_and_no_mains_input_only_a_command_restores(monkeypatch, commanded):
    edge = Edge(TRIPPED)
    break_the_checks(monkeypatch, load)
    edge.see(FLOATING, mains=None)
    edge.order("restore", commanded=commanded)
    assert (edge.see(FLOATING, 10, mains=None).supply is Supply.ON) is commanded
