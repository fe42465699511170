"""What each command does to a cabinet, and when it would be unsafe."""

from dataclasses import replace

from jarwatch_controller.battery.battery_test import RunningTest
from jarwatch_controller.battery.charging import stages
from jarwatch_controller.battery.monitor import Monitor, Observation
from jarwatch_controller.cabinet.logic import Accepted, CommandRefusedError
from jarwatch_controller.cabinet.ups.control_state import ControlState
from jarwatch_protection.policy import takes_no_more
from jarwatch_schemas import commands
from jarwatch_schemas.alarms import Effect
from jarwatch_schemas.commands import Command, ReplyCode
from jarwatch_schemas.messages import Stage, Supply
from jarwatch_schemas.site.model import CabinetSpec

EQUALIZE_BELOW_C = 35.0


def _refuse_unless(condition: object, message: str, code: ReplyCode = ReplyCode.UNSAFE) -> None:
    if not condition:
        raise CommandRefusedError(code, message)


class UpsCommands:
    """Applies one command to a cabinet's control. The schedule asks through here too."""

    def __init__(
        self,
        spec: CabinetSpec,
        control: ControlState,
        monitor: Monitor,
        effect: Effect,
        *,
        online: bool,
    ) -> None:
        self._spec = spec
        self._control = control
        self._monitor = monitor
        self._effect = effect
        self._online = online

    def obey(self, command: Command) -> Accepted:
        control = self._control
        match command:
            case commands.Shutdown(delay_s=delay_s, stay_off=stay_off):
                return self._shut_down(delay_s, stay_off)
            case commands.CancelShutdown():
                return self._cancel_shutdown()
            case commands.Restore():
                return self._restore()
            case commands.Overcharge():
                return self._overcharge()
            case commands.Equalize(duration_s=duration_s):
                return self._equalize(duration_s or self._spec.profile.equalize_s)
            case commands.Float():
                return self._float()
            case commands.LimitChargeCurrent(current_a=current_a, duration_s=duration_s):
                return self._limit(current_a, duration_s)
            case commands.InhibitCharge(duration_s=duration_s):
                return self._inhibit(duration_s)
            case commands.BatteryTest(duration_s=duration_s):
                return self.test(RunningTest(duration_s or self._spec.settings.tests.duration_s))
            case commands.AbortTest():
                return self._abort_test()
            case commands.Maintenance(duration_s=duration_s):
                control.overrides = replace(control.overrides, maintenance_for_s=duration_s)
                until = f"for {duration_s:.0f} s; protection goes on"
                return Accepted(f"Notifications are {f'silent {until}' if duration_s else 'on'}")
            case commands.SetMode(mode=mode, load=None, charging=None):
                control.overrides = replace(control.overrides, mode=mode)
                return Accepted(f"The mode is {mode}")
            case commands.ReplaceJar(string=string, jar=jar):
                return self._replace_jar(string, jar)
        raise CommandRefusedError(ReplyCode.UNSUPPORTED, "That applies only to a switched bank")

    def test(self, trial: RunningTest) -> Accepted:
        seen, control = self._charger_is_free(), self._control
        _refuse_unless(control.sequence.supply is Supply.ON, "The load is shut down")
        _refuse_unless(control.sequence.shutdown_in_s is None, "A shutdown is pending")
        _refuse_unless(
            seen.estimate.full and control.charge.stage is Stage.FLOAT,
            "The battery is not full, or has not yet shown so on float, "
            "and an outage could follow the test with too little left",
        )
        control.trial = trial
        return Accepted(
            f"The battery will carry the load for up to {trial.duration_s:.0f} s",
            lambda outputs: outputs.stage is Stage.OFF,
        )

    def _shut_down(self, delay_s: float, stay_off: bool) -> Accepted:
        self._seen()
        control = self._control
        _refuse_unless(not control.sequence.commanded, "A commanded shutdown is already in force")
        if (pending_s := control.sequence.shutdown_in_s) is not None:
            # A second request may bring the first forward, but never weakens it.
            delay_s = min(delay_s, max(pending_s, 0.0))
            stay_off |= control.sequence.stay_off
        control.sequence = replace(
            control.sequence, shutdown_in_s=delay_s, stay_off=stay_off, restore_asked=False
        )
        lead_s = self._spec.settings.shutdown_lead_s
        after = "stays off until a restore command" if stay_off else "is power-cycled on mains"
        return Accepted(
            f"Hosts are told in {delay_s:.0f} s, and have {lead_s:.0f} s to stop. The load {after}",
            lambda outputs: outputs.supply is not Supply.ON,
        )

    def _cancel_shutdown(self) -> Accepted:
        sequence = self._control.sequence
        _refuse_unless(
            sequence.announced is Supply.ON and sequence.order is None,
            "Hosts have been told and would stay off; send restore to power-cycle them",
        )
        if sequence.shutdown_in_s is None:
            return Accepted("No shutdown was pending")
        self._control.sequence = replace(sequence, shutdown_in_s=None, stay_off=True)
        return Accepted("The shutdown is cancelled")

    def _restore(self) -> Accepted:
        reading, sequence = self._seen().reading, self._control.sequence
        if sequence.recovery is None:
            return Accepted("The load is already on")
        _refuse_unless(not reading.on_battery, "There is no mains to restore the load on")
        self._control.sequence = replace(sequence, restore_asked=True, shutdown_in_s=None)
        return Accepted(
            "The load gets its power back once hosts have had their time to stop",
            lambda outputs: outputs.supply is Supply.ON,
        )

    def _overcharge(self) -> Accepted:
        seen, control = self._charger_is_free(), self._control
        if control.charge.stage in (Stage.FLOAT, Stage.EQUALIZE, None):
            reason = "a command asked for a charge"
            if takes_no_more(seen.reading, self._spec):
                control.charge = control.charge.enter(Stage.OVERCHARGE, reason)
            else:
                control.charge = stages.begin(control.charge, seen.reading, self._spec, reason)
        return Accepted(
            "The battery is charged through over-charge to float",
            lambda outputs: outputs.stage in (Stage.TRICKLE, Stage.BULK, Stage.OVERCHARGE),
        )

    def _equalize(self, duration_s: float) -> Accepted:
        longest_s = self._spec.profile.equalize_s
        message = f"duration_s must not exceed the profile's equalize_s, {longest_s:.0f}"
        _refuse_unless(duration_s <= longest_s, message, ReplyCode.INVALID)
        hottest_c = self._charger_is_free().reading.hottest_c
        _refuse_unless(hottest_c is not None, "No temperature is measured, so heat could go unseen")
        _refuse_unless(
            hottest_c is not None and hottest_c < EQUALIZE_BELOW_C,
            f"A jar is at {hottest_c:.1f} °C; equalize only below {EQUALIZE_BELOW_C:.0f} °C",
        )
        control = self._control
        _refuse_unless(control.charge.stage is not Stage.EQUALIZE, "It is already equalizing")
        _refuse_unless(control.charge.stage is Stage.FLOAT, "Let the charge reach float first")
        control.charge = stages.equalize(control.charge, duration_s, "equalizing was asked for")
        return Accepted(
            f"Equalizing for {duration_s:.0f} s", lambda outputs: outputs.stage is Stage.EQUALIZE
        )

    def _float(self) -> Accepted:
        self._drives_charger()
        control = self._control
        _refuse_unless(
            control.charge.stage is not Stage.TRICKLE, "A jar is too low for more than the trickle"
        )
        control.trial = None
        ended = control.charge.enter(Stage.FLOAT, "a command asked for float")
        control.charge = replace(ended, taken_ah=0.0)
        return Accepted("The charger goes to float", lambda outputs: outputs.stage is Stage.FLOAT)

    def _limit(self, current_a: float, duration_s: float) -> Accepted:
        self._drives_charger()
        control = self._control
        control.overrides = replace(control.overrides, limit_a=current_a, limit_for_s=duration_s)
        if not duration_s:
            return Accepted("The current limit is lifted")
        return Accepted(
            f"The charge current is limited to {current_a:g} A for {duration_s:.0f} s",
            lambda outputs: outputs.current_a is not None and outputs.current_a <= current_a + 1e-3,
        )

    def _inhibit(self, duration_s: float) -> Accepted:
        self._drives_charger()
        control = self._control
        control.overrides = replace(control.overrides, inhibit_for_s=duration_s)
        if not duration_s:
            return Accepted("Charging may resume", lambda outputs: outputs.stage is not Stage.OFF)
        control.trial = None
        return Accepted(
            f"Charging is inhibited for {duration_s:.0f} s",
            lambda outputs: outputs.stage is Stage.OFF,
        )

    def _abort_test(self) -> Accepted:
        if self._control.trial is None:
            return Accepted("No test was running")
        self._control.trial = None
        return Accepted("The test is aborted", lambda outputs: outputs.stage is not Stage.OFF)

    def _replace_jar(self, string: str | None, jar: int) -> Accepted:
        strings = self._spec.settings.strings
        if string is None and len(strings) == 1:
            [string] = strings
        if string is None or string not in strings:
            raise CommandRefusedError(
                ReplyCode.INVALID, f"string must be one of {', '.join(strings)}"
            )
        message = f"String {string} has jars 1 to {strings[string]}"
        _refuse_unless(jar <= strings[string], message, ReplyCode.INVALID)
        self._monitor.replace_jar(string, jar)
        if self._control.charge.shorted == (string, jar):
            self._control.charge = stages.Charge()
        return Accepted(f"Jar {jar} of string {string} starts from a new baseline")

    def _seen(self) -> Observation:
        if not self._online or self._monitor.latest is None:
            raise CommandRefusedError(ReplyCode.UNSAFE, "The cabinet sends no live frames")
        return self._monitor.latest

    def _drives_charger(self) -> None:
        message = "This cabinet only observes its charger; set a charge_mode"
        _refuse_unless(self._spec.drives_charger, message, ReplyCode.UNSUPPORTED)

    def _charger_is_free(self) -> Observation:
        """What must hold before the charger is asked for anything out of the ordinary."""
        self._drives_charger()
        seen, control = self._seen(), self._control
        _refuse_unless(control.trial is None, "A battery test is running")
        _refuse_unless(not control.sequence.on_battery, "The cabinet is on battery")
        _refuse_unless(self._effect is not Effect.STOP_CHARGING, "An alarm has stopped the charge")
        _refuse_unless(self._effect is Effect.NONE, "An alarm holds the charger at float")
        _refuse_unless(not control.overrides.inhibit_for_s, "Charging is inhibited")
        return seen
