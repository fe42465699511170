from dataclasses import replace

import pytest

from tests.campaign.sweep.batteries import CUTOFF_V, healthy_v, weak_v
from tests.campaign.sweep.draws import MODELS, draw
from tests.campaign.sweep.outage import Result, play

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("lasts_s", [380, 480])
def test_only_the_weak_jar_reaches_its_cutoff_and_at_the_drawn_time(model, lasts_s):
    drawn = replace(draw(0, model), weak_jar=1, lasts_s=lasts_s)
    assert weak_v(drawn)[lasts_s - 2] > CUTOFF_V > weak_v(drawn)[lasts_s + 2]
    assert min(healthy_v(drawn)) > CUTOFF_V + 0.1


@pytest.mark.parametrize(
    ("cutoff_s", "signal_s", "disconnect_s", "verdict"),
    [
        (None, None, None, "right"),
        (None, 500, None, "dropped"),
        (400, 300, 339, "early"),
        (400, 300, 340, "right"),
        (400, 300, 415, "right"),
        (400, 300, 416, "late"),
        (400, 300, None, "late"),
    ],
)
def test_the_verdict_follows_the_guarantee(cutoff_s, signal_s, disconnect_s, verdict):
    assert Result(None, cutoff_s, signal_s, disconnect_s).verdict == verdict


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("weak_jar", [None, 1])
def test_an_outage_with_no_fault_comes_out_right(model, weak_jar):
    drawn = replace(draw(0, model), jars=4, cells=6, jar=1, weak_jar=weak_jar, fault="none")
    assert play(drawn).verdict == "right"


@pytest.mark.parametrize(
    "seed", [1000388, 1004062], ids=["a high jar is corrected", "a guess is withdrawn"]
)
def test_the_correction_of_a_slow_drift_signals_no_servers(seed):
    assert play(draw(seed)).verdict == "right"


@pytest.mark.parametrize("seed", [1000022, 1000099], ids=["missing", "frozen"])
def test_a_weak_jar_that_is_measured_through_the_string_gives_the_warning_time(seed):
    result = play(draw(seed))
    assert result.disconnect_s - result.signal_s >= 120
