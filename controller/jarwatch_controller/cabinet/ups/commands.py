"""What each command does to a UPS cabinet, and when it is refused.

Each refusal gives the reason, and then what to do.
"""

import math
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

from jarwatch_controller.battery.battery_test import TEST_LOAD_S, RunningTest
from jarwatch_controller.battery.charging import stages
from jarwatch_controller.battery.monitor import Monitor, Observation
from jarwatch_controller.cabinet.logic import Accepted, CommandRefusedError, duration_text
from jarwatch_controller.cabinet.ups import ups_test
from jarwatch_controller.cabinet.ups.control_state import ControlState
from jarwatch_protection.policy import takes_no_more
from jarwatch_schemas import commands
from jarwatch_schemas.alarms import Effect
from jarwatch_schemas.commands import DAY_S, Command, ReplyCode
from jarwatch_schemas.messages import Stage, Supply
from jarwatch_schemas.site.model import CabinetSpec

EQUALIZE_BELOW_C = 35.0


class UpsCommands:
    """Checks a command, and applies it to the control state. The next `act` sends the orders.

    Scheduled tests and charges pass the same checks as commands. In the private methods, `what`
    names the request at the start of a refusal: "Test refused: ...".
    """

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
                return self._test(RunningTest(duration_s or self._spec.settings.tests.duration_s))
            case commands.AbortTest():
                return self._abort_test()
            case commands.Maintenance(duration_s=duration_s):
                control.overrides = replace(control.overrides, maintenance_for_s=duration_s)
                off = f"off for {duration_text(duration_s)}. Protection continues"
                return Accepted(f"Notifications are {off if duration_s else 'on'}")
            case commands.SetMode(mode=mode, load=None, charging=None):
                control.overrides = replace(control.overrides, mode=mode)
                return Accepted(f"The mode is {mode}")
            case commands.ReplaceJar(string=string, jar=jar):
                return self._replace_jar(string, jar)
            case commands.SetBaseline():
                return self._set_baseline(command)
        message = "Only a switched bank takes load and charging. Send only the mode."
        raise CommandRefusedError(ReplyCode.UNSUPPORTED, message)

    def start_scheduled(self, time_s: float, now: datetime) -> None:
        """Start the test or equalizing charge that is due. If it is refused, it stays due."""
        control, tests = self._control, self._spec.settings.tests
        if control.overrides.mode == "manual" or control.overrides.maintenance_for_s:
            return
        if control.trial or control.sequence.on_battery:
            return
        test_at = control.next_test_at(tests, time_s, now)
        with suppress(CommandRefusedError):
            if test_at is not None and test_at <= now:
                self._test(RunningTest(tests.duration_s))
            elif _is_due(control.pulsed_s, tests.resistance_every_days, time_s):
                self._test(RunningTest(TEST_LOAD_S, on_test_load=True))
            elif self._monitor.health.equalize_due:
                self._equalize(self._spec.profile.equalize_s)

    def _test(self, test: RunningTest) -> Accepted:
        by_ups, control = self._spec.settings.ups_runs_tests, self._control
        if not (by_ups or self._spec.drives_charger):
            reason = (
                "jarwatch only observes this charger. "
                "Set charge_mode, or upsd.battery_test, in the site file."
            )
            raise _refused("Test", reason, ReplyCode.UNSUPPORTED)
        seen = self._require_idle_battery("Test")
        if control.sequence.supply is not Supply.ON:
            raise _refused("Test", "the load is shut down. Send restore first.")
        if (pending_s := control.sequence.shutdown_in_s) is not None:
            due = f"a shutdown is due in {duration_text(max(pending_s, 0.0))}"
            raise _refused("Test", f"{due}. Send cancel_shutdown first.")
        # An outage can follow the test, and must then find the battery nearly full.
        if by_ups:
            return self._ask_ups_for(test, seen)
        if not (seen.estimate.full and control.charge.stage is Stage.FLOAT):
            raise _refused("Test", self._why_not_full(seen))
        control.trial = test
        return Accepted(
            f"The battery will carry the load for up to {duration_text(test.duration_s)}",
            lambda outputs: outputs.stage is Stage.OFF,
        )

    def _ask_ups_for(self, test: RunningTest, seen: Observation) -> Accepted:
        if seen.reading.ups and seen.reading.mains is None:
            raise _refused("Test", "the UPS cannot be read. Check its NUT server.")
        if not ups_test.is_charged(seen, self._spec):
            raise _refused("Test", "the battery is not full. Try again when it has charged.")
        self._control.trial = test
        return Accepted(
            f"The UPS is asked for its own test, and watched for {duration_text(test.duration_s)}"
        )

    def _why_not_full(self, seen: Observation) -> str:
        if seen.estimate.full:
            return self._wait_for_float()
        full_in_s = self._monitor.gauge.full_in_s()
        if full_in_s is not None and self._control.charge.stage is Stage.FLOAT:
            minutes = max(math.ceil(full_in_s / 60), 1)
            return f"the battery must be on float for at least {minutes} min more. Try again then."
        charge = "" if seen.estimate.soc_pct is None else f" ({math.floor(seen.estimate.soc_pct)}%)"
        return f"the battery is not full{charge}. Try again when it has charged and is on float."

    def _wait_for_float(self) -> str:
        stage = self._control.charge.stage
        now = f"is in the {stages.in_words(stage)} stage" if stage else "has not begun"
        return f"the charge {now}. Wait until it reaches float."

    def _shut_down(self, delay_s: float, stay_off: bool) -> Accepted:
        self._require_frames("Shutdown")
        control = self._control
        if control.sequence.commanded:
            reason = "a command has already shut the load down. Send restore to bring it back."
            raise _refused("Shutdown", reason)
        if (pending_s := control.sequence.shutdown_in_s) is not None:
            # A second command may shorten the delay or add `stay_off`, but not the reverse.
            delay_s = min(delay_s, max(pending_s, 0.0))
            stay_off |= control.sequence.stay_off
        control.sequence = replace(
            control.sequence, shutdown_in_s=delay_s, stay_off=stay_off, restore_asked=False
        )
        warning_s = self._spec.settings.shutdown_lead_s
        after = "stays off until a restore command" if stay_off else "is power-cycled on mains"
        return Accepted(
            f"Servers are signalled to shut down in {duration_text(delay_s)}, and then have "
            f"{duration_text(warning_s)} to stop. The load {after}",
            lambda outputs: outputs.supply is not Supply.ON,
        )

    def _cancel_shutdown(self) -> Accepted:
        sequence = self._control.sequence
        if sequence.announced is not Supply.ON or sequence.order is not None:
            raise _refused(
                "Cancel",
                "the servers already have the shutdown signal. "
                "Send restore, which power-cycles them so that they start again.",
            )
        if sequence.shutdown_in_s is None:
            return Accepted("No shutdown was pending")
        self._control.sequence = replace(sequence, shutdown_in_s=None, stay_off=True)
        return Accepted("The shutdown is cancelled")

    def _restore(self) -> Accepted:
        reading, sequence = self._require_frames("Restore").reading, self._control.sequence
        if sequence.recovery is None:
            return Accepted("The load is already on")
        if reading.on_battery:
            raise _refused("Restore", "there is no mains. Try again when it is back.")
        self._control.sequence = replace(sequence, restore_asked=True, shutdown_in_s=None)
        return Accepted(
            "The load gets its power back once the servers have had their time to stop",
            lambda outputs: outputs.supply is Supply.ON,
        )

    def _overcharge(self) -> Accepted:
        seen, control = self._require_free_charger("Charge"), self._control
        if control.charge.stage in (Stage.FLOAT, Stage.EQUALIZE, None):
            reason = "a command asked for a charge"
            if takes_no_more(seen.reading, self._spec):
                control.charge = control.charge.enter(Stage.OVERCHARGE, reason)
            else:
                control.charge = stages.begin(control.charge, seen.reading, self._spec, reason)
        return Accepted(
            "The battery gets a full charge: absorption, and then float",
            lambda outputs: outputs.stage in (Stage.TRICKLE, Stage.BULK, Stage.OVERCHARGE),
        )

    def _equalize(self, duration_s: float) -> Accepted:
        what, control, longest_s = "Equalizing", self._control, self._spec.profile.equalize_s
        if duration_s > longest_s:
            reason = (
                f"the profile's equalize_s allows {longest_s:.0f} s. Give a shorter duration_s."
            )
            raise _refused(what, reason, ReplyCode.INVALID)
        hottest_c = self._require_free_charger(what).reading.hottest_c
        if hottest_c is None:
            reason = "no temperature is measured, so overheating would go unseen. Fit a probe."
            raise _refused(what, reason)
        if hottest_c >= EQUALIZE_BELOW_C:
            reason = f"a jar is at {hottest_c:.1f} °C. Let it cool below {EQUALIZE_BELOW_C:.0f} °C."
            raise _refused(what, reason)
        if control.charge.stage is Stage.EQUALIZE:
            raise _refused(what, "it is already running. Send float to end it.")
        if control.charge.stage is not Stage.FLOAT:
            raise _refused(what, self._wait_for_float())
        control.charge = stages.equalize(control.charge, duration_s, "equalizing was requested")
        return Accepted(
            f"Equalizing for {duration_text(duration_s)}",
            lambda outputs: outputs.stage is Stage.EQUALIZE,
        )

    def _float(self) -> Accepted:
        self._require_charger("Float")
        control = self._control
        if control.charge.stage is Stage.TRICKLE:
            reason = "a jar is too low for more than the trickle current. Wait until trickle ends."
            raise _refused("Float", reason)
        control.trial = None
        ended = control.charge.enter(Stage.FLOAT, "a command asked for float")
        control.charge = replace(ended, taken_ah=0.0)
        return Accepted("The charger goes to float", lambda outputs: outputs.stage is Stage.FLOAT)

    def _limit(self, current_a: float, duration_s: float) -> Accepted:
        self._require_charger("Current limit")
        control = self._control
        control.overrides = replace(control.overrides, limit_a=current_a, limit_for_s=duration_s)
        if not duration_s:
            return Accepted("The current limit is removed")
        return Accepted(
            f"The charge current is limited to {current_a:g} A for {duration_text(duration_s)}",
            lambda outputs: outputs.current_a is not None and outputs.current_a <= current_a + 1e-3,
        )

    def _inhibit(self, duration_s: float) -> Accepted:
        self._require_charger("Inhibit")
        control = self._control
        control.overrides = replace(control.overrides, inhibit_for_s=duration_s)
        if not duration_s:
            return Accepted("Charging may resume", lambda outputs: outputs.stage is not Stage.OFF)
        control.trial = None
        return Accepted(
            f"Charging is inhibited for {duration_text(duration_s)}",
            lambda outputs: outputs.stage is Stage.OFF,
        )

    def _abort_test(self) -> Accepted:
        if self._control.trial is None:
            return Accepted("No test was running")
        self._control.trial = None
        return Accepted("The test is aborted", lambda outputs: outputs.stage is not Stage.OFF)

    def _replace_jar(self, string: str | None, jar: int) -> Accepted:
        string = self._require_jar(string, jar)
        self._monitor.replace_jar(string, jar)
        if self._control.charge.shorted == (string, jar):
            self._control.charge = stages.Charge()
        return Accepted(f"Jar {jar} of string {string} starts from a new baseline")

    def _set_baseline(self, command: commands.SetBaseline) -> Accepted:
        string = self._require_jar(command.string, command.jar + len(command.baseline_mohm) - 1)
        for known in self._monitor.health.report().jars if command.source == "steps" else ():
            if known.string == string and known.jar in command.by_jar and not known.resistance_mohm:
                reason = f"jar {known.jar} has not been measured yet. Run a battery test first."
                raise _refused("Baseline", reason, ReplyCode.INVALID)
        for jar, mohm in command.by_jar.items():
            self._monitor.health.set_baseline(string, jar, mohm, source=command.source)
        count, part = len(command.by_jar), "link" if command.source == "link" else "jar"
        day = f", from {command.measured_on}" if command.measured_on else ""
        return Accepted(
            f"New baseline for {count} {part}{'' if count == 1 else 's'} of string {string}{day}"
        )

    def _require_jar(self, string: str | None, jar: int) -> str:
        """Returns the string's name, which a cabinet with one string need not be given."""
        strings = self._spec.settings.strings
        if string is None and len(strings) == 1:
            [string] = strings
        if string is None or string not in strings:
            message = f"Give string as one of: {', '.join(strings)}."
            raise CommandRefusedError(ReplyCode.INVALID, message)
        if jar > strings[string]:
            message = f"String {string} has no jar {jar}. Give a jar from 1 to {strings[string]}."
            raise CommandRefusedError(ReplyCode.INVALID, message)
        return string

    def _require_frames(self, what: str) -> Observation:
        if not self._online or self._monitor.latest is None:
            raise _refused(what, "the cabinet sends no frames. Check its edge and the network.")
        return self._monitor.latest

    def _require_charger(self, what: str) -> None:
        if not self._spec.drives_charger:
            reason = "jarwatch only observes this charger. Set charge_mode in the site file."
            raise _refused(what, reason, ReplyCode.UNSUPPORTED)

    def _require_free_charger(self, what: str) -> Observation:
        self._require_charger(what)
        return self._require_idle_battery(what)

    def _require_idle_battery(self, what: str) -> Observation:
        """What must hold before a test or an extra charge."""
        seen, control = self._require_frames(what), self._control
        if control.trial:
            raise _refused(what, "a battery test is running. Wait, or send abort_test.")
        if control.sequence.on_battery:
            raise _refused(what, "the cabinet is on battery. Try again when mains is back.")
        if self._effect is not Effect.NONE:
            stopped = self._effect is Effect.STOP_CHARGING
            does = "has stopped the charge" if stopped else "holds the charger at float"
            raise _refused(what, f"an alarm {does}. Fix its cause, and acknowledge it.")
        if left_s := control.overrides.inhibit_for_s:
            raise _refused(
                what,
                f"charging is inhibited for {duration_text(left_s)} more. "
                "Wait, or send inhibit_charge with a duration_s of 0.",
            )
        return seen


def _refused(what: str, reason: str, code: ReplyCode = ReplyCode.UNSAFE) -> CommandRefusedError:
    return CommandRefusedError(code, f"{what} refused: {reason}")


def _is_due(last_s: float, every_days: float | None, time_s: float) -> bool:
    return every_days is not None and time_s - last_s >= every_days * DAY_S
