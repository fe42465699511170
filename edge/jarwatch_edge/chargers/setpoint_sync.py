"""Keep a charger at the demand: read it, write what differs, read it back, and check its output."""

from collections.abc import Callable
from contextlib import suppress

from jarwatch_edge.chargers.unit import ChargerStatus, ChargerUnit, RefusedError, Setting
from jarwatch_edge.chargers.unit_limits import Fit, fit
from jarwatch_edge.chargers.write_limits import next_value, write_allowance
from jarwatch_edge.ports import ChargerDemand
from jarwatch_schemas.site.charger import Charger
from jarwatch_schemas.site.model import CabinetSpec

SETTLE_S = 60.0
"""How long a unit's measurements may disagree with its settings."""

_CURRENT_DEADBAND = 0.05


class _Parameter:
    """The voltage or the current limit, and whether the unit accepted the last write to it."""

    def __init__(
        self, write: Callable[[float], None], step: float, unit: str, interval_s: float
    ) -> None:
        self._write = write
        self._allowance = write_allowance(interval_s)
        self.step = step
        self.unit = unit
        self.accepted: float | None = None
        """The last value that the unit was seen to accept."""
        self.refused: float | None = None
        """A value that was written and has not been read back."""

    def _same(self, one: float, other: float) -> bool:
        return abs(one - other) <= self.step / 2

    def move(self, held: float, target: float, now_s: float) -> bool:
        """Write the target, unless it is not urgent and too many writes have been made."""
        if not (self._cannot_wait(held, target) or self._allowance.take(now_s)):
            return False
        # The read-back shows a refusal, and the other parameter must still be written.
        with suppress(RefusedError):
            self._write(target)
        self.refused = target
        return True

    def _cannot_wait(self, held: float, target: float) -> bool:
        """A move down, or the repair of a setting that the unit has lost."""
        if self.refused is not None:
            # Repeating a value that the unit has just refused would only wear its EEPROM.
            return target < held and target < 0.99 * self.refused
        return target < held or (self.accepted is not None and not self._same(held, self.accepted))

    def observe(self, held: float) -> None:
        if self.refused is not None and self._same(held, self.refused):
            self.accepted, self.refused = held, None


class SetpointSync:
    """Owns one charger's connection, its write limits, and how long its output has been wrong.

    Its methods block, so call them on a thread of their own.
    """

    def __init__(self, unit: ChargerUnit, charger: Charger, spec: CabinetSpec) -> None:
        self._unit = unit
        self._charger = charger
        self._spec = spec
        self._parameters = (
            _Parameter(unit.set_voltage, unit.resolution.voltage_v, "V", charger.min_interval_s),
            _Parameter(unit.set_current, unit.resolution.current_a, "A", charger.min_interval_s),
        )
        self._allowance = write_allowance(charger.min_interval_s)
        self._was_ready = True
        self._mismatch_since_s: float | None = None

    def sync(self, demand: ChargerDemand, now_s: float) -> str | None:
        """Read and correct the unit once. Returns what is wrong, or None."""
        try:
            problem = self._round(fit(demand, self._charger, self._spec), now_s)
        except OSError as error:
            self.close()
            self._mismatch_since_s = None
            problem = f"failed: {error.strerror or error}"
        return problem and f"the charger at {self._unit.name} {problem}"

    def close(self) -> None:
        self._unit.close()

    def _round(self, aim: Fit, now_s: float) -> str | None:
        status = self._read()
        moves = self._moves(status.held, aim)
        written = [parameter.move(held, target, now_s) for parameter, held, target in moves]
        if any(written):
            status = self._read()
        unset = self._unset(status.held, aim)
        # Switch the output on only after the unit has accepted both limits.
        if self._prepare(status, now_s, may_switch_on=unset is None):
            status = self._read()
        mismatch = self._mismatch(status, now_s)
        if status.trouble:
            return f"reports {status.trouble}"
        if not status.configured:
            return "does not keep the settings that remote control needs"
        if unset is None and not (status.output_on or status.mains_failed):
            return "has its output switched off"
        if status.warning:
            return f"reports {status.warning}"
        return unset or mismatch or aim.shortfall

    def _read(self) -> ChargerStatus:
        status = self._unit.read()
        for parameter, held in zip(self._parameters, status.held, strict=True):
            parameter.observe(held)
        return status

    def _moves(self, held: Setting, aim: Fit) -> list[tuple[_Parameter, float, float]]:
        """Each parameter that must change, with its value and its target. Decreases come first."""
        deadbands = (
            self._spec.series_cells * self._charger.deadband_mv_per_cell / 1000,
            _CURRENT_DEADBAND * (aim.wanted.current_a - aim.least.current_a),
        )
        moves = []
        for parameter, value, wanted, least, deadband in zip(
            self._parameters, held, aim.wanted, aim.least, deadbands, strict=True
        ):
            target = next_value(value, wanted, least=least, deadband=deadband, step=parameter.step)
            if target == value:
                parameter.accepted, parameter.refused = value, None
            else:
                moves.append((parameter, value, target))
        return sorted(moves, key=lambda move: move[2] > move[1])

    def _unset(self, held: Setting, aim: Fit) -> str | None:
        for parameter, value, target in self._moves(held, aim):
            if parameter.refused is not None:
                return f"did not accept {parameter.refused:.2f} {parameter.unit}"
            return (
                f"stays at {value:.2f} {parameter.unit} for now, not {target:.2f}: "
                "the setpoint changes more often than min_interval_s allows"
            )
        return None

    def _prepare(self, status: ChargerStatus, now_s: float, *, may_switch_on: bool) -> bool:
        """Restore remote control and the output: at once the first time, then at a limited rate."""
        off = not (status.output_on or status.mains_failed or status.trouble)
        switch_on = off and may_switch_on and self._charger.switch_on
        was_ready, self._was_ready = self._was_ready, status.configured and not switch_on
        if self._was_ready or not (was_ready or self._allowance.take(now_s)):
            return False
        if not status.configured:
            self._unit.configure()
        if switch_on:
            self._unit.switch_on()
        return True

    def _mismatch(self, status: ChargerStatus, now_s: float) -> str | None:
        """Compare output with setting, because some units store a setting and do not apply it."""
        if self._follows(status):
            self._mismatch_since_s = None
            return None
        if self._mismatch_since_s is None:
            self._mismatch_since_s = now_s
        if now_s - self._mismatch_since_s < SETTLE_S:
            return None
        held, measured = status.held, status.measured
        return (
            f"is set to {held.voltage_v:.2f} V and {held.current_a:.2f} A, "
            f"but measures {measured.voltage_v:.2f} V and {measured.current_a:.2f} A"
        )

    def _follows(self, status: ChargerStatus) -> bool:
        if status.mains_failed or not status.output_on:
            return True
        (set_v, set_a), (voltage_v, current_a) = status.held, status.measured
        slack_v = set_v * self._charger.tolerance_pct / 100
        slack_a = 0.03 * self._charger.rating.max_current_a
        if current_a > 1.1 * set_a + slack_a:
            return False
        if voltage_v > set_v + slack_v:
            # With no current, that is only the battery's own voltage.
            return current_a <= slack_a
        return voltage_v >= set_v - slack_v or current_a >= set_a / 2 - slack_a
