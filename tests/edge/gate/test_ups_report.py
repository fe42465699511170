"""The gate and what the UPS says about itself."""

import pytest

from jarwatch_schemas.messages import Action, UpsReport
from tests.support.gate import FLOATING, LOADED, Edge

LOW = UpsReport(low_battery=True)
COLLAPSED = {"jar_v": [9.5] * 4, "current_a": -48.0, "mains": True}


def test_the_low_battery_flag_signals_the_servers_even_with_no_warning_time():
    edge = Edge(shutdown_lead_s=0)
    edge.see(LOADED, 30, ups=UpsReport(low_battery=False))
    outputs = edge.see(LOADED, ups=LOW)
    assert (outputs.supply, outputs.cause.reason) == (
        "shutting_down",
        "the UPS reports a low battery",
    )


def test_a_controller_that_ignores_the_flag_gets_one_frame():
    edge = Edge()
    edge.see_with_controller(LOADED, 5)
    assert edge.see_with_controller(LOADED, ups=LOW).supply == "on"
    assert edge.see_with_controller(LOADED, ups=LOW).supply == "shutting_down"


def test_the_flag_means_nothing_on_mains():
    assert Edge().see(FLOATING, 60, ups=LOW).supply == "on"


@pytest.mark.parametrize(
    ("testing", "seconds", "supply"),
    [(False, 60, "on"), (False, 80, "disconnected"), (True, 600, "on")],
)
def test_a_battery_that_fails_the_ups_s_own_test_drops_no_load(testing, seconds, supply):
    edge, ups = Edge(), UpsReport(low_battery=True, testing=testing)
    edge.see(FLOATING, 30, ups=UpsReport())
    assert edge.see(COLLAPSED, seconds, ups=ups).supply == supply
    assert edge.see(COLLAPSED, 5, ups=ups, mains=False).supply == "disconnected"


def test_a_shutdown_that_names_only_a_string_is_refused_on_a_full_battery():
    edge = Edge()
    edge.see(FLOATING, 10)
    assert edge.order(Action.SHUTDOWN, string="a") == "the battery is full, and on mains"
