"""The charger's half of the gate: every setpoint is a lease, clamped to the profile."""

from jarwatch_edge.ports import ChargerDemand
from jarwatch_protection.cutoff import CutoffState
from jarwatch_protection.limits import (
    charge_current_c,
    charge_v_per_cell,
    clamp,
)
from jarwatch_protection.reading import Reading, StringReading
from jarwatch_protection.thresholds import AT_CUTOFF_V_PER_CELL, REST_V_PER_CELL
from jarwatch_protection.timers import has_lasted, held_for
from jarwatch_schemas.messages import Setpoint, Stage
from jarwatch_schemas.profile import HOUR_S
from jarwatch_schemas.site.model import CabinetSpec, ChargeMode

LONGEST_TEST_LOAD_S = 60.0
_LOWEST_CHARGE_V_PER_CELL = 2.0
_RAISED = (Stage.BULK, Stage.OVERCHARGE, Stage.EQUALIZE)
_TIME_MARGIN = 1.1
_OVER_MAXIMUM_V_PER_CELL, _OVER_MAXIMUM_S = 0.05, 30.0
"""The gate's own limits are this much wider, so that a good controller always acts first."""
_RESTED_S = HOUR_S


class RaisedCharge:
    """Ends a charge above float that lasts too long, or that pushes a jar past its maximum.

    A new charge may begin after a discharge, or after an hour in which none was asked for.
    """

    def __init__(self, spec: CabinetSpec) -> None:
        self.ended: str | None = None
        """Why the charger is held at float."""
        self._spec = spec
        self._stages_s = dict.fromkeys(_RAISED, 0.0)
        self._over_for_s: float | None = None
        self._rested_s = self._taken_ah = 0.0

    def observe(self, reading: Reading, asked: Stage | None) -> None:
        profile, dt_s = self._spec.profile, reading.dt_s
        self._taken_ah = max(self._taken_ah - (reading.current_a or 0.0) * dt_s / HOUR_S, 0.0)
        self._rested_s = 0.0 if asked in _RAISED else self._rested_s + dt_s
        discharged = self._taken_ah >= profile.recharge_after_pct / 100 * self._spec.capacity_ah
        if (discharged and reading.discharging) or self._rested_s >= _RESTED_S:
            self.ended, self._stages_s = None, dict.fromkeys(_RAISED, 0.0)
        if asked is None or asked not in _RAISED:
            self._over_for_s = None
            return
        self._stages_s[asked] += dt_s
        if self._stages_s[asked] > _TIME_MARGIN * self._longest_s(asked):
            self.ended = self.ended or f"The {asked} stage ran past its time limit"
        highest_v, name, jar = max(map(_highest_jar, reading.strings))
        most_v = (profile.jar_max_v_per_cell + _OVER_MAXIMUM_V_PER_CELL) * profile.cells
        self._over_for_s = held_for(self._over_for_s, highest_v > most_v, dt_s)
        if has_lasted(self._over_for_s, _OVER_MAXIMUM_S) and not self.ended:
            self.ended = f"Jar {jar} of string {name} stayed at {highest_v:.2f} V"

    def _longest_s(self, stage: Stage) -> float:
        profile = self._spec.profile
        if stage is Stage.OVERCHARGE:
            direct = self._spec.settings.charge_mode is ChargeMode.CONSTANT_VOLTAGE
            return profile.max_overcharge_s + (profile.bulk_limit_s if direct else 0.0)
        return profile.bulk_limit_s if stage is Stage.BULK else profile.equalize_s


def _highest_jar(string: StringReading) -> tuple[float, str, int]:
    """A string that seems open counts too: it may only have a dead current sensor."""
    jars_v = [v or 0.0 for v in (string.jar_v if string.is_open else string.best_v)]
    return max(jars_v), string.id, jars_v.index(max(jars_v)) + 1


