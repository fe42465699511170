import pytest

from jarwatch_controller.cabinet.alarms import AlarmEngine
from jarwatch_protection.reading import Finding
from jarwatch_schemas.alarms import ALARMS, Effect


@pytest.fixture
def engine():
    return AlarmEngine(ALARMS)


def hot(temperature_c, jar=1):
    return Finding("jar_hot", "hot", "a", jar, temperature_c)


def feed(engine, now_s, *findings):
    return [(raised, alarm.code) for raised, alarm in engine.update(findings, now_s, None)]


def test_an_alarm_waits_out_its_delay_unbroken(engine):
    assert feed(engine, 0, hot(45)) == feed(engine, 9, hot(44.9)) == []
    assert feed(engine, 10, hot(45)) == feed(engine, 19.9, hot(45)) == []
    assert feed(engine, 20, hot(45)) == [(True, "jar_hot")]
    assert engine.effect is Effect.STOP_CHARGING


def test_it_clears_only_past_its_hysteresis(engine):
    feed(engine, 0, hot(46))
    feed(engine, 10, hot(46))
    assert feed(engine, 11, hot(40.1)) == []
    assert feed(engine, 12, hot(40.0)) == [(False, "jar_hot")]
    assert engine.effect is Effect.NONE


def test_each_jar_has_its_own_alarm(engine):
    feed(engine, 0, hot(46, 1), hot(46, 2))
    feed(engine, 10, hot(46, 1), hot(46, 2))
    feed(engine, 11, hot(46, 2))
    assert [alarm.jar for alarm in engine.alarms] == [2]


def test_a_cabinet_s_alarm_follows_the_latest_jar_and_figures(engine):
    changes = [feed(engine, t, Finding("battery_low", f"at {t}", "a", t)) for t in range(1, 9)]
    assert [change for change in changes if change] == [[(True, "battery_low")]]
    assert [(alarm.jar, alarm.message) for alarm in engine.alarms] == [(8, "at 8")]


def test_a_flickering_cause_is_one_alarm(engine):
    fault = Finding("jar_sensor", "no reading")
    changes = [feed(engine, t, *([fault] if t < 4 or t % 5 == 0 else [])) for t in range(40)]
    assert [change for change in changes if change] == [[(True, "jar_sensor")]]


def test_a_latched_alarm_needs_its_cause_gone_and_an_acknowledgement(engine):
    short = Finding("shorted_cell", "short", "a", 3)
    feed(engine, 0, short)
    assert feed(engine, 1) == []
    assert (engine.alarms[0].active, engine.effect) == (False, Effect.FLOAT_ONLY)
    assert engine.acknowledge("shorted_cell", "a", 2) == []
    engine.acknowledge(None, None, None)
    assert len(engine.clear_acknowledged()) == 1
    assert (engine.alarms, engine.effect) == ([], Effect.NONE)

    feed(engine, 2, short)
    engine.acknowledge(None, None, None)
    assert engine.clear_acknowledged() == feed(engine, 3, short) == []
    assert feed(engine, 4) == [(False, "shorted_cell")]


def test_the_graver_of_two_alarms_takes_the_other_s_place(engine):
    def lost(pct):
        return [Finding(code, "", "a", 1, pct) for code in ("capacity_low", "capacity_replace")]

    assert feed(engine, 0, *lost(12)) == [(True, "capacity_low")]
    assert feed(engine, 1, *lost(25)) == [(True, "capacity_replace"), (False, "capacity_low")]


def test_every_rule_has_advice_and_valid_hysteresis():
    for rule in ALARMS.values():
        assert rule.advice.endswith("."), rule.code
        lower, upper = (
            (rule.raise_at, rule.clear_at) if rule.low else (rule.clear_at, rule.raise_at)
        )
        assert lower is upper is None or lower < upper, rule.code
        assert rule.yields_to is None or rule.yields_to in ALARMS, rule.code
