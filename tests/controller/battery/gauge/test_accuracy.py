"""Errors are in percent of the discharge's length, at half-way and at three quarters."""

import numpy as np
import pytest

from tests.support.frames import make_spec
from tests.support.gauge import (
    BBOXX,
    PYBAMM,
    STEPPED,
    Log,
    Rig,
    bboxx,
    counter_errors_pct,
    gauge_errors_pct,
    outage_errors_pct,
    pybamm,
    stepped,
    stepped_score,
)
from tests.support.variants import slow_discharges, with_daily_swing, with_lost_acid


def assert_meets_the_target(errors):
    half, three_quarters = np.array(errors).T
    assert np.abs(half).mean() <= 5
    assert np.abs(three_quarters).mean() <= 2
    assert three_quarters.max() <= 4


@pytest.mark.parametrize("nameplate_ah", [14, 17, 20, 23, 26])
def test_measured_discharges_are_foretold_whatever_the_nameplate_says(nameplate_ah):
    assert_meets_the_target([gauge_errors_pct(bboxx(name), nameplate_ah)[0] for name in BBOXX])


def test_three_cycles_in_one_log_are_foretold_better_than_by_a_counter():
    log = bboxx("three-cycles")
    errors = gauge_errors_pct(log)
    assert len(errors) == 3
    assert_meets_the_target(errors)
    assert np.abs(errors).mean() < np.abs(counter_errors_pct(log)).mean() / 5


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda log: log.scaled(time=0.5), id="half the capacity"),
        pytest.param(lambda log: log.from_depth(0.4), id="first seen 40% in"),
        pytest.param(
            lambda log: log.with_resistance(-0.03).scaled(time=4, current=0.25), id="light load"
        ),
        pytest.param(lambda log: Log(*(column[::10] for column in log)), id="ten-minute rows"),
    ],
)
def test_measured_curves_are_foretold_in_other_circumstances(change):
    assert_meets_the_target([gauge_errors_pct(change(bboxx(name)))[0] for name in BBOXX])


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda log: log, id="healthy"),
        pytest.param(lambda log: with_daily_swing(log, peak_h=12), id="day and night"),
    ],
)
def test_measured_curves_are_foretold_when_moved_to_slow_rates(change):
    assert_meets_the_target([gauge_errors_pct(change(log))[0] for log in slow_discharges()])


def test_a_slow_discharge_of_a_jar_short_of_acid_is_never_promised_4_percent_too_much():
    for log in slow_discharges():
        ((half, three_quarters),) = gauge_errors_pct(with_lost_acid(log, 0.7))
        assert abs(half) <= 5
        assert abs(three_quarters) <= 4


@pytest.mark.slow
def test_measured_stepped_loads_are_foretold_and_signalled_near_their_end():
    scores, left_pct = zip(*(stepped_score(stepped(name)) for name in STEPPED), strict=True)
    half, three_quarters = np.mean([score.errors_pct for score in scores], axis=0)
    assert half <= 12
    assert three_quarters <= 10
    assert max(left_pct) <= 15
    assert np.mean([score.overrated for score in scores]) <= 0.05


@pytest.mark.failure(46)
@pytest.mark.parametrize("step_v", [0.1, 0.25])
@pytest.mark.parametrize("offset", [0.0, 0.5])
@pytest.mark.parametrize("name", BBOXX)
def test_a_coarse_voltage_is_read_at_its_steps(name, offset, step_v):
    (errors,) = gauge_errors_pct(bboxx(name), 26, lambda log: log.rounded(step_v, offset))
    assert abs(errors[1]) <= 4


@pytest.mark.parametrize("name", BBOXX)
def test_noise_of_10_mv_a_cell_costs_little(name):
    def noisy(log):
        noise_v = np.random.default_rng(1).normal(0, 0.06, len(log.time_s))
        return log._replace(voltage_v=log.voltage_v + noise_v)

    ((half, three_quarters),) = gauge_errors_pct(bboxx(name), read=noisy)
    assert abs(half) <= 12
    assert abs(three_quarters) <= 4


@pytest.mark.parametrize("name", BBOXX)
def test_a_worn_resistive_jar_is_not_overrated(name):
    ((half, three_quarters),) = gauge_errors_pct(
        bboxx(name).with_resistance(0.06).scaled(time=0.65)
    )
    assert -13 < half < 2
    assert -4 < three_quarters < 2


@pytest.mark.parametrize("rate", PYBAMM)
def test_an_independent_model_is_never_overrated_up_to_3_c(rate):
    ((half, three_quarters),) = gauge_errors_pct(pybamm(rate))
    assert -15 < half < 3
    assert -9 < three_quarters < 2


def test_a_jar_that_dropped_without_warning_is_expected_to_do_so_again():
    cycles = bboxx("three-cycles")
    once = Log(*(column[cycles.time_s > 46.5 * 3600] for column in cycles)).with_weak_cell(0.7)
    again = once._replace(time_s=once.time_s + np.ptp(once.time_s) + 60)
    first, second = gauge_errors_pct(Log(*map(np.concatenate, zip(once, again, strict=True))))
    assert first[0] > 20
    assert np.abs(second).max() < 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate_c", "plant", "dt_s"),
    [
        (0.05, {}, 300),
        (0.3, {}, 30),
        (2.0, {}, 2),
        (1.0, {"ambient_c": 0.0}, 5),
        (0.2, {"soc": 0.6}, 30),
        (1.0, {"soc": 0.5}, 2),
    ],
)
def test_the_cautious_bound_holds_under_a_simulated_constant_power(rate_c, plant, dt_s):
    rig = Rig(make_spec(2), load_w=rate_c * 24 * 24, **plant)
    if "soc" not in plant:
        rig.run(300, 60)
    rows = rig.run_to_cutoff(dt_s)
    half, three_quarters = outage_errors_pct(rows)
    assert abs(half) < 12
    assert abs(three_quarters) < 4
    for time_s, estimate, _ in rows[len(rows) // 5 : -len(rows) // 20]:
        assert 0.4 < estimate.runtime_low_s / (rows[-1].time_s - time_s) < 1.0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate_c", "step", "after_s"), [(0.3, 3, 2400), (1, 0.3, 700), (1, 1.5, 700)]
)
def test_the_cautious_bound_holds_after_a_simulated_load_step(rate_c, step, after_s):
    rig = Rig(make_spec(2), load_w=rate_c * 24 * 24)
    rig.run(300, 60)
    rig.plant.mains = False
    rig.run(after_s, 5)
    rig.plant.load_w *= step
    rows = rig.run_to_cutoff(5)
    for time_s, estimate, _ in rows[4 : -len(rows) // 10]:
        assert 0.5 < estimate.runtime_low_s / (rows[-1].time_s - time_s) < 1.0
