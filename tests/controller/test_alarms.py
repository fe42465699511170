import pytest

from jarwatch_controller.alarms import AlarmPanel
from jarwatch_protection.reading import Finding
from jarwatch_schemas.alarms import ALARMS, Effect


@pytest.fixture
def panel():
    return AlarmPanel(ALARMS)


def hot(temperature_c, jar=1):
    return Finding("jar_hot", "hot", "a", jar, temperature_c)


def feed(panel, now_s, *findings):
    return [(raised, alarm.code) for raised, alarm in panel.update(findings, now_s, None)]


def test_an_alarm_waits_out_its_delay_unbroken(panel):
    assert feed(panel, 0, hot(45)) == feed(panel, 9, hot(44.9)) == []
    assert feed(panel, 10, hot(45)) == feed(panel, 19.9, hot(45)) == []
    assert feed(panel, 20, hot(45)) == [(True, "jar_hot")]
    assert panel.effect is Effect.STOP_CHARGING


def test_it_clears_only_past_its_hysteresis(panel):
    feed(panel, 0, hot(46))
    feed(panel, 10, hot(46))
    assert feed(panel, 11, hot(40.1)) == []
    assert feed(panel, 12, hot(40.0)) == [(False, "jar_hot")]
    assert panel.effect is Effect.NONE


def test_each_jar_has_its_own_alarm(panel):
    feed(panel, 0, hot(46, 1), hot(46, 2))
    feed(panel, 10, hot(46, 1), hot(46, 2))
    feed(panel, 11, hot(46, 2))
    assert [alarm.jar for alarm in panel.alarms] == [2]


def test_a_cabinet_s_alarm_follows_the_latest_jar_and_figures(panel):
    changes = [feed(panel, t, Finding("battery_low", f"at {t}", "a", t)) for t in range(1, 9)]
    assert [change for change in changes if change] == [[(True, "battery_low")]]
    assert [(alarm.jar, alarm.message) for alarm in panel.alarms] == [(8, "at 8")]


def test_a_flickering_cause_is_one_alarm(panel):
    fault = Finding("jar_sensor", "no reading")
    changes = [feed(panel, t, *([fault] if t < 4 or t % 5 == 0 else [])) for t in range(40)]
    assert [change for change in changes if change] == [[(True, "jar_sensor")]]


def test_a_latched_alarm_needs_its_cause_gone_and_an_acknowledgement(panel):
    short = Finding("shorted_cell", "short", "a", 3)
    feed(panel, 0, short)
    assert feed(panel, 1) == []
    assert (panel.alarms[0].active, panel.effect) == (False, Effect.FLOAT_ONLY)
    assert panel.acknowledge("shorted_cell", "a", 2) == []
    panel.acknowledge(None, None, None)
    assert len(panel.sweep()) == 1
    assert (panel.alarms, panel.effect) == ([], Effect.NONE)

    feed(panel, 2, short)
    panel.acknowledge(None, None, None)
    assert panel.sweep() == feed(panel, 3, short) == []
    assert feed(panel, 4) == [(False, "shorted_cell")]


def test_the_graver_of_two_alarms_takes_the_other_s_place(panel):
    def lost(pct):
        return [Finding(code, "", "a", 1, pct) for code in ("capacity_low", "capacity_replace")]

    assert feed(panel, 0, *lost(12)) == [(True, "capacity_low")]
    assert feed(panel, 1, *lost(25)) == [(True, "capacity_replace"), (False, "capacity_low")]


def test_every_rule_has_advice_and_sound_hysteresis():
    for rule in ALARMS.values():
        assert rule.advice.endswith("."), rule.code
        assert rule.raise_at is rule.clear_at is None or rule.clear_at < rule.raise_at, rule.code
        assert rule.yields_to is None or rule.yields_to in ALARMS, rule.code
