"""Pass each frame of a UPS cabinet through the monitor, the shutdown and the charger, in order."""

from datetime import datetime
from typing import Any

from pydantic import TypeAdapter

from jarwatch_controller.battery.charging.stages import Charge
from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.battery.monitor import Monitor, Observation
from jarwatch_controller.battery.shutdown import Sequence
from jarwatch_controller.cabinet.logic import Accepted
from jarwatch_controller.cabinet.result import StepResult
from jarwatch_controller.cabinet.ups.charger_control import ChargerControl
from jarwatch_controller.cabinet.ups.commands import UpsCommands
from jarwatch_controller.cabinet.ups.control_state import UpsMemory
from jarwatch_controller.cabinet.ups.discharge_cause import DischargeCause
from jarwatch_controller.cabinet.ups.shutdown_control import ON_BATTERY, ShutdownControl
from jarwatch_controller.cabinet.ups.steadiness import Steadiness, Work
from jarwatch_protection.reading import Finding, Reading
from jarwatch_schemas.alarms import Effect
from jarwatch_schemas.commands import Command
from jarwatch_schemas.messages import EventKind, Frame, Power
from jarwatch_schemas.site.model import CabinetSpec

_MEMORY = TypeAdapter(UpsMemory)
_CUTOFF_CHANGE_V_PER_CELL = 0.01
"""When the cutoff voltage moves this far, the state is published at once."""


