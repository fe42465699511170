"""When a UPS cabinet is so steady that a frame needs only part of the work.

THEORY OF OPERATION

Most frames tell nothing new. So the work is in two parts:

    every frame     protection, health, the charge stages, the alarms, the shutdown stages, history,
                    and the renewal of the setpoint
    the rest        the gauge, the discharge record, the shutdown machine, scheduled tests, and the
                    choice of the setpoint

In a steady cabinet the rest is done every `STEADY_EVERY_S`. The gauge and the record then get the
frames since the last time as one reading with their mean current, so no charge is lost. A cabinet
is steady once all of this has held for `SETTLE_S`:

    - Frames are live and close together, and each has new readings and every string's current.
    - No order, command, test or stop of servers is under way, and no charge limit or pulse.
    - On battery, every jar is well above its cutoff, and the runtime and the charge are well above
      every limit that signals servers. On mains, the record of the last discharge is closed.
    - The power source, the faults and the UPS's flags are as in the last frame with all the work.
      The currents, and the lowest and highest jar, are close to what they were then.

The first frame that breaks this gets all the work at once. All times are battery time, so a
cabinet does the same at any speed and on any machine.
"""

import math
from enum import Enum, auto

from jarwatch_controller.battery.monitor import Monitor, Observation
from jarwatch_controller.battery.shutdown import Sequence
from jarwatch_controller.cabinet.ups.control_state import ControlState
from jarwatch_protection.reading import Reading
from jarwatch_schemas.alarms import Effect
from jarwatch_schemas.messages import Frame, Stage, Supply
from jarwatch_schemas.site.model import CabinetSpec, ChargeMode

STEADY_EVERY_S = 5.0
SETTLE_S = 10.0
"""Longer than the gauge takes to accept a new load."""
_SLOWEST_FRAME_S = 2.0
_SAME_CURRENT_SHARE, _SAME_CURRENT_C = 0.05, 0.002
_SAME_V_PER_CELL = 0.01
_CLEAR_V_PER_CELL = 0.1
"""The least margin. `battery_low` comes at less than half of it."""
_CLEAR_WARNING_TIMES, _CLEAR_S = 3, 300.0
"""The low bound of the runtime must be over this many of the longest warning time, plus this."""
_CLEAR_PCT = 5.0
"""The charge must be this far above the highest that stops a shutdown stage."""
_AT_REST = (Sequence(), Sequence(on_battery=True))


class Work(Enum):
    """What a frame gets."""

    ALL = auto()
    """The cabinet is not steady."""
    DUE = auto()
    """It is steady, and the rest of the work is due."""
    PART = auto()
    """It is steady, and the rest waits."""


class Steadiness:
    """Owns the last frame that got all the work, and the time since anything changed."""

    def __init__(self, spec: CabinetSpec, control: ControlState, monitor: Monitor) -> None:
        users, profile = spec.shutdown_stages.values(), spec.profile
        warning_s = max([spec.settings.shutdown_lead_s, *(u.shutdown_lead_s or 0 for u in users)])
        self._least_runtime_s = _CLEAR_WARNING_TIMES * warning_s + _CLEAR_S
        self._least_pct = max((u.shutdown_at_pct or 0 for u in users), default=0) + _CLEAR_PCT
        self._same_a = _SAME_CURRENT_C * profile.capacity_ah
        self._same_v = _SAME_V_PER_CELL * profile.cells
        self._pulses = spec.settings.charge_mode in (ChargeMode.PULSE, ChargeMode.REFLEX)
        self._control, self._monitor = control, monitor
        self._basis: Reading | None = None
        self._changed_s = -math.inf
        self._setpoint_basis: object = None
        self._work = Work.ALL

    def choose(self, checked: Observation, frame: Frame, *, plain: bool) -> Work:
        """`plain` is false for a frame that is late, is of a test, or has other settings."""
        reading, basis = checked.reading, self._basis
        if not (
            plain
            and basis
            and self._is_idle(frame, reading)
            and self._is_clear(checked)
            and self._is_like(reading, basis)
        ):
            self._changed_s, work = reading.time_s, Work.ALL
        elif reading.time_s - self._changed_s < SETTLE_S:
            work = Work.ALL
        else:
            # Half a frame's allowance keeps jitter from adding a whole frame to the wait.
            waited_s = reading.time_s - basis.time_s + reading.dt_s / 2
            work = Work.DUE if waited_s >= STEADY_EVERY_S else Work.PART
        if work is not Work.PART:
            self._basis = reading
        self._work = work
        return work

    def keeps_setpoint(self, effect: Effect) -> bool:
        """False if this frame's alarms or charge stage call for another. Ask after each frame."""
        charge, before = self._control.charge, self._setpoint_basis
        self._setpoint_basis = (effect, charge.stage, charge.ceiling_v, charge.shorted)
        return self._work is Work.PART and self._setpoint_basis == before

    def disturb(self) -> None:
        """Something has happened that no frame shows, such as a command."""
        self._basis, self._work = None, Work.ALL
        self._monitor.count_pooled()

    def _is_idle(self, frame: Frame, reading: Reading) -> bool:
        control, outputs = self._control, frame.outputs
        if outputs and (outputs.supply is not Supply.ON or outputs.test_load):
            return False
        if control.trial or control.overrides.limit_for_s or control.overrides.inhibit_for_s:
            return False
        pulsing = self._pulses and control.charge.stage is Stage.BULK
        live = 0 < reading.dt_s <= _SLOWEST_FRAME_S
        return live and not pulsing and control.sequence == _AT_REST[reading.discharging]

    def _is_clear(self, checked: Observation) -> bool:
        reading, weakest, latest = checked.reading, checked.cutoff.weakest, self._monitor.latest
        if not (weakest and latest) or checked.cutoff.under:
            return False
        if not reading.discharging:
            return not (reading.on_battery or self._monitor.recorder.is_open)
        return (
            weakest.margin_v_per_cell > _CLEAR_V_PER_CELL
            and (latest.estimate.runtime_low_s or 0.0) > self._least_runtime_s
            and (latest.estimate.soc_pct or 0.0) > self._least_pct
        )

    def _is_like(self, reading: Reading, basis: Reading) -> bool:
        if _conditions(reading) != _conditions(basis):
            return False
        for now, then in zip(reading.strings, basis.strings, strict=True):
            if now.current_a is None or then.current_a is None or now.checks.timing:
                return False
            same_a = _SAME_CURRENT_SHARE * abs(then.current_a) + self._same_a
            if (
                abs(now.current_a - then.current_a) > same_a
                or abs((now.lowest_v or 0.0) - (then.lowest_v or 0.0)) > self._same_v
                or abs((now.highest_v or 0.0) - (then.highest_v or 0.0)) > self._same_v
            ):
                return False
        return True


def _conditions(reading: Reading) -> tuple[object, ...]:
    ups = reading.ups and (reading.ups.low_battery, reading.ups.testing)
    faults = [(fault.code, fault.string, fault.jar) for fault in reading.faults]
    return reading.boot_id, reading.mains, reading.on_battery, reading.discharging, ups, faults
