"""Run the charge stages and the battery test, and send the charger's setpoint."""

from jarwatch_controller.battery import battery_test
from jarwatch_controller.battery.battery_test import RunningTest, TestOutcome
from jarwatch_controller.battery.charging import stages
from jarwatch_controller.battery.charging.setpoints import Demand, check_following, decide_demand
from jarwatch_controller.battery.monitor import Observation
from jarwatch_controller.cabinet.result import StepResult
from jarwatch_controller.cabinet.ups import ups_test
from jarwatch_controller.cabinet.ups.control_state import ControlState
from jarwatch_controller.cabinet.ups.orders import SetpointSender
from jarwatch_protection.power_source import Lowering
from jarwatch_protection.reading import Finding, Reading
from jarwatch_schemas.alarms import Effect
from jarwatch_schemas.messages import EventKind, Frame, LastTest, Severity, Stage, Supply
from jarwatch_schemas.site.model import CabinetSpec

_GASSING_STAGES = (Stage.OVERCHARGE, Stage.EQUALIZE)
"""These are not resumed after a stop for heat, because they would heat the jar again."""


class ChargerControl:
    """Owns what the charger is asked for. A battery test is here because it lowers the charger."""

    def __init__(self, spec: CabinetSpec, control: ControlState, lowering: Lowering) -> None:
        self.demand: Demand | None = None
        """None before the first frame, and where jarwatch only observes the charger."""
        self._spec = spec
        self._control = control
        self._lowering = lowering
        self._sender = SetpointSender(spec)
        self._announced_test: RunningTest | None = None
        self._test_interrupted = False

    def is_resting(self, frame: Frame) -> bool:
        """Whether the charge current is set to zero. After a restart, the edge's outputs say."""
        asked = self.demand or frame.outputs
        return self._spec.drives_charger and asked is not None and asked.current_a == 0

    def interrupt_test(self) -> None:
        """End a test that cannot be watched, because frames stopped or the controller did."""
        self._test_interrupted |= self._control.trial is not None
        self._control.trial = None

    def note_frame(self, frame: Frame, time_s: float) -> None:
        """The edge may still hold the charger down for an interrupted test. That is no outage."""
        if self._test_interrupted and frame.outputs and frame.outputs.stage is Stage.OFF:
            self._lowering.note(time_s)
        self._test_interrupted = False

    def step_test(self, seen: Observation, result: StepResult) -> list[Finding]:
        if (test := self._control.trial) is None:
            return []
        step = ups_test.step if self._spec.settings.ups_runs_tests else battery_test.step
        outcome = step(test, seen, self._spec)
        if isinstance(outcome, RunningTest):
            self._control.trial = outcome
            return []
        self._control.trial = self._announced_test = None
        self._report_end(test, outcome, result)
        code, message, string, jar = outcome
        return [Finding("test_failed", message, string, jar)] if code == "failed" else []

    def step_charge(self, reading: Reading, *, outage: bool, check_charger: bool) -> list[Finding]:
        """With `check_charger`, also compare the measurements with the last setpoint."""
        before, demand = self._control.charge, self.demand
        share = demand.share if demand else 1.0
        if outage:
            share = 0.0
        elif not share and not self._lowering.explains(reading.time_s, reading.mains):
            # Choose the stage before the first setpoint is sent, but count no time for it.
            reading, share = reading._replace(dt_s=0.0), 1.0
        after = self._control.charge = stages.step(before, reading, self._spec, share=share)
        findings = stages.findings(before, after)
        has_power = bool(reading.mains) or not outage
        if demand and check_charger and has_power:
            findings += filter(None, [check_following(demand, reading, self._spec)])
        return findings

    def drive(
        self,
        reading: Reading,
        effect: Effect,
        frame: Frame,
        result: StepResult,
        *,
        outage: bool,
        may_send: bool,
    ) -> None:
        """Decide the demand, and send it as a setpoint if one is due."""
        control, before = self._control, self.demand
        if effect is not Effect.NONE or control.sequence.announced is not Supply.ON:
            control.trial = None
        if effect is Effect.STOP_CHARGING and control.charge.stage in _GASSING_STAGES:
            control.charge = control.charge.enter(Stage.FLOAT, "a jar became too hot")
        self._announce_test(reading.time_s, result)
        demand = decide_demand(
            control.charge,
            reading,
            self._spec,
            outage=outage,
            effect=effect,
            overrides=control.overrides,
            test=control.trial,
        )
        pulse_begins = demand.test_load and not (control.trial or (before and before.test_load))
        if pulse_begins and reading.discharging:
            # A discharge soon after a pulse counts as a test, so quick pulses would hide an outage.
            demand = demand._replace(test_load=False)
        self.demand = demand
        if control.trial or demand.test_load:
            self._lowering.note(reading.time_s)
        if may_send:
            self._sender.send(demand, frame, result)
        if before is None or demand.stage is not before.stage:
            result.event(
                EventKind.STAGE,
                demand.stage,
                f"{stages.in_words(demand.stage).capitalize()}: {demand.reason}",
                detail={"voltage_v": demand.voltage_v, "current_a": demand.current_a},
            )

    def renew(self, frame: Frame, result: StepResult) -> None:
        """In place of `drive`, while the demand stays as it is."""
        if self.demand:
            self._sender.send(self.demand, frame, result)

    def watch_ups_test(self, time_s: float, result: StepResult) -> None:
        """In place of `drive`, where the UPS runs the test. The state carries the request to it."""
        if self._control.sequence.announced is not Supply.ON:
            self._control.trial = None
        self._announce_test(time_s, result)
        if self._control.trial:
            self._lowering.note(time_s)

    def _announce_test(self, time_s: float, result: StepResult) -> None:
        control, announced, test = self._control, self._announced_test, self._control.trial
        self._announced_test = test
        if announced and not test:
            self._report_end(announced, TestOutcome("aborted", "The test was stopped"), result)
        elif test and not announced and test.on_test_load:
            control.pulsed_s = time_s
            result.event(EventKind.TEST, "started", "Measuring resistance on the test load")
        elif test and not announced:
            control.tested_s, control.tested_at = time_s, result.now.wall
            result.event(EventKind.TEST, "started", "A battery test has started")

    def _report_end(self, test: RunningTest, outcome: TestOutcome, result: StepResult) -> None:
        code, message, string, jar = outcome
        severity = Severity.WARNING if code == "failed" else Severity.INFO
        result.event(EventKind.TEST, code, message, severity=severity, string=string, jar=jar)
        if not test.on_test_load:
            self._control.last_test = LastTest(time=result.now.wall, result=code, message=message)
