import pytest
from pytest import approx

from tests.support.frames import make_spec
from tests.support.health_frames import HealthBench, draw, step


def test_a_load_step_gives_each_jars_milliohms():
    cabinet = HealthBench()
    step(cabinet, cabinet.but(10, jar3=11))
    assert [cabinet.jar(n).resistance_mohm for n in (1, 3)] == approx([10, 11], rel=0.01)
    assert cabinet.jar(3).resistance_rise_pct == 0


@pytest.mark.parametrize(
    ("now_mohm", "verdict", "codes"),
    [
        (11.4, "good", set()),
        (12.0, "watch", {"resistance_high"}),
        (13.3, "watch", {"resistance_high"}),
        (13.7, "replace", {"resistance_high", "resistance_replace"}),
    ],
)
def test_a_jar_is_held_to_its_own_baseline(now_mohm, verdict, codes):
    cabinet = HealthBench()
    step(cabinet, cabinet.but(10, jar3=9)).restart()
    step(cabinet, cabinet.but(10, jar3=now_mohm))
    assert cabinet.raised == {(code, 3) for code in codes}
    assert (cabinet.jar(3).verdict, cabinet.jar(3).resistance_against) == (verdict, "baseline")


def test_a_jar_that_is_bad_from_the_start_never_becomes_its_own_baseline():
    cabinet = HealthBench()
    for _ in range(5):
        step(cabinet, cabinet.but(10, jar3=16))
    assert cabinet.jar(3).reasons == ["resistance is 60% above its peers"]


@pytest.mark.parametrize("jars", [1, 2, 8])
def test_jars_that_age_together_are_found_by_like_steps(jars):
    cabinet = step(HealthBench(jars))
    step(cabinet, 16.0)
    assert {jar.verdict for jar in cabinet.health.report().jars} == {"replace"}
    assert cabinet.jar(1).resistance_rise_pct == approx(60, abs=3)


def test_a_lone_jar_is_not_called_good_on_its_first_step():
    assert step(HealthBench(1)).jar(1).verdict == "unknown"


@pytest.mark.parametrize("unlike", [{"light_a": 2, "heavy_a": 8}, {"soc_pct": 50}])
def test_an_unlike_step_that_shows_more_ohms_is_not_taken_for_wear(unlike):
    cabinet = step(step(HealthBench()), 16.0, **unlike)
    assert not cabinet.ever


def test_a_jar_that_is_nearly_empty_is_not_taken_for_worn():
    cabinet = step(HealthBench())
    assert not step(cabinet, cabinet.but(10, jar3=20), soc_pct=20).ever


def test_a_cold_jar_is_corrected_to_25_degrees():
    cabinet = step(HealthBench())
    step(cabinet, cabinet.but(10, jar3=12.2), jar_c=cabinet.but(25.0, jar3=5.0))
    assert cabinet.jar(3).resistance_rise_pct == approx(0, abs=1)


def test_a_scan_cut_in_two_by_the_step_and_a_spike_beside_it_change_nothing():
    cabinet = draw(HealthBench(), 12, 40)
    draw(cabinet, 12, 1, [10] * 4 + [30] * 4)  # The last four jars were read after the step.
    draw(cabinet, 36, 1)
    draw(cabinet, 36, 1, cabinet.but(10, jar2=18))
    draw(cabinet, 36, 5)
    assert [cabinet.jar(n).resistance_mohm for n in range(1, 9)] == approx([10] * 8, rel=0.01)


def test_with_frames_minutes_apart_one_step_is_no_proof_but_several_are():
    cabinet = step(HealthBench(), every_s=120)
    worn = cabinet.but(10, jar3=20)
    assert not step(cabinet, worn, every_s=120).ever
    for _ in range(6):
        step(cabinet, worn, every_s=120)
    assert ("resistance_replace", 3) in cabinet.raised


@pytest.mark.parametrize(("float_v", "worn"), [(13.62, True), (12.9, False)])
def test_a_jar_that_sags_as_an_outage_begins_is_worn_unless_it_was_not_full(float_v, worn):
    cabinet = HealthBench()
    cabinet.hold(600, cabinet.but(13.62, jar3=float_v))
    cabinet.hold(200, cabinet.but(12.3, jar3=12.05), -24, every_s=1)
    assert (("resistance_high", 3) in cabinet.raised) is worn


def test_a_replaced_jar_starts_again_and_its_peers_do_not():
    cabinet = step(HealthBench())
    step(cabinet, cabinet.but(10, jar3=16, jar4=14)).health.replace_jar("a", 3)
    assert draw(cabinet, 36, 1).raised == {("resistance_high", 4)}
    step(cabinet, cabinet.but(10, jar3=9, jar4=14))
    assert (cabinet.jar(3).resistance_rise_pct, cabinet.raised) == (0, {("resistance_high", 4)})


def test_a_whole_new_string_owes_nothing_to_the_old():
    cabinet = step(step(HealthBench()), 16.0)
    for jar in range(1, 9):
        cabinet.health.replace_jar("a", jar)
    assert not step(step(cabinet, 8.0), 8.0).raised
    assert cabinet.jar(1).resistance_mohm == approx(8, rel=0.01)


@pytest.mark.parametrize("changed", [make_spec(10), make_spec(8, profile={"capacity_ah": 40})])
def test_memory_of_another_battery_is_dropped(changed):
    cabinet = HealthBench()
    step(cabinet, cabinet.but(10, jar3=16)).restart(changed).hold(120)
    assert not cabinet.raised
    assert cabinet.jar(3).resistance_mohm is None


@pytest.mark.parametrize("jars", [1, 8])
def test_a_chosen_baseline_replaces_the_first_and_survives_a_restart(jars):
    cabinet = step(HealthBench(jars))
    cabinet.health.set_baseline("a", 1, 6.25)
    jar = cabinet.restart().jar(1)
    assert (jar.verdict, jar.reasons) == ("replace", ["resistance is 60% above its baseline"])
    assert jar.resistance_baseline_mohm == approx(6.25)
    cabinet.health.set_baseline("a", 1, 10.0)
    assert cabinet.jar(1).verdict == "good"


@pytest.mark.parametrize(
    ("jar", "mohm", "why"),
    [
        (9, 5.0, "no jar 9"),
        (1, 0.0, "not possible"),
        (1, float("nan"), "not possible"),
        (1, 5.0, "not been measured"),
    ],
)
def test_a_baseline_that_cannot_be_used_is_refused(jar, mohm, why):
    with pytest.raises(ValueError, match=why):
        HealthBench().health.set_baseline("a", jar, mohm)
