import pytest

from jarwatch_controller.battery.charging.stages import Charge, JarId, step, target_v
from jarwatch_schemas.messages import Stage
from tests.support.frames import last_reading, make_frame, make_spec, make_string, readings


@pytest.mark.parametrize(("current_a", "is_open"), [(0.0, True), (1.0, False)])
def test_a_high_jar_holds_the_voltage_down_unless_it_has_an_open_cell(current_a, is_open):
    spec = make_spec(strings={"a": 4})
    frames = [make_frame(t, [12.8, 12.8, 12.8, 16.0], current_a, mains=True) for t in range(10)]
    reading = last_reading(spec, frames)
    assert reading.strings[0].is_open is is_open
    charge = step(Charge(Stage.FLOAT, ceiling_v=52.0), reading, spec)
    assert (charge.ceiling_v > 52.0) is is_open


@pytest.mark.parametrize("ceiling_v", [None, 52.0, 56.0])
def test_a_string_that_seems_open_is_charged_at_float(ceiling_v):
    spec = make_spec(strings={"a": 4})
    frames = [make_frame(t, [13.0, 13.0, 13.0, 16.0], 0.0, mains=True) for t in range(10)]
    reading = last_reading(spec, frames)
    charge = step(Charge(Stage.OVERCHARGE, ceiling_v=ceiling_v), reading, spec)
    float_v = target_v(Charge(), Stage.FLOAT, reading, spec)
    assert target_v(charge, Stage.OVERCHARGE, reading, spec) == pytest.approx(float_v)


@pytest.mark.parametrize(("jar_v", "held"), [(16.0, True), (12.8, False)])
def test_a_high_jar_in_one_open_string_holds_the_other_at_float(jar_v, held):
    spec = make_spec(strings={"a": 4, "b": 4})
    strings = [make_string([12.4] * 3 + [jar_v], 0.0), make_string([13.6] * 4, 2.0, name="b")]
    reading = last_reading(spec, [make_frame(t, strings=strings, mains=True) for t in range(10)])
    assert reading.strings[0].is_open
    charge = step(Charge(Stage.BULK), reading, spec)
    assert (target_v(charge, Stage.BULK, reading, spec) == pytest.approx(2.27 * 24)) is held


@pytest.mark.parametrize(("jar_v", "shorted"), [(1.0, True), (1.9, False)])
def test_a_two_volt_jar_that_rises_again_has_no_short(jar_v, shorted):
    spec = make_spec(profile={"cells": 1})
    reading = last_reading(spec, [make_frame(0, [2.1, jar_v, 2.1, 2.1], 0.0, mains=True)])
    charge = step(Charge(Stage.TRICKLE, shorted=JarId("a", 2)), reading, spec)
    assert (charge.shorted is not None) is shorted


@pytest.mark.parametrize(("current_a", "stage"), [(0.1, Stage.BULK), (-12.0, Stage.TRICKLE)])
def test_the_trickle_ends_at_rest_also_while_an_outage_seems_to_last(current_a, stage):
    spec, charge = make_spec(), Charge(Stage.TRICKLE)
    for reading in readings(spec, [make_frame(10 * n, [12.2] * 4, current_a) for n in range(10)]):
        charge = step(charge, reading, spec, share=0.0)
    assert charge.stage is stage
