"""Join the battery's machines into one cabinet's decisions."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from pydantic import TypeAdapter

from jarwatch_controller.battery import battery_test, shutdown
from jarwatch_controller.battery.charging import stages
from jarwatch_controller.battery.charging.setpoints import Demand, check_following, decide_demand
from jarwatch_controller.battery.monitor import Monitor, Observation
from jarwatch_controller.cabinet.logic import Accepted, CommandRefusedError
from jarwatch_controller.cabinet.result import StepResult
from jarwatch_controller.cabinet.ups import outage
from jarwatch_controller.cabinet.ups.commands import UpsCommands
from jarwatch_controller.cabinet.ups.control_state import UpsMemory
from jarwatch_controller.cabinet.ups.orders import Orders
from jarwatch_protection.power_source import Lowering, SelfTest
from jarwatch_protection.reading import Finding, Reading
from jarwatch_schemas.alarms import Effect
from jarwatch_schemas.commands import DAY_S, Command, Equalize
from jarwatch_schemas.messages import Action, EventKind, Frame, Power, Severity, Stage, Supply
from jarwatch_schemas.site.model import CabinetSpec

_MEMORY = TypeAdapter(UpsMemory)
_SURFACE_CHARGE_V_PER_CELL = 2.05
_CUTOFF_NEWS_V_PER_CELL = 0.01
_GASSING = (Stage.OVERCHARGE, Stage.EQUALIZE)
"""Resumed after a stop for heat, these would only heat the jar again."""


class UpsLogic:
    def __init__(self, spec: CabinetSpec, settings_id: str, memory: bytes | None = None) -> None:
        saved = _MEMORY.validate_json(memory) if memory else UpsMemory()
        self.monitor = Monitor(spec, saved.monitor)
        self.control = saved.course
        self._settings_id = settings_id
        self._settings_agree = True
        """If not, no setpoint is sent: ours may suit another battery, and the edge floats."""
        if saved.settings_id != self._settings_id:
            self.control.charge = stages.Charge()
        self.demand: Demand | None = None
        self._spec = spec
        self._orders = Orders(spec)
        self._outage = saved.outage
        self._lowering, self._resting = Lowering(), Lowering()
        self._self_test = SelfTest()
        self._trial_shown: battery_test.RunningTest | None = None
        self._tell_first = False
        self._shown_cutoff_v = 0.0
        self._trial_cut_short = False
        self._begun: tuple[Observation, shutdown.Sequence] | None = None
        """What `protect` saw of a frame, and where the sequence stood before it."""
        self.wait(0.0)

    @property
    def reading(self) -> Reading | None:
        return self.monitor.latest.reading if self.monitor.latest else None

    def protect(self, frame: Frame, time_s: float, result: StepResult) -> None:
        if self._trial_cut_short and frame.outputs and frame.outputs.stage is Stage.OFF:
            self._lowering.note(time_s)
        self._trial_cut_short = False
        self._settings_agree = result.settings_agree
        excused = self._lowering.excuses(time_s, frame.mains)
        sensed = self.monitor.sense(frame, time_s, after_gap=result.after_gap, excused=excused)
        self._begun = (sensed, self.control.sequence)
        self._follow_self_test(sensed.reading, result)
        if sensed.cutoff.at_cutoff:
            # No estimate can change what follows from this, so the order need not wait for one.
            self._step_sequence(sensed, frame)
            self._give_order(frame, result)

    def observe(self, frame: Frame, time_s: float, result: StepResult) -> list[Finding]:
        assert self._begun is not None
        (sensed, sequence), control, before = self._begun, self.control, self.monitor.latest
        seen = self.monitor.digest(
            sensed,
            time=result.now.wall,
            stage=self.demand.stage if self.demand else None,
            testing=self._self_test.running or self._lowering.explains(time_s, frame.mains),
        )
        cutoff_v = seen.reading.strings[0].cutoff_v_per_cell
        if abs(cutoff_v - self._shown_cutoff_v) > _CUTOFF_NEWS_V_PER_CELL:
            self._shown_cutoff_v, result.publish_state = cutoff_v, True
        control.overrides = control.overrides.aged(seen.reading.dt_s)
        if self._charger_rests(frame):
            self._resting.note(time_s)
        ours = self._is_our_doing(seen.reading)
        findings = seen.findings
        if seen.cutoff.at_cutoff and not seen.cutoff.loaded:
            message = "A jar is sinking under its cutoff, yet the current shows no discharge"
            findings = [*findings, Finding("current_sensor", message)]
        if ours:
            findings = [finding for finding in findings if finding.code != "mains_sensor"]
        findings = [*findings, *self._step_trial(seen, result)]
        if not seen.cutoff.at_cutoff:
            self._step_sequence(seen, frame)
        findings += self._report_sequence(sequence, seen, frame, result, ours=ours)
        if self._spec.drives_charger:
            findings += self._step_charge(seen.reading, settled=before is not None and not ours)
        if discharge := seen.discharge:
            result.discharge = discharge
            message = f"A discharge ended after {discharge.duration_s:.0f} s"
            if discharge.delivered_ah is not None:
                message += f" and {discharge.delivered_ah:.2f} Ah"
            result.event(EventKind.DISCHARGE, "ended", message, detail={"id": discharge.id})
        return findings

    def act(self, effect: Effect, result: StepResult) -> None:
        seen, frame = self.monitor.latest, result.frame
        if seen is None or frame is None:
            return
        self._give_order(frame, result)
        if self._spec.drives_charger:
            self._run_schedule(seen.reading.time_s, effect)
            self._drive_charger(seen.reading, effect, frame, result)

    def wait(self, dt_s: float) -> None:
        self.control.overrides = self.control.overrides.waited(dt_s)
        self._trial_cut_short |= self.control.trial is not None
        self.control.trial = None

    def obey(self, command: Command, effect: Effect, *, online: bool) -> Accepted:
        return self._commands(effect, online=online).obey(command)

    def describe(self) -> dict[str, Any]:
        control, seen = self.control, self.monitor.latest
        fields: dict[str, Any] = {
            "supply": outage.true_supply(control.sequence, self.reading, self._spec),
            "cause": control.sequence.announced_cause,
            "stage": self.demand.stage if self.demand else None,
            "mode": control.overrides.mode,
            "testing": control.trial is not None or self._self_test.running,
            "maintenance": control.overrides.maintenance_for_s > 0,
        }
        if seen is None:
            return fields
        reading, estimate, weakest = seen.reading, seen.estimate, seen.cutoff.weakest
        cutoff_v = max(string.cutoff_v_per_cell for string in reading.strings)
        if weakest:
            cutoff_v = weakest.cutoff_v / self._spec.profile.cells
            fields |= {
                "lowest_jar_v": round(weakest.voltage_v, 3),
                "lowest_string": weakest.string,
                "lowest_jar": weakest.jar,
            }
        return fields | {
            "power": Power.BATTERY if self._outage else Power.MAINS,
            "voltage_v": _rounded(reading.voltage_v, 3),
            "current_a": _rounded(reading.current_a, 3),
            "temperature_c": _rounded(reading.hottest_c, 1),
            "soc_pct": _rounded(estimate.soc_pct, 1),
            "runtime_s": _rounded(estimate.runtime_s, 0),
            "runtime_low_s": _rounded(estimate.runtime_low_s, 0),
            "cutoff_v_per_cell": round(cutoff_v, 4),
        }

    def memory(self) -> bytes:
        memory = UpsMemory(self.control, self.monitor.memory(), self._settings_id, self._outage)
        return _MEMORY.dump_json(memory)

    def _commands(self, effect: Effect, *, online: bool = True) -> UpsCommands:
        return UpsCommands(self._spec, self.control, self.monitor, effect, online=online)

    def _charger_rests(self, frame: Frame) -> bool:
        """As we last asked or, just after a restart, as the edge still holds it."""
        asked = self.demand or frame.outputs
        return self._spec.drives_charger and asked is not None and asked.current_a == 0

    def _is_our_doing(self, reading: Reading) -> bool:
        """Whether a discharge is a test, ours or the UPS's own, and so no outage."""
        return self._self_test.running or self._we_lowered_charger(reading)

    def _follow_self_test(self, reading: Reading, result: StepResult) -> None:
        before = self._self_test
        ours = self._we_lowered_charger(reading)
        after = self._self_test = SelfTest() if ours else before.then(reading, self._spec)
        if after.running and not before.running:
            result.event(EventKind.TEST, "started", "The UPS is testing its battery")
        elif before.running and after.for_s is None and reading.mains:
            message = f"The UPS tested its battery for {before.for_s:.0f} s"
            result.event(EventKind.TEST, "ended", message)
        elif before.running and not after.running:
            result.event(EventKind.TEST, "aborted", "The discharge is an outage, not a test")

    def _we_lowered_charger(self, reading: Reading) -> bool:
        if self._lowering.explains(reading.time_s, reading.mains):
            return True
        # A charger that is told to rest lets the battery's surface charge run into the load.
        cell_v = (reading.voltage_v or 0.0) / self._spec.series_cells
        return (
            self._resting.excuses(reading.time_s, reading.mains)
            and cell_v > _SURFACE_CHARGE_V_PER_CELL
        )

    def _step_trial(self, seen: Observation, result: StepResult) -> list[Finding]:
        if (trial := self.control.trial) is None:
            return []
        outcome = battery_test.step(trial, seen, self._spec)
        if isinstance(outcome, battery_test.RunningTest):
            self.control.trial = outcome
            return []
        self.control.trial = self._trial_shown = None
        failed = outcome.code == "failed"
        result.event(
            EventKind.TEST,
            outcome.code,
            outcome.message,
            severity=Severity.WARNING if failed else Severity.INFO,
            string=outcome.string,
            jar=outcome.jar,
        )
        return (
            [Finding("test_failed", outcome.message, outcome.string, outcome.jar)] if failed else []
        )

    def _step_sequence(self, seen: Observation, frame: Frame) -> None:
        before, ours = self.control.sequence, self._is_our_doing(seen.reading)
        after = shutdown.step(
            before,
            seen,
            frame.outputs,
            self._spec,
            testing=ours,
            commands_only=not self._settings_agree,
        )
        self.control.sequence = after
        if order := after.order:
            told = before.supply is not Supply.ON or (
                frame.outputs and after.supply is not Supply.ON
            )
            sudden = order.action is Action.DISCONNECT and not order.id
            warned = before.order is not None and before.order.action is Action.SHUTDOWN
            self._tell_first = sudden and not (told or warned)

    def _give_order(self, frame: Frame, result: StepResult) -> None:
        if order := self.control.sequence.order:
            if self._tell_first:
                self._orders.order(replace(order, action=Action.SHUTDOWN, id=""), frame, result)
            sent = self._orders.order(order, frame, result)
            if sent is not order:
                self.control.sequence = replace(self.control.sequence, order=sent)
        self._tell_first = False

    def _report_sequence(
        self,
        before: shutdown.Sequence,
        seen: Observation,
        frame: Frame,
        result: StepResult,
        *,
        ours: bool,
    ) -> list[Finding]:
        after = self.control.sequence
        is_outage = after.on_battery and (not ours or seen.cutoff.at_cutoff)
        if is_outage is not self._outage:
            self._outage = is_outage
            power = Power.BATTERY if is_outage else Power.MAINS
            result.event(EventKind.POWER, power, "On battery" if is_outage else "Mains is back")
        if after is before:
            return []
        outage.announce(before, after, result)
        findings = [*outage.findings(before, after, seen, self._spec, outage=is_outage)]
        if (order := after.order) and frame.outputs and order.action is not Action.RESTORE:
            message = f"The edge has not confirmed the {order.action} order"
            findings.append(Finding("order_unconfirmed", message))
        return findings

    def _step_charge(self, reading: Reading, *, settled: bool) -> list[Finding]:
        before, demand = self.control.charge, self.demand
        share = demand.share if demand else 1.0
        if self._outage:
            share = 0.0
        elif not share and not self._lowering.explains(reading.time_s, reading.mains):
            # Choose the stage before the first setpoint goes result, but count no time for it.
            reading, share = reading._replace(dt_s=0.0), 1.0
        after = self.control.charge = stages.step(before, reading, self._spec, share=share)
        findings = stages.findings(before, after)
        has_power = bool(reading.mains) or not self._outage
        if demand and settled and has_power and self._settings_agree:
            findings += filter(None, [check_following(demand, reading, self._spec)])
        return findings

    def _run_schedule(self, time_s: float, effect: Effect) -> None:
        """Start whatever is due. What is unsafe now is simply still due later."""
        control, tests = self.control, self._spec.settings.tests
        if control.overrides.mode == "manual" or control.overrides.maintenance_for_s:
            return
        if control.trial or control.sequence.on_battery:
            return
        with suppress(CommandRefusedError):
            if _is_due(control.tested_s, tests.every_days, time_s):
                self._commands(effect).test(battery_test.RunningTest(tests.duration_s))
            elif _is_due(control.pulsed_s, tests.resistance_every_days, time_s):
                self._commands(effect).test(
                    battery_test.RunningTest(battery_test.TEST_LOAD_S, on_test_load=True)
                )
            elif self.monitor.health.equalize_due:
                self._commands(effect).obey(Equalize())

    def _drive_charger(
        self, reading: Reading, effect: Effect, frame: Frame, result: StepResult
    ) -> None:
        control, before = self.control, self.demand
        if effect is not Effect.NONE or control.sequence.announced is not Supply.ON:
            control.trial = None
        if effect is Effect.STOP_CHARGING and control.charge.stage in _GASSING:
            control.charge = control.charge.enter(Stage.FLOAT, "heat ended the raised charge")
        self._announce_trial(reading.time_s, result)
        demand = decide_demand(
            control.charge,
            reading,
            self._spec,
            outage=self._outage,
            effect=effect,
            overrides=control.overrides,
            trial=control.trial,
        )
        pulse_begins = demand.test_load and not (control.trial or (before and before.test_load))
        if pulse_begins and reading.discharging:
            # Each pulse excuses a discharge for a while, so quick ones would hide an outage.
            demand = demand._replace(test_load=False)
        self.demand = demand
        if control.trial or demand.test_load:
            self._lowering.note(reading.time_s)
        if self._settings_agree:
            self._orders.setpoint(demand, frame, result)
        if before is None or demand.stage is not before.stage:
            name = "Over-charge" if demand.stage is Stage.OVERCHARGE else demand.stage.capitalize()
            result.event(
                EventKind.STAGE,
                demand.stage,
                f"{name}: {demand.reason}",
                detail={"voltage_v": demand.voltage_v, "current_a": demand.current_a},
            )

    def _announce_trial(self, time_s: float, result: StepResult) -> None:
        control, shown = self.control, self._trial_shown
        trial = self._trial_shown = control.trial
        if shown and not trial:
            result.event(EventKind.TEST, "aborted", "The test was stopped")
        elif trial and not shown and trial.on_test_load:
            control.pulsed_s = time_s
            result.event(EventKind.TEST, "started", "Measuring resistance on the test load")
        elif trial and not shown:
            control.tested_s = time_s
            result.event(EventKind.TEST, "started", "A battery test has started")


def _is_due(last_s: float, every_days: float | None, time_s: float) -> bool:
    return every_days is not None and time_s - last_s >= every_days * DAY_S


def _rounded(value: float | None, digits: int) -> float | None:
    return None if value is None else round(value, digits)
