"""Turn the charge stage into a voltage and a current, and check that the charger follows."""

from typing import NamedTuple

from jarwatch_controller.battery.battery_test import RunningTest, floor_v
from jarwatch_controller.battery.charging.stages import Charge, target_v
from jarwatch_controller.battery.overrides import Overrides
from jarwatch_protection.limits import charge_current_c, deadband_a
from jarwatch_protection.reading import Finding, Reading
from jarwatch_schemas.alarms import Effect
from jarwatch_schemas.messages import Stage
from jarwatch_schemas.site.model import CabinetSpec, ChargeMode

_VOLTAGE_TOLERANCE = 0.02
_CURRENT_TOLERANCE = 0.25


class Demand(NamedTuple):
    """What the charger should do now, and why."""

    stage: Stage
    voltage_v: float
    current_a: float
    reason: str
    test_load: bool = False
    share: float = 0.0
    """How much of the charge stage's own current this allows, from 0 to 1."""


def decide_demand(
    charge: Charge,
    reading: Reading,
    spec: CabinetSpec,
    *,
    outage: bool,
    effect: Effect,
    overrides: Overrides,
    test: RunningTest | None,
) -> Demand:
    """The first rule that applies: an alarm, an inhibit, an outage, a test, the charge stage."""

    def at(stage: Stage, reason: str, share: float = 0.0) -> Demand:
        # A very low jar gets only the trickle current, also when float replaces trickle.
        gentle = charge.stage is Stage.TRICKLE and stage is Stage.FLOAT
        full_a = (
            charge_current_c(spec.profile, Stage.TRICKLE if gentle else stage) * spec.capacity_ah
        )
        current_a = min(full_a, overrides.limit_a) if overrides.limit_for_s else full_a
        voltage_v = target_v(charge, stage, reading, spec)
        share *= current_a / full_a if full_a else 1.0
        return Demand(stage, round(voltage_v, 3), round(current_a, 3), reason, share=share)

    if effect is Effect.STOP_CHARGING:
        return at(Stage.OFF, "an alarm has stopped the charge")
    if overrides.inhibit_for_s:
        return at(Stage.OFF, "charging is inhibited")
    if outage:
        return at(Stage.FLOAT, "on battery, waiting for mains")
    if test and test.on_test_load:
        return at(Stage.OFF, "measuring resistance")._replace(test_load=True)
    if test:
        return at(Stage.OFF, "battery test")._replace(voltage_v=floor_v(reading, spec))
    if charge.stage is None:
        return at(Stage.FLOAT, "waiting for a reading", share=1.0)
    if effect is Effect.FLOAT_ONLY and charge.stage not in (Stage.TRICKLE, Stage.FLOAT):
        return at(Stage.FLOAT, "an alarm holds the charger at float")
    demand = at(charge.stage, charge.reason, share=1.0)
    return _pulsed(demand, charge, spec) if charge.stage is Stage.BULK else demand


def _pulsed(demand: Demand, charge: Charge, spec: CabinetSpec) -> Demand:
    """Charge, then in reflex mode a brief discharge, then rest. The stage stays bulk throughout."""
    mode, pulse = spec.settings.charge_mode, spec.settings.pulse
    if mode not in (ChargeMode.PULSE, ChargeMode.REFLEX):
        return demand
    discharge_s = pulse.discharge_s if mode is ChargeMode.REFLEX else 0.0
    period_s = pulse.charge_s + discharge_s + pulse.rest_s
    duty = pulse.charge_s / period_s
    share = demand.share * duty
    phase_s = (charge.elapsed_s / share) % period_s
    if phase_s < pulse.charge_s:
        return demand._replace(share=share)
    return demand._replace(
        current_a=0.0, test_load=phase_s < pulse.charge_s + discharge_s, share=share
    )


def check_following(demand: Demand, reading: Reading, spec: CabinetSpec) -> Finding | None:
    """A working charger is at its voltage limit or its current limit, and above neither."""
    voltage_v, current_a = reading.voltage_v, reading.current_a
    if voltage_v is None or current_a is None:
        return None
    noise_a = deadband_a(spec) * len(reading.strings)
    allowed_v = demand.voltage_v * _VOLTAGE_TOLERANCE
    allowed_v += max(string.quality.voltage_v.step for string in reading.strings) / 2
    too_much = current_a > demand.current_a * (1 + _CURRENT_TOLERANCE) + noise_a
    too_high = voltage_v > demand.voltage_v + allowed_v and current_a >= 0
    too_little = (
        voltage_v < demand.voltage_v - allowed_v
        and current_a < demand.current_a * (1 - _CURRENT_TOLERANCE) - noise_a
    )
    # A setpoint that should give no charge is below the battery's own voltage. That is normal.
    resting = demand.stage in (Stage.OFF, Stage.TRICKLE) or not demand.current_a
    if not (too_much or (too_high and not resting) or (too_little and demand.current_a)):
        return None
    return Finding(
        "charger_not_following",
        f"The charger is set to {demand.voltage_v:.2f} V and {demand.current_a:.2f} A, "
        f"but the battery shows {voltage_v:.2f} V and {current_a:.2f} A",
    )
