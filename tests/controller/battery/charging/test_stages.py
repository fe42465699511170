import pytest

from jarwatch_controller.battery.charging.stages import Charge, step, target_v
from jarwatch_schemas.messages import Stage
from tests.support.frames import last_reading, make_frame, make_spec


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