class UpsLogic:
    """The `CabinetLogic` of a UPS cabinet. It owns the battery monitor and the control state."""

    def __init__(self, spec: CabinetSpec, settings_id: str, memory: bytes | None = None) -> None:
        saved = _MEMORY.validate_json(memory) if memory else UpsMemory()
        self.monitor = Monitor(spec, saved.monitor)
        self.control = saved.course
        if saved.settings_id != settings_id:
            self.control.charge = Charge()
        self._spec = spec
        self._settings_id = settings_id
        self._settings_agree = True
        """If not, no setpoint is sent, because it may be for another battery. The edge floats."""
        self._cause = DischargeCause(spec)
        self._shutdown = ShutdownControl(spec, self.control, outage=saved.outage)
        self._charger = ChargerControl(spec, self.control, self._cause.lowering)
        self._steadiness = Steadiness(spec, self.control, self.monitor)
        self._published_cutoff_v = 0.0
        self._wall: datetime | None = None
        """The wall time of the latest frame."""
        self._from_protect: tuple[Observation, Sequence] | None = None
        """For `observe`: the checked frame, and the shutdown's state before that frame."""
        self.wait(0.0)

    @property
    def reading(self) -> Reading | None:
        return self.monitor.latest.reading if self.monitor.latest else None

    def protect(self, frame: Frame, time_s: float, result: StepResult) -> None:
        self._charger.note_frame(frame, time_s)
        # In a missed frame the edge decided alone, as it does while the settings differ.
        self._settings_agree = result.settings_agree and not result.late
        self._wall = result.now.wall
        excused = self._cause.lowering.excuses(time_s, frame.mains)
        excused |= self._cause.self_test.excuses(frame)
        checked = self.monitor.check(frame, time_s, after_gap=result.after_gap, excused=excused)
        self._from_protect = (checked, self.control.sequence)
        self._cause.follow_self_test(checked.reading, result)
        if checked.cutoff.at_cutoff:
            # No estimate can change this decision, so the order does not wait for the gauge.
            self._step_shutdown(checked, frame)
            self._shutdown.send_order(frame, result)

    def observe(self, frame: Frame, time_s: float, result: StepResult) -> list[Finding]:
        assert self._from_protect is not None
        (checked, sequence), cause, charger = self._from_protect, self._cause, self._charger
        if charger.is_resting(frame):
            cause.resting.note(time_s)
        testing = cause.is_intended(checked.reading)
        stage = charger.demand.stage if charger.demand else None
        work = self._steadiness.choose(checked, frame, plain=self._settings_agree and not testing)
        if work is Work.ALL:
            tested = cause.self_test.running or cause.lowering.explains(time_s, frame.mains)
            seen = self.monitor.update(checked, time=result.now.wall, stage=stage, testing=tested)
        else:
            seen = self.monitor.pool(checked, stage=stage, count=work is Work.DUE)
        cutoff_v = seen.reading.strings[0].cutoff_v_per_cell
        if abs(cutoff_v - self._published_cutoff_v) > _CUTOFF_CHANGE_V_PER_CELL:
            self._published_cutoff_v, result.publish_state = cutoff_v, True
        self.control.overrides = self.control.overrides.aged(seen.reading.dt_s)
        findings = [f for f in seen.findings if not (testing and f.code == "mains_sensor")]
        if seen.cutoff.at_cutoff and not seen.cutoff.loaded:
            message = "A jar is falling under its cutoff, but the current shows no discharge"
            findings.append(Finding("current_sensor", message))
        if seen.reading.ups and seen.reading.ups.battery_bad:
            findings.append(Finding("ups_battery_bad", "The UPS reports a bad battery"))
        if work is not Work.PART:
            findings += charger.step_test(seen, result)
            if not seen.cutoff.at_cutoff:
                self._step_shutdown(seen, frame)
            findings += self._shutdown.report(sequence, seen, frame, result, testing=testing)
        elif self._shutdown.outage:
            findings.append(ON_BATTERY)
        if self._spec.drives_charger and not result.late:
            check = self._settings_agree and not (seen.resumed or testing)
            outage = self._shutdown.outage
            findings += charger.step_charge(seen.reading, outage=outage, check_charger=check)
        if seen.discharge:
            _report_discharge(seen.discharge, result)
        return findings

    def act(self, effect: Effect, result: StepResult) -> None:
        reading, frame = self.reading, result.frame
        if reading is None or frame is None:
            return
        if self._steadiness.keeps_setpoint(effect):
            self._charger.renew(frame, result)
            return
        self._shutdown.send_order(frame, result)
        if self._spec.drives_charger:
            self._commands(effect, online=True).start_scheduled(reading.time_s, result.now.wall)
            outage, may_send = self._shutdown.outage, self._settings_agree
            self._charger.drive(reading, effect, frame, result, outage=outage, may_send=may_send)
        elif self._spec.settings.ups_runs_tests:
            self._commands(effect, online=True).start_scheduled(reading.time_s, result.now.wall)
            self._charger.watch_ups_test(reading.time_s, result)

    def adopt(self, monitor: Monitor) -> None:
        """Take over a monitor that has seen the same latest frame, and some that were missed."""
        self.monitor = monitor
        self._steadiness = Steadiness(self._spec, self.control, monitor)

    def wait(self, dt_s: float) -> None:
        self._steadiness.disturb()
        self.control.overrides = self.control.overrides.waited(dt_s)
        self._charger.interrupt_test()

    def obey(self, command: Command, effect: Effect, *, online: bool) -> Accepted:
        self._steadiness.disturb()
        return self._commands(effect, online=online).obey(command)

    def describe(self) -> dict[str, Any]:
        control, seen, demand = self.control, self.monitor.latest, self._charger.demand
        fields: dict[str, Any] = {
            "supply": self._shutdown.actual_supply(self.reading),
            "cause": control.sequence.announced_cause,
            "stage": demand.stage if demand else None,
            "mode": control.overrides.mode,
            "testing": control.trial is not None or self._cause.self_test.running,
            "ups_test_requested": control.trial is not None and self._spec.settings.ups_runs_tests,
            "last_test": control.last_test,
            "next_test_at": self._next_test_at(),
            "maintenance": control.overrides.maintenance_for_s > 0,
        }
        if seen is None:
            return fields
        reading, estimate, weakest = seen.reading, seen.estimate, seen.cutoff.weakest
        cutoff_v = max(string.cutoff_v_per_cell for string in reading.strings)
        if weakest:
            cutoff_v = weakest.cutoff_v / self._spec.profile.cells
        if weakest and weakest.jar:
            fields |= {
                "lowest_jar_v": round(weakest.voltage_v, 3),
                "lowest_string": weakest.string,
                "lowest_jar": weakest.jar,
            }
        return fields | {
            "power": Power.BATTERY if self._shutdown.outage else Power.MAINS,
            "voltage_v": _rounded(reading.voltage_v, 3),
            "current_a": _rounded(reading.current_a, 3),
            "current_estimated": reading.current_estimated,
            "ups": reading.ups,
            "temperature_c": _rounded(reading.measured_c, 1),
            "soc_pct": _rounded(estimate.soc_pct, 1),
            "guessed_soc_pct": _rounded(estimate.guessed_pct, 1),
            "runtime_s": _rounded(estimate.runtime_s, 0),
            "runtime_low_s": _rounded(estimate.runtime_low_s, 0),
            "cutoff_v_per_cell": round(cutoff_v, 4),
        }

    def memory(self) -> bytes:
        outage = self._shutdown.outage
        memory = UpsMemory(self.control, self.monitor.memory(), self._settings_id, outage)
        return _MEMORY.dump_json(memory)

    def _next_test_at(self) -> datetime | None:
        """None in manual mode, where no scheduled test starts."""
        if self.reading is None or self._wall is None or self.control.overrides.mode == "manual":
            return None
        due = self.control.next_test_at(self._spec.settings.tests, self.reading.time_s, self._wall)
        return due and due.replace(second=0, microsecond=0)

    def _commands(self, effect: Effect, *, online: bool) -> UpsCommands:
        return UpsCommands(self._spec, self.control, self.monitor, effect, online=online)

    def _step_shutdown(self, seen: Observation, frame: Frame) -> None:
        testing = self._cause.is_intended(seen.reading)
        self._shutdown.step(seen, frame, testing=testing, commands_only=not self._settings_agree)


def _report_discharge(discharge: Discharge, result: StepResult) -> None:
    result.discharge = discharge
    message = f"A discharge ended after {discharge.duration_s:.0f} s"
    if discharge.delivered_ah is not None:
        message += f" and {discharge.delivered_ah:.2f} Ah"
    result.event(EventKind.DISCHARGE, "ended", message, detail={"id": discharge.id})


def _rounded(value: float | None, digits: int) -> float | None:
    return None if value is None else round(value, digits)
