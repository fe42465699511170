import pytest
from pydantic import TypeAdapter
from pytest import approx

from jarwatch_controller.battery.health.design_life import YEAR_S
from jarwatch_controller.battery.monitor import Monitor, MonitorMemory
from jarwatch_schemas.alarms import AlarmTuning, tuned_rules
from jarwatch_schemas.messages import Ripple
from tests.support.frames import make_spec
from tests.support.health_frames import FLOAT_V, HealthBench
from tests.support.monitored import HOUR_S, MonitoredCabinet


def a_year(cabinet, **given):
    return cabinet.hold(60, **given).hold(YEAR_S, every_s=YEAR_S / 12, **given)


@pytest.mark.parametrize(("jar_c", "used_pct"), [(15.0, 20), (25.0, 20), (35.0, 40), (45.0, 80)])
def test_life_halves_with_each_ten_degrees_above_25(jar_c, used_pct):
    assert a_year(HealthBench(), jar_c=jar_c, ambient_c=jar_c).jar(1).life_used_pct == approx(
        used_pct
    )


def test_the_halving_interval_is_a_setting():
    cabinet = a_year(HealthBench(profile={"life_halving_c": 5}), jar_c=30.0)
    assert cabinet.jar(1).life_used_pct == approx(40)


def test_ripple_heat_is_added_to_the_rooms_temperature_but_not_to_a_jars_own():
    ripple = Ripple(current_rms_a=10)
    assert a_year(HealthBench(), ripple=ripple).jar(1).life_used_pct == approx(20)
    unprobed = a_year(HealthBench(), ripple=ripple, jar_c=None)
    rise_c = unprobed.string().ripple.temperature_rise_c
    assert rise_c > 1
    assert unprobed.jar(1).life_used_pct == approx(20 * 2 ** (rise_c / 10), abs=0.01)


def test_one_absurd_ripple_reading_does_not_use_up_a_jars_life():
    cabinet = HealthBench().hold(60, ripple=Ripple(current_rms_a=200), jar_c=None)
    assert cabinet.hold(HOUR_S, jar_c=None).jar(1).life_used_pct < 0.1


def test_the_age_at_the_start_counts_until_a_jar_is_replaced():
    cabinet = a_year(HealthBench(2, health={"age_years": 4.5}))
    assert cabinet.raised == {("life_used", 1), ("life_used", 2)}
    cabinet.health.replace_jar("a", 2)
    assert cabinet.restart().hold(60).raised == {("life_used", 1)}
    assert cabinet.jar(2).life_used_pct == 0


def test_a_date_fitted_replaces_age_years_and_no_time_counts_twice():
    cabinet = a_year(HealthBench(2, health={"age_years": 1}))
    watched_pct = cabinet.jar(2).life_used_pct - 20
    cabinet.health.set_ages({("a", 1): 4 * 365.25 * 86_400})
    cabinet.restart().hold(60)
    assert cabinet.jar(1).life_used_pct == pytest.approx(60 + watched_pct, abs=0.2)
    assert cabinet.jar(2).life_used_pct == pytest.approx(20 + watched_pct, abs=0.2)


def test_jars_are_ranked_worst_first_with_their_reasons():
    cabinet = HealthBench()
    cabinet.capacity_pct = {1: 91.0, 2: 85.0, 4: 79.0, 6: 60.0}
    report = cabinet.hold(4 * HOUR_S, cabinet.but(FLOAT_V, jar4=13.0)).health.report()
    assert [(jar.jar, jar.verdict, jar.reasons) for jar in report.ranked] == [
        (6, "replace", ["capacity is 60% of its rating"]),
        (4, "replace", ["capacity is 79% of its rating", "floats 0.103 V/cell below its string"]),
        (2, "watch", ["capacity is 85% of its rating"]),
    ]
    assert (report.verdict, report.jars[0].verdict) == ("replace", "good")
    assert report.advice[0].startswith("The jars of string a float 0.103 V/cell apart. Run an")


def test_findings_begin_where_the_alarm_would_clear_and_follow_the_sites_tuning():
    cabinet = HealthBench()
    cabinet.capacity_pct = {1: 92.1, 2: 91.9}
    assert [(f.code, f.jar) for f in cabinet.hold(60).findings] == [("capacity_low", 2)]
    rules = tuned_rules({"capacity_low": AlarmTuning(raise_at=8)})
    cabinet.restart(cabinet.spec.model_copy(update={"alarms": rules})).hold(60)
    assert [jar.verdict for jar in cabinet.health.report().jars[:2]] == ["good", "watch"]


def test_what_a_discharge_showed_is_found_within_a_minute_of_its_end():
    cabinet = HealthBench().hold(60).hold(120, 11.5, -24, every_s=1)
    cabinet.capacity_pct = {2: 85.0}
    assert cabinet.hold(60, 12.6, 2.4, every_s=1).raised == {("capacity_low", 2)}


@pytest.mark.parametrize(("string", "jar"), [("a", 0), ("a", 9), ("b", 1)])
def test_replacing_a_jar_that_is_not_there_is_refused(string, jar):
    with pytest.raises(ValueError, match=f"no jar {jar} in string {string}"):
        HealthBench().health.replace_jar(string, jar)


@pytest.fixture
def worn():
    """A cabinet whose outage has shown that jar 2 is worn out."""
    cabinet = MonitoredCabinet(make_spec(4))
    cabinet.plant.jar("a", 2).capacity_factor = 0.6
    cabinet.run(HOUR_S)
    cabinet.outage(2 * HOUR_S, every_s=10)
    assert "capacity" in cabinet.report().jars[1].reasons[0]
    return cabinet


@pytest.mark.failure(52)
def test_each_jar_keeps_its_verdict_after_a_restart_with_no_frames(worn):
    adapter = TypeAdapter(MonitorMemory)
    memory = adapter.validate_json(adapter.dump_json(worn.monitor.memory()))
    assert Monitor(worn.spec, memory).health.report().jars == worn.report().jars


def test_a_new_jar_is_unmeasured_and_not_good(worn):
    worn.monitor.replace_jar("a", 2)
    worn.run(HOUR_S)
    assert [jar.verdict for jar in worn.report().jars] == ["good", "unknown", "good", "good"]
