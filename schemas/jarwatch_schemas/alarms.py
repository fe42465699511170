"""The one table of alarms. A site file may tune its numbers, for the site or for one cabinet."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import StrEnum

from pydantic import Field

from jarwatch_schemas.messages import Severity
from jarwatch_schemas.site.errors import FieldError, suggest
from jarwatch_schemas.site.field_types import Section


class Effect(StrEnum):
    """What an alarm does to charging. No alarm drops the load."""

    NONE = "none"
    FLOAT_ONLY = "float_only"
    STOP_CHARGING = "stop_charging"


@dataclass(frozen=True, slots=True)
class AlarmRule:
    code: str
    severity: Severity
    meaning: str
    advice: str
    raise_at: float | None = None
    """Raised at this value or above; None where the condition is simply true or false."""
    clear_at: float | None = None
    unit: str = ""
    delay_s: float = 0.0
    clear_delay_s: float = 0.0
    latching: bool = False
    """Stays, with its effect, until it has been acknowledged."""
    effect: Effect = Effect.NONE
    per_cabinet: bool = False
    """There is one such alarm for the cabinet, even when the jar that it names changes."""
    yields_to: str | None = None
    """A more severe alarm that replaces this one while it is active for the same jar or string."""
    low: bool = False
    """The alarm is for a low value: it is raised at `raise_at` or below."""

    def holds(self, value: float | None, *, raised: bool = False) -> bool:
        """Whether `value` raises the alarm or, if it is `raised` already, keeps it."""
        if value is None or self.raise_at is None or self.clear_at is None:
            return True
        if self.low:
            return value < self.clear_at if raised else value <= self.raise_at
        return value > self.clear_at if raised else value >= self.raise_at


class AlarmTuning(Section):
    severity: Severity | None = None
    """Decides who is notified, and the alarm's place in lists."""
    raise_at: float | None = None
    """Raised at this value or above, in the alarm's own unit. For `ambient_low`, or below."""
    clear_at: float | None = None
    """Cleared at this value or below. For `ambient_low`, or above."""
    delay_s: float | None = Field(None, ge=0)
    """How long the cause must last before the alarm is raised."""
    clear_delay_s: float | None = Field(None, ge=0)
    """How long the cause must be gone before the alarm clears."""


_INFO, _WARNING, _CRITICAL = Severity.INFO, Severity.WARNING, Severity.CRITICAL
_FLOAT, _STOP = Effect.FLOAT_ONLY, Effect.STOP_CHARGING

