"""Battery tests: the battery carries the load, or the test load, while mains stands by."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from jarwatch_controller.battery.monitor import Observation
from jarwatch_protection.reading import Reading
from jarwatch_protection.thresholds import REST_V_PER_CELL
from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.model import CabinetSpec

TEST_LOAD_S = 45.0
"""Long enough to draw off the surface charge, which would hide a rise in resistance."""
_PICK_UP_S = 60.0
"""A battery that has not taken the load by now never will: the charger has not come down."""


@dataclass(frozen=True, slots=True)
class RunningTest:
    duration_s: float
    on_test_load: bool = False
    elapsed_s: float = 0.0
    taken_ah: float = 0.0


class TestOutcome(NamedTuple):
    code: str
    """`passed`, `failed` or `aborted`."""
    message: str
    string: str | None = None
    jar: int | None = None


def floor_v(reading: Reading, spec: CabinetSpec) -> float:
    """Where the charger waits during a test, so that it catches the load if the battery fails."""
    profile = spec.profile
    cutoff_v = profile.cutoff[0][1]
    if reading.discharging:
        cutoff_v = max(string.cutoff_v_per_cell for string in reading.strings)
    floor = min(cutoff_v + spec.settings.tests.margin_v_per_cell / 2, REST_V_PER_CELL)
    return round(floor, 2) * spec.series_cells


def step(trial: RunningTest, seen: Observation, spec: CabinetSpec) -> RunningTest | TestOutcome:
    """Go on, or end. Every limit here lies well short of a shutdown."""
    reading, weakest, tests = seen.reading, seen.cutoff.weakest, spec.settings.tests
    if reading.mains is False:
        return TestOutcome("aborted", "Mains failed during the test")
    if weakest is None or reading.current_a is None:
        return TestOutcome("aborted", "The readings that the test needs are missing")
    if weakest.margin_v_per_cell < tests.margin_v_per_cell and reading.discharging:
        return TestOutcome(
            "failed", f"Stopped early: {weakest.describe()}", weakest.string, weakest.jar
        )
    low_s = seen.estimate.runtime_low_s
    if reading.discharging and low_s is not None and low_s < 1.5 * spec.settings.shutdown_lead_s:
        message = f"Stopped early to keep enough for a shutdown: {low_s:.0f} s were left"
        return TestOutcome("failed", message, weakest.string, weakest.jar)

    drawn_a = -reading.current_a if reading.discharging else 0.0
    trial = replace(
        trial,
        elapsed_s=trial.elapsed_s + reading.dt_s,
        taken_ah=trial.taken_ah + drawn_a * reading.dt_s / HOUR_S,
    )
    done = trial.elapsed_s >= trial.duration_s
    if not trial.taken_ah and (done or trial.elapsed_s >= _PICK_UP_S):
        return TestOutcome(
            "aborted", "The battery never took the load; check that the charger obeys"
        )
    if done or trial.taken_ah >= tests.max_depth_pct / 100 * spec.capacity_ah:
        message = f"The battery gave {trial.taken_ah:.2f} Ah in {trial.elapsed_s:.0f} s"
        return TestOutcome("passed", f"{message}; {weakest.describe()}")
    return trial
