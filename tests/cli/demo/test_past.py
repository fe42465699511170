"""The demo's two simulated years."""

from datetime import UTC, datetime, timedelta

import pytest

from jarwatch.demo.app import SCENARIOS, _site
from jarwatch.demo.past import give_past
from jarwatch_controller.app import build_controller
from jarwatch_controller.life import attach_life
from jarwatch_controller.life.recorder import LifeRecorder
from tests.support.life import TODAY, days_ago


async def test_the_past_is_marked_has_forecasts_and_meets_the_live_health_report(tmp_path):
    cabinets = SCENARIOS["outage"].build(7).cabinets
    controller = build_controller(_site(cabinets, tmp_path, 1, 2))
    await give_past(controller, cabinets)
    life = attach_life(controller)
    [recorder] = [each for each in controller.integrations if isinstance(each, LifeRecorder)]

    for name, view in list(controller.views.items())[:6]:
        await recorder.update(name, TODAY)
        trends, report = await life.trends(name), view.health_report()
        for trend in trends:
            assert trend.days.tolist() == [days_ago(days) for days in range(730, 0, -1)]
            assert trend.simulated.all()
        # Yesterday's values are from a test a month ago.
        yesterday = [mohm for trend in trends for mohm in trend.jars["resistance_mohm"][-1]]
        assert yesterday == pytest.approx([jar.resistance_mohm for jar in report.jars], rel=0.04)
        assert report.verdict == "good"
    assert not (await life.trends("ups7"))[0].days.size

    now = datetime.now(UTC)
    for cabinet in controller.cabinets.values():
        control = cabinet.logic.control
        assert now - timedelta(days=1) < control.last_test.time <= now
        next_at = control.next_test_at(cabinet.spec.settings.tests, 0.0, now)
        assert next_at == control.last_test.time + timedelta(days=30)

    lives = await life.jars()
    dated = {each.fitted.position for each in lives if each.forecast.state == "range"}
    assert {("ups1", "a", 3), ("ups5", "a", 11)} <= dated
    assert len(dated) <= 4
    assert [each.fitted.serial for each in lives if each.earlier] == ["SIM-UPS2-B05-2"]