# fmt: off
_TABLE = (
    # The outage
    AlarmRule("on_battery", _WARNING, "The battery carries the load.",
              "Check the mains supply and the rectifier, and watch the runtime."),
    AlarmRule("battery_low", _CRITICAL, "The battery is nearly empty. Servers must stop soon.",
              "Restore mains or reduce load now.", delay_s=2.5, clear_delay_s=10, per_cabinet=True),
    AlarmRule("load_disconnected", _CRITICAL, "The load has been disconnected.",
              "After an outage, it returns once the battery has charged. After a shutdown "
              "command, send restore."),
    AlarmRule("jar_at_cutoff", _CRITICAL, "This jar reached its cutoff and ended a discharge.",
              "Recharge fully. If the other jars had charge left, test or replace this one.",
              latching=True),
    AlarmRule("edge_tripped", _WARNING, "The edge protected the battery without the controller.",
              "Find out why the controller or the broker could not be reached.", latching=True),
    AlarmRule("order_unconfirmed", _CRITICAL, "The edge has not confirmed a shutdown order.",
              "Check the edge's log and its broker permissions.", delay_s=15),
    AlarmRule("order_refused", _CRITICAL, "The edge refused to drop the load of a healthy battery.",
              "Check that the edge and the controller have the same site file and version.",
              latching=True),
    AlarmRule("disconnect_failed", _CRITICAL, "Current still flows after a disconnect.",
              "Switch the load off by hand, to save the battery. Then check the contactor.",
              delay_s=5, clear_delay_s=10),

    # The battery's circuit
    AlarmRule("string_open", _CRITICAL, "A string passes no current, so it cannot carry the load.",
              "Check its breaker, fuse and links. If the alarm names a jar, replace that jar.",
              delay_s=2.5, clear_delay_s=10),
    AlarmRule("jar_dead", _CRITICAL, "A jar has almost no voltage, although it has no load.",
              "The battery cannot carry an outage. Check the charger, and replace the jar.",
              delay_s=30, clear_delay_s=10),

    # Heat and charging
    AlarmRule("jar_hot", _CRITICAL, "A jar is too hot to charge.",
              "Check the cabinet's airflow and look for a swollen jar.",
              raise_at=45, clear_at=40, unit="°C", delay_s=10, effect=_STOP),
    AlarmRule("jar_warm", _WARNING, "A jar stays warmer than the others of its string.",
              "Check its terminals and the airflow around it, and test it.",
              raise_at=3, clear_at=2, unit="°C over the others", delay_s=3600,
              yields_to="jar_hot"),
    AlarmRule("ambient_high", _WARNING, "The room is too warm, which shortens the battery's life.",
              "Check the room's cooling.", raise_at=35, clear_at=33, unit="°C", delay_s=600),
    AlarmRule("ambient_low", _WARNING, "The room is too cold, which shortens the runtime.",
              "Check the room's heating.", raise_at=10, clear_at=12, unit="°C", delay_s=600,
              low=True),
    AlarmRule("jar_overvoltage", _WARNING, "A jar stays above its maximum voltage.",
              "It is full before the others, or dried out. Check the charger and test the jar.",
              raise_at=0.01, clear_at=-0.02, unit="V/cell over the maximum", delay_s=30),
    AlarmRule("shorted_cell", _CRITICAL, "A jar stays low on charge: a cell is shorted.",
              "Replace the jar, then send replace_jar.", latching=True, effect=_FLOAT),
    AlarmRule("charge_timeout", _WARNING, "A charge stage reached its time limit.",
              "Check the charger's voltage and current with a meter, and look for a warm jar.",
              latching=True),
    AlarmRule("charger_not_following", _WARNING, "The charger does not follow its setpoint.",
              "Check that the charger is in remote control, and check its own limits.",
              delay_s=120, clear_delay_s=60),
    AlarmRule("charge_limited", _WARNING, "The edge stopped a charge above float at its own limit.",
              "Check the jar that it names, and that the controller has the same site file.",
              latching=True),
    AlarmRule("charger_fault", _WARNING, "The edge cannot set the charger.",
              "Check the charger's cable, address and power.", delay_s=10, clear_delay_s=10),
    AlarmRule("test_failed", _WARNING, "The battery was too weak to finish a test.",
              "Read the test's report. The battery may not carry an outage.", latching=True),

    # Health
    AlarmRule("thermal_runaway", _CRITICAL, "A jar is heating itself.",
              "Ventilate, keep sparks away, and replace the jar before charging again.",
              delay_s=30, latching=True, effect=_STOP),
    AlarmRule("float_current_high", _WARNING, "The float current is far above normal.",
              "This can lead to thermal runaway. Check temperatures and the float voltage.",
              raise_at=3, clear_at=2, unit="times normal", delay_s=1800, effect=_FLOAT),
    AlarmRule("float_voltage", _WARNING, "The string's float voltage is too high or too low.",
              "Adjust the charger's float voltage and its temperature compensation.",
              raise_at=0.05, clear_at=0.035, unit="V/cell off", delay_s=3600),
    AlarmRule("float_outlier", _WARNING, "A jar's float voltage differs from that of the others.",
              "Equalize the string. If the jar still differs, test it.",
              raise_at=0.08, clear_at=0.06, unit="V/cell off", delay_s=3600),
    AlarmRule("equalize_advised", _INFO, "The jars' float voltages have drifted apart.",
              "Run an equalizing charge, if the maker allows one."),
    AlarmRule("resistance_high", _WARNING, "A jar's resistance has risen above its baseline.",
              "Check its terminals, and plan a capacity test.",
              raise_at=30, clear_at=25, unit="% up", yields_to="resistance_replace"),
    AlarmRule("resistance_replace", _CRITICAL, "A jar's resistance shows that it is worn out.",
              "Replace the jar, then send replace_jar.", raise_at=50, clear_at=45, unit="% up"),
    AlarmRule("link_high", _WARNING, "A link's resistance has risen above its baseline.",
              "Clean the link, and tighten it to the maker's torque.",
              raise_at=20, clear_at=15, unit="% up"),
    AlarmRule("capacity_low", _WARNING, "A jar has lost capacity.",
              "Watch it, and plan its replacement.",
              raise_at=10, clear_at=8, unit="% lost", yields_to="capacity_replace"),
    AlarmRule("capacity_replace", _CRITICAL, "A jar has lost too much capacity.",
              "Replace the jar, then send replace_jar.", raise_at=20, clear_at=18, unit="% lost"),
    AlarmRule("ups_battery_bad", _WARNING, "The UPS reports a worn battery or a failed test.",
              "Test the jars, and replace the weak ones. Then run the UPS's test again.",
              delay_s=30, clear_delay_s=30),
    AlarmRule("weak_jar", _WARNING, "One jar is running out much sooner than the others.",
              "This jar limits the runtime. Replace it after the outage.",
              delay_s=10, clear_delay_s=60),
    AlarmRule("life_used", _WARNING, "A jar has used its design life, allowing for heat.",
              "Plan its replacement, and cool the room.", raise_at=100, clear_at=99, unit="%"),
    AlarmRule("ripple_voltage", _WARNING, "Ripple voltage is above its limit.",
              "Have the charger's filter capacitors checked.",
              raise_at=0.5, clear_at=0.45, unit="% of float", delay_s=300),
    AlarmRule("ripple_current", _INFO, "Ripple current is above C/20. It shortens life a little.",
              "Note it at the next service.",
              raise_at=1, clear_at=0.9, unit="times C/20", delay_s=300,
              yields_to="ripple_current_high"),
    AlarmRule("ripple_current_high", _WARNING, "Ripple current is heating the battery.",
              "Have the UPS's DC filter checked.",
              raise_at=3, clear_at=2.7, unit="times C/20", delay_s=300),

    # The switched bank
    AlarmRule("bank_isolated", _WARNING, "A battery is isolated for its temperature or voltage.",
              "Inspect the battery. It rejoins the bank once it is back within its limits."),
    AlarmRule("bank_short", _CRITICAL, "The healthy batteries cannot supply the load.",
              "Replace or recharge the isolated batteries, or reduce the load.", delay_s=2),
    AlarmRule("bank_refused", _WARNING, "The edge refused a relay pattern as unsafe.",
              "Check that the edge and the controller have the same site file."),

    # Sensors
    AlarmRule("jar_sensor", _WARNING, "A jar's voltage reading is missing or faulty.",
              "Check its sense wires, their fuses and its converter.",
              delay_s=2.5, clear_delay_s=10, effect=_FLOAT),
    AlarmRule("sense_wiring", _WARNING, "A loose sense wire shifts the readings of two jars.",
              "Tighten the sense wire between the two jars.",
              delay_s=2.5, clear_delay_s=10, effect=_FLOAT),
    AlarmRule("string_sensor", _WARNING, "The string's voltage reading is missing or faulty.",
              "Check the string's sense wires, and calibrate the channel.",
              delay_s=2.5, clear_delay_s=10, effect=_FLOAT),
    AlarmRule("sensor_conflict", _CRITICAL, "A string's voltages contradict each other.",
              "A weak jar may go unseen. Repair the sensors before the next outage.",
              delay_s=2.5, clear_delay_s=10, effect=_FLOAT),
    AlarmRule("current_sensor", _WARNING, "The string's current reading is missing or faulty.",
              "Check the sensor. Until it works, the cutoff assumes fallback_rate_c.",
              delay_s=2.5, clear_delay_s=10, effect=_FLOAT),
    AlarmRule("temperature_sensor", _WARNING, "A temperature probe has failed.",
              "Check the probe and its cable.", delay_s=2.5, clear_delay_s=10, effect=_FLOAT),
    AlarmRule("mains_sensor", _WARNING, "The mains input disagrees with the battery's current.",
              "Check the mains relay and its wiring, and that the rectifier runs.",
              delay_s=30, clear_delay_s=10),
    AlarmRule("bus_fault", _WARNING, "A chip on the edge does not answer.",
              "Check the I²C cable and the chips' supply. Run jarwatch scan.",
              delay_s=2.5, clear_delay_s=10),
    AlarmRule("source_fault", _WARNING, "A UPS or a battery monitor gives no valid readings.",
              "Check the device and its cable or network. Run jarwatch check --live.",
              delay_s=2.5, clear_delay_s=10),
    AlarmRule("output_fault", _CRITICAL, "The edge cannot drive its relays.",
              "The battery cannot be disconnected. Check the relay board now.",
              delay_s=2.5, clear_delay_s=10),

    # The system itself
    AlarmRule("stale", _WARNING, "Frames have stopped arriving.",
              "Check the network and the edge. A running edge still protects the battery."),
    AlarmRule("offline", _CRITICAL, "The edge is offline.",
              "Check the edge's power, its service and the network."),
    AlarmRule("slow_frames", _INFO, "Frames arrive less often than stale_after_s allows.",
              "Set stale_after_s and offline_after_s to at least three times their interval."),
    AlarmRule("protection_fault", _CRITICAL, "The edge's checks failed. It uses a plain cutoff.",
              "This is a fault in jarwatch. Report it, with the edge's log.", clear_delay_s=10),
    AlarmRule("bad_frames", _WARNING, "Frames were refused as malformed, oversized or too many.",
              "Check what publishes on this cabinet's telemetry topic."),
    AlarmRule("settings_differ", _WARNING, "The edge and the controller have different settings.",
              "Give both the same site file, and restart the one that had the old file."),
    AlarmRule("duplicate_edge", _CRITICAL, "Two publishers send frames for this cabinet.",
              "Stop one of them, or give it its own cabinet name."),
    AlarmRule("duplicate_controller", _CRITICAL, "Two controllers serve this site.",
              "Stop one of them, or give it its own site name."),
    AlarmRule("state_storage", _WARNING, "The controller's state was lost or cannot be saved.",
              "Check its disk. Protection continues, and the charge is learnt again."),
    AlarmRule("reload_failed", _WARNING, "The controller does not run on the site file as it is.",
              "Correct the file and reload it. Protection continues on the old settings."),
    AlarmRule("edge_storage", _WARNING, "The edge cannot read or write its files.",
              "Check the SD card. Protection continues, but a power cut may undo a disconnect."),
    AlarmRule("spool_dropped", _WARNING, "The edge dropped frames that were never stored.",
              "Bring the controller back sooner, or give the spool more room.", latching=True),
    AlarmRule("history_delayed", _WARNING, "History is kept on disk until InfluxDB takes it.",
              "Check InfluxDB, its token and the network."),
    AlarmRule("history_dropped", _WARNING, "Some history could not be kept.",
              "Check the controller's disk and its log.", latching=True),
    AlarmRule("messages_dropped", _WARNING, "The controller fell behind, and dropped messages.",
              "Check the load on its host and on the broker, or split the site in two."),
    AlarmRule("software_fault", _WARNING, "The controller had a software error.",
              "The edge still protects the battery. Report the error, with the controller's log."),
    AlarmRule("outlet_fault", _WARNING, "An integration, such as NUT or notifications, fails.",
              "Read the controller's log. Protection continues."),
)
# fmt: on

