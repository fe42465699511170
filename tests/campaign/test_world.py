"""The campaign's own parts: what it draws, what its sensors read, and what its judge objects to."""

import subprocess
import sys
from dataclasses import replace

import pytest

from tests.campaign.draw import draw
from tests.campaign.judge import ViolationError, play, seen_v
from tests.campaign.product import product
from tests.campaign.runner import ROOT
from tests.campaign.scenario import SENSOR_FAULTS, Happening, Scenario
from tests.campaign.world import World

pytestmark = pytest.mark.slow


def happening(kind, from_s=0.0, value=None, shape=None, *, string="a", jar=1):
    return Happening(kind, from_s, 600.0, string, jar, value, shape)


def outage(*happenings, strings="a", **fields):
    """Four jars at 2 C from 10 s, which last 900 s unless one is weak."""
    scenario = Scenario(
        seed=0,
        profile={"cells": 6, "capacity_ah": 24},
        settings={"strings": dict.fromkeys(strings, 4), "shutdown_lead_s": 60},
        soc=1.0,
        ambient_c=25.0,
        rate_c=2.0,
        has_mains_input=True,
        weak_jar=None,
        happenings=[happening("outage", 10), *happenings],
        length_s=600,
    )
    return replace(scenario, **fields)


def violation(monkeypatch, scenario, signal_s=1e9, disconnect_s=1e9):
    """What the judge says of a gate that moves its relays at fixed times."""

    def relays(_, now_s):
        return product.Relays(now_s >= signal_s, now_s >= disconnect_s)

    monkeypatch.setattr(product.Gate, "relays", relays)
    with pytest.raises(ViolationError) as raised:
        play(scenario)
    return raised.value.invariant, raised.value.world.now_s


def test_a_seed_has_at_most_one_sensor_fault_or_two_that_overlap():
    for seed in range(300):
        one, two = (
            [h for h in draw(seed, count).happenings if h.kind in SENSOR_FAULTS] for count in (1, 2)
        )
        assert len(one) <= 1
        first, second = two
        assert first.string == second.string
        assert first.from_s <= second.until_s and second.from_s <= first.until_s


@pytest.mark.parametrize(
    ("faults", "lowest_v"),
    [
        ([("jar", 1)], 9),
        ([("string", 1)], 9),
        ([("wire", 1)], 10.5),
        ([("wire", 2)], 9),
        ([("jar", 2), ("string", 1)], 9),
        ([("jar", 1), ("string", 1)], 12),
        ([("jar", 1), ("jar", 3)], 10.5),
        ([("wire", 1), ("wire", 2)], 11),
    ],
)
def test_a_jar_is_excused_only_as_far_as_no_true_measurement_shows_it(faults, lowest_v):
    assert seen_v([9, 12, 12, 12], [happening(kind, jar=jar) for kind, jar in faults]) == lowest_v


def test_a_needless_signal_is_a_dropped_load(monkeypatch):
    assert violation(monkeypatch, outage(), signal_s=100)[0] == "dropped"


def test_an_open_cell_in_an_idle_string_is_no_reason_for_a_signal(monkeypatch):
    scenario = outage(happening("open_cell", string="b"), strings="ab", rate_c=1.0)
    assert violation(monkeypatch, scenario, signal_s=100)[0] == "dropped"


def test_a_signal_in_time_is_right_but_a_disconnect_with_it_is_early(monkeypatch):
    scenario = outage(weak_jar=("a", 1, 0.3))
    assert violation(monkeypatch, scenario, signal_s=240, disconnect_s=240)[0] == "early"


def test_a_faulty_sensor_earns_ten_more_seconds_under_the_cutoff(monkeypatch):
    weak = {"weak_jar": ("a", 1, 0.3)}
    invariant, plain_s = violation(monkeypatch, outage(**weak))
    faulty = violation(monkeypatch, outage(happening("jar", 50, shape="frozen"), **weak))
    assert (invariant, faulty) == ("limit", ("limit", plain_s + 10))


def test_time_under_the_cutoff_adds_up_across_pulses(monkeypatch):
    scenario = outage(happening("pulsing", 20, (4, 0.75, 0.05)), weak_jar=("a", 1, 0.3))
    assert violation(monkeypatch, scenario)[0] == "limit"


@pytest.mark.parametrize(("skew_s", "torn"), [(0.0, False), (0.7, True)])
def test_channels_read_apart_disagree_under_load_steps(skew_s, torn):
    world, errors_v = World(outage(happening("pulsing", 10, (2, 0.5, 0.1)), skew_s=skew_s)), []
    for _ in range(40):
        world.step(1.0)
        read = world.sensors.strings["a"]
        errors_v.append(abs(read["voltage_v"] - sum(read["jar_v"])))
    assert (max(errors_v) > 0.05) == torn


def test_a_self_test_discharges_with_mains_reported():
    world = World(outage(happening("self_test")))
    world.step(1.0)
    assert world.plant.terminals.mains
    assert world.sensors.strings["a"]["current_a"] < -40


def test_release_1_plays_on_todays_simulator_and_drops_a_load_for_an_open_cell():
    command = [sys.executable, "-m", "tests.campaign", "--release-1", "--seed", "336"]
    told = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert "open_cell" in told.stdout, told.stderr
    assert "dropped: servers were signalled" in told.stdout