class ChargeGate:
    """Owns what the charger and the test load may do."""

    def __init__(self, spec: CabinetSpec) -> None:
        self._spec = spec
        self._setpoint: Setpoint | None = None
        self._expires_s = 0.0
        self._asked: Stage | None = None
        """The stage that was on lease at some time since the last frame."""
        self._reading: Reading | None = None
        self._near_cutoff = False
        self._low_jars = set[tuple[str, int]]()
        """Those that may have a shorted cell, by string and place."""
        self._hot_for_s: float | None = None
        self._test_load_for_s = 0.0
        self._raised = RaisedCharge(spec)

    def lease(self, setpoint: Setpoint, now_s: float) -> None:
        self._setpoint, self._asked = setpoint, setpoint.stage
        self._expires_s = now_s + min(setpoint.lease_s, self._spec.settings.lease_s)

    def release(self) -> None:
        self._setpoint = None

    def observe(self, reading: Reading, cutoff: CutoffState, now_s: float) -> None:
        self._reading = reading
        self._raised.observe(reading, self._asked)
        self._asked = None if self._leased(now_s) is None else self._asked
        weakest = cutoff.weakest
        self._near_cutoff = weakest is None or weakest.margin_v_per_cell < AT_CUTOFF_V_PER_CELL
        self._low_jars = self._find_low_jars(reading)
        rule = self._spec.alarms["jar_hot"]
        limit_c = rule.clear_at if self._too_hot else rule.raise_at
        hot = reading.hottest_c is not None and limit_c is not None and reading.hottest_c >= limit_c
        self._hot_for_s = held_for(self._hot_for_s, hot, reading.dt_s)
        asked = self._setpoint is not None and self._setpoint.test_load
        self._test_load_for_s = self._test_load_for_s + reading.dt_s if asked else 0.0

    @property
    def faults(self) -> dict[str, str]:
        ended = self._raised.ended
        return {"charge_limited": f"{ended}, so the edge floats the charger"} if ended else {}

    @property
    def _too_hot(self) -> bool:
        return has_lasted(self._hot_for_s, self._spec.alarms["jar_hot"].delay_s)

    def demand(self, now_s: float) -> ChargerDemand | None:
        """What the charger may do now. Without a lease that is to float. None if only observing."""
        if not self._spec.drives_charger:
            return None
        if self._too_hot:
            return self._limit(Stage.OFF)
        if (setpoint := self._leased(now_s)) is None:
            return self._safe()
        stage = Stage.FLOAT if self._raised.ended and setpoint.stage in _RAISED else setpoint.stage
        limit = self._limit(stage)
        floor_v = min(self._floor_v(stage), limit.voltage_v)
        return ChargerDemand(
            stage,
            clamp(setpoint.voltage_v, floor_v, limit.voltage_v),
            min(setpoint.current_a, limit.current_a),
        )

    def test_load(self, now_s: float) -> bool:
        setpoint, reading = self._leased(now_s), self._reading
        return (
            self._spec.settings.test_load
            and setpoint is not None
            and setpoint.test_load
            and reading is not None
            and reading.mains is not False
            and not self._near_cutoff
            and self._test_load_for_s <= LONGEST_TEST_LOAD_S
        )

    def lowers_charger(self, now_s: float) -> bool:
        """Whether the battery is being made to carry a load, for a test."""
        demand, rest_v = self.demand(now_s), REST_V_PER_CELL * self._spec.series_cells
        lowered = (
            demand is not None and demand.stage is Stage.OFF and demand.voltage_v < rest_v - 0.01
        )
        return lowered or self.test_load(now_s)

    def _floor_v(self, stage: Stage) -> float:
        """A charger set too low lets the load drain the battery, which only a test may do."""
        cells = self._spec.series_cells
        if stage is not Stage.OFF:
            return _LOWEST_CHARGE_V_PER_CELL * (cells - 1)  # One cell may be shorted.
        return cells * (REST_V_PER_CELL if self._near_cutoff else self._spec.profile.cutoff[-1][1])

    def _leased(self, now_s: float) -> Setpoint | None:
        return self._setpoint if now_s < self._expires_s else None

    def _safe(self) -> ChargerDemand:
        """Float, but gently while a jar is so low that it may have a shorted cell."""
        demand = self._limit(Stage.FLOAT)
        if self._low_jars:
            return demand._replace(current_a=self._limit(Stage.TRICKLE).current_a)
        return demand

    def _find_low_jars(self, reading: Reading) -> set[tuple[str, int]]:
        """A low jar that can no longer be read stays low: missing data must not end a trickle."""
        if reading.on_battery:
            return set()
        low_v = self._spec.profile.trickle_until_v_per_cell * self._spec.profile.cells
        return {
            (string.id, place)
            for string in reading.strings
            for place, jar_v in enumerate(string.best_v)
            if ((string.id, place) in self._low_jars if jar_v is None else jar_v < low_v)
        }

    def _limit(self, stage: Stage) -> ChargerDemand:
        spec = self._spec
        hottest_c = self._reading.hottest_c if self._reading else None
        return ChargerDemand(
            stage,
            round(charge_v_per_cell(spec.profile, stage, hottest_c) * spec.series_cells, 3),
            round(charge_current_c(spec.profile, stage) * spec.capacity_ah, 3),
        )