ALARMS: Mapping[str, AlarmRule] = {rule.code: rule for rule in _TABLE}

WORN = frozenset(
    {
        "ups_battery_bad",
        "capacity_replace",
        "resistance_replace",
        "shorted_cell",
        "test_failed",
        "thermal_runaway",
        "weak_jar",
    }
)
"""The alarms that other systems are shown as "replace the battery"."""


def tuned_rules(
    tunings: Mapping[str, AlarmTuning] | None = None, base: Mapping[str, AlarmRule] = ALARMS
) -> dict[str, AlarmRule]:
    """`base` with a site's or cabinet's numbers. Moving only `raise_at` keeps the hysteresis."""
    rules = dict(base)
    for code, tuning in (tunings or {}).items():
        if code not in rules:
            raise FieldError(f"alarms.{code}", None, f"no such alarm; {suggest(code, rules)}")
        rule, changes = rules[code], tuning.model_dump(exclude_none=True)
        if rule.raise_at is None or rule.clear_at is None:
            if given := changes.keys() & {"raise_at", "clear_at"}:
                key = given.pop()
                raise FieldError(
                    f"alarms.{code}.{key}", changes[key], "this alarm has no threshold"
                )
        else:
            raise_at = changes.get("raise_at", rule.raise_at)
            clear_at = changes.setdefault("clear_at", raise_at - (rule.raise_at - rule.clear_at))
            if clear_at < raise_at if rule.low else clear_at > raise_at:
                side = "be under" if rule.low else "exceed"
                fix = f"must not {side} raise_at, which is {raise_at:g}"
                raise FieldError(f"alarms.{code}.clear_at", clear_at, fix)
        rules[code] = replace(rule, **changes)
    return rules
