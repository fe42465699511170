"""Watch the UPS's own battery test, where jarwatch only observes the charger.

The UPS decides how long its test lasts, often ten seconds, and may take half a minute to report
it. So jarwatch watches for `tests.duration_s`, and then judges by all that it has seen.
"""

from dataclasses import replace

from jarwatch_controller.battery.battery_test import RunningTest, TestOutcome
from jarwatch_controller.battery.monitor import Observation
from jarwatch_protection.policy import takes_no_more
from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.model import CabinetSpec

_FULL_PCT = 95.0
"""Some UPSs never report 100%."""


def is_charged(seen: Observation, spec: CabinetSpec) -> bool:
    """By the gauge, if a current is measured. If not, by the UPS, or else by the voltage."""
    reading = seen.reading
    if reading.current_a is not None and not reading.current_estimated:
        return seen.estimate.full
    if reading.ups and reading.ups.charge_pct is not None:
        return reading.ups.charge_pct >= _FULL_PCT
    return takes_no_more(reading, spec)


def step(test: RunningTest, seen: Observation, spec: CabinetSpec) -> RunningTest | TestOutcome:
    """Continue to watch, or end the test."""
    reading, weakest, tests = seen.reading, seen.cutoff.weakest, spec.settings.tests
    ups = reading.ups
    if reading.mains is False:
        return TestOutcome("aborted", "Test aborted: the UPS reports no mains")
    if ups and reading.mains is None:
        return TestOutcome("aborted", "Test aborted: the UPS cannot be read")
    running = reading.discharging or bool(ups and ups.testing)
    if running and weakest and weakest.margin_v_per_cell < tests.margin_v_per_cell:
        message = f"Test failed: {weakest.describe()}"
        return TestOutcome("failed", message, weakest.string, weakest.jar)

    drawn_a = -(reading.current_a or 0.0) if reading.discharging else 0.0
    test = replace(
        test,
        elapsed_s=test.elapsed_s + reading.dt_s,
        taken_ah=test.taken_ah + drawn_a * reading.dt_s / HOUR_S,
        seen=test.seen or running,
    )
    deep = test.taken_ah >= tests.max_depth_pct / 100 * spec.capacity_ah
    if test.elapsed_s < test.duration_s and not deep:
        return test
    if ups and ups.battery_bad:
        return TestOutcome("failed", "Test failed: the UPS reports a bad battery")
    if not test.seen:
        return TestOutcome("aborted", "Test aborted: the UPS showed no sign of a test")
    return TestOutcome("passed", "Test passed: the UPS ran its own test, and reports no fault")
