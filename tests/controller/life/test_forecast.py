"""The forecast on made-up series. `tests.benchmarks.life` gives its error on simulated ageing."""

from random import Random

import numpy as np
import pytest

from jarwatch_controller.life.forecast import forecast
from jarwatch_controller.life.trend import to_day
from jarwatch_simulator.ageing import Ageing


def forecast_of(factor, until_day, every_days=30, noise=0.005, seed=0):
    """From a value that is measured now and then, and repeated on each day between."""
    random, days = Random(seed), np.arange(until_day + 1)
    found = [5 * factor(day) * random.gauss(1, noise) for day in days[::every_days]]
    mohm = np.array(found)[days // every_days]
    return forecast(days.astype(float), mohm, 100 * (mohm[-1] / 5 - 1), 50.0)


@pytest.mark.parametrize("shape", ["power", "exponential"])
def test_the_range_holds_the_true_date_and_narrows_towards_it(shape):
    ageing, widths = Ageing(shape, 1800, 0.3), []
    for day in (1500, 1710):
        found = forecast_of(ageing.resistance_factor, day)
        assert to_day(found.earliest) <= 1800 <= to_day(found.latest)
        widths.append((found.latest - found.earliest).days)
    assert widths[1] < min(widths[0], 200)


@pytest.mark.parametrize("day", [1500, 1710])
def test_after_a_knee_the_range_may_end_early_but_by_less_than_two_months(day):
    """The rise slows again after a knee, and none of the curves does."""
    found = forecast_of(Ageing("knee", 1800, 0.3).resistance_factor, day)
    assert to_day(found.earliest) <= 1800 <= to_day(found.latest) + 60


@pytest.mark.parametrize(
    ("factor", "until_day", "every_days", "reason"),
    [
        (lambda day: 1 + day / 20_000, 1500, 30, "risen by less than 10%"),
        (lambda day: 1 + day / 1000, 359, 90, "measured in 4 of the 5 months"),
        (lambda day: 1.2, 700, 30, "no steady rise"),
        (lambda day: 1.3 - day / 7000, 700, 30, "no steady rise"),
        (lambda day: 1 + day / 1500 if day < 640 else 1.12, 700, 30, "measured in 2 of"),
    ],
    ids=["healthy", "few tests", "high but flat", "falling", "repaired"],
)
def test_it_is_too_early_to_say(factor, until_day, every_days, reason):
    found = forecast_of(factor, until_day, every_days)
    assert (found.state, found.describe()) == ("too_early", "too early to say")
    assert reason in found.reason


def test_noise_alone_seldom_gives_a_date():
    found = [forecast_of(lambda day: 1.15, 720, noise=0.03, seed=seed) for seed in range(100)]
    assert sum(each.state == "range" for each in found) <= 3


def test_a_slow_rise_has_no_last_date():
    found = forecast_of(lambda day: 1 + day / 7000, 900)
    assert found.latest is None
    assert found.describe().startswith("not before ")


def test_no_known_value_is_no_error():
    assert forecast(np.arange(3.0), np.full(3, np.nan), 20.0, 50.0).state == "too_early"
