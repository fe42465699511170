"""The battery test. The battery carries the load, or a test load, while mains is present."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from jarwatch_controller.battery.monitor import Observation
from jarwatch_protection.reading import Reading
from jarwatch_protection.thresholds import FRAME_S, REST_V_PER_CELL
from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.model import CabinetSpec

TEST_LOAD_S = 45.0
"""A resistance measurement lasts this long, to remove the surface charge that would hide a rise."""
_PICK_UP_S = 60.0
"""If the battery has not taken the load by then, the charger did not lower its voltage."""


@dataclass(frozen=True, slots=True)
class RunningTest:
    duration_s: float
    on_test_load: bool = False
    elapsed_s: float = 0.0
    taken_ah: float = 0.0
    seen: bool = False
    """The UPS has shown that it runs its own test."""


class TestOutcome(NamedTuple):
    code: Literal["passed", "failed", "aborted"]
    message: str
    string: str | None = None
    jar: int | None = None


def floor_v(reading: Reading, spec: CabinetSpec) -> float:
    """The charger's voltage during a test. If the battery fails, the charger takes the load
    here."""
    profile = spec.profile
    cutoff_v = profile.cutoff[0][1]
    if reading.discharging:
        cutoff_v = max(string.cutoff_v_per_cell for string in reading.strings)
    floor = min(cutoff_v + spec.settings.tests.margin_v_per_cell / 2, REST_V_PER_CELL)
    return round(floor, 2) * spec.series_cells


def step(test: RunningTest, seen: Observation, spec: CabinetSpec) -> RunningTest | TestOutcome:
    """Continue the test, or end it. Each limit here is reached well before a shutdown is due."""
    reading, weakest, tests = seen.reading, seen.cutoff.weakest, spec.settings.tests
    if reading.mains is False:
        return TestOutcome("aborted", "Test aborted: mains failed")
    if weakest is None or reading.current_a is None:
        return TestOutcome("aborted", "Test aborted: the voltage or the current has no reading")
    if weakest.margin_v_per_cell < tests.margin_v_per_cell and reading.discharging:
        return TestOutcome(
            "failed", f"Test failed: {weakest.describe()}", weakest.string, weakest.jar
        )
    low_s = seen.estimate.runtime_low_s
    if reading.discharging and low_s is not None and low_s < 1.5 * spec.settings.shutdown_lead_s:
        message = f"Test failed: only {low_s:.0f} s of runtime was left, which a shutdown may need"
        return TestOutcome("failed", message, weakest.string, weakest.jar)

    drawn_a = -reading.current_a if reading.discharging else 0.0
    # The first frame may have been taken before the test began, however long its interval was.
    dt_s = reading.dt_s if drawn_a or test.elapsed_s else min(reading.dt_s, FRAME_S)
    test = replace(
        test,
        elapsed_s=test.elapsed_s + dt_s,
        taken_ah=test.taken_ah + drawn_a * reading.dt_s / HOUR_S,
    )
    done = test.elapsed_s >= test.duration_s
    if not test.taken_ah and (done or test.elapsed_s >= _PICK_UP_S):
        return TestOutcome(
            "aborted", "Test aborted: the battery did not take the load. Check the charger"
        )
    if done or test.taken_ah >= tests.max_depth_pct / 100 * spec.capacity_ah:
        message = f"Test passed: the battery gave {test.taken_ah:.2f} Ah in {test.elapsed_s:.0f} s"
        return TestOutcome("passed", f"{message}, and {weakest.describe()}")
    return test
