"""Open cells, open breakers and the links between jars."""

import pytest

from jarwatch_schemas.profile import Profile
from jarwatch_simulator.plant import Plant


def make_plant(**strings):
    return Plant(Profile(cells=6, capacity_ah=24), strings, load_w=2400)


def test_an_open_cell_in_a_parallel_string_leaves_the_load_to_the_other():
    plant = make_plant(a=10, b=10)
    plant.jar("b", 3).open_cell, plant.mains = True, False
    plant.step(300)
    good, broken = plant.scan(noise=False).strings
    assert (broken.current_a, plant.hosts) == (0, "running")
    assert plant.jar("b", 1).soc > 0.9999
    assert good.current_a * good.voltage_v == pytest.approx(-2400, rel=1e-3)
    assert broken.voltage_v == pytest.approx(good.voltage_v)
    assert broken.jar_v.pop(2) < 6
    assert min(broken.jar_v) > 12.7


def test_an_open_cell_on_float_reads_high_while_the_other_jars_sink_to_rest():
    plant = make_plant(a=10)
    plant.jar("a", 3).open_cell = True
    plant.step(6 * 3600)
    (string,) = plant.scan(noise=False).strings
    assert (string.current_a, plant.hosts) == (0, "running")
    assert string.voltage_v == pytest.approx(plant.charger.voltage_v)
    assert string.jar_v.pop(2) > 20
    assert string.jar_v == pytest.approx([12.75] * 9, abs=0.1)


def test_an_outage_with_the_only_string_open_loses_the_load_until_it_is_closed():
    plant = make_plant(a=10)
    plant.open_breakers, plant.mains = {"a"}, False
    plant.step(1)
    assert plant.hosts == "off"
    plant.open_breakers.clear()
    plant.step(1)
    assert plant.hosts == "running"


@pytest.mark.parametrize("mains", [True, False])
def test_behind_an_open_breaker_a_string_reads_its_own_jars(mains):
    plant = make_plant(a=10, b=10)
    plant.open_breakers.add("a")
    plant.mains, plant.ripple_rms_v = mains, 0.5
    plant.step(600)
    idle, good = plant.scan(noise=False).strings
    assert idle.current_a == plant.terminals.strings["a"].ripple_rms_a == 0 != good.current_a
    assert idle.voltage_v == pytest.approx(sum(idle.jar_v))
    assert idle.jar_v == pytest.approx([13.0] * 10, abs=0.2)
    assert abs(idle.voltage_v - good.voltage_v) > 4


def test_a_breaker_must_belong_to_a_string():
    plant = make_plant(a=10)
    plant.open_breakers.add("z")
    with pytest.raises(ValueError, match="no such string"):
        plant.step(1)


def test_the_strings_channel_includes_the_drop_across_the_links():
    plant = make_plant(a=10)
    plant.link_ohm, plant.mains = 0.002, False
    plant.step(60)
    (string,) = plant.scan(noise=False).strings
    assert string.voltage_v - sum(string.jar_v) == pytest.approx(9 * 0.002 * string.current_a)
    assert string.current_a * string.voltage_v == pytest.approx(-2400, rel=1e-3)
