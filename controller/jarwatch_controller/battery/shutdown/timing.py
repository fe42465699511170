"""When the end of a discharge is near enough for the alarm, and for telling hosts."""

from jarwatch_controller.battery.monitor import Observation
from jarwatch_controller.battery.shutdown.sequence import Sequence
from jarwatch_protection.timers import held_for
from jarwatch_schemas.messages import Supply
from jarwatch_schemas.site.model import CabinetSpec

_LOW_V_PER_CELL = 0.04
_EARLY_WARNING_S = 60.0
_SLOWEST_FRAME_S = 60.0


def follow_ending(before_s: float | None, seen: Observation, spec: CabinetSpec) -> float | None:
    """For how long the battery has had no more than the hosts' lead left; None while it has."""
    dt_s, settings = seen.reading.dt_s, spec.settings
    frame_s = min(dt_s, _SLOWEST_FRAME_S)
    # The gauge's bound rests on several readings, so it need not wait for another slow one.
    proven = dt_s > settings.confirm_s and seen.estimate.runtime_low_s is not None
    delay_s = frame_s if proven else 2 * frame_s + settings.confirm_s
    ending = settings.shutdown_lead_s and _runs_out_within(seen, settings.shutdown_lead_s + delay_s)
    return (before_s or 0.0) + dt_s if ending and proven else held_for(before_s, ending, dt_s)


def is_low(sequence: Sequence, seen: Observation, spec: CabinetSpec) -> bool:
    """Whether to raise the alarm that comes before a shutdown."""
    if not sequence.on_battery:
        return False
    weakest = seen.watch.weakest
    return (
        (sequence.supply is not Supply.ON and not sequence.commanded)
        or (weakest is not None and weakest.margin_v_per_cell < _LOW_V_PER_CELL)
        or _runs_out_within(seen, 1.5 * spec.settings.shutdown_lead_s + _EARLY_WARNING_S)
    )


def _runs_out_within(seen: Observation, time_s: float) -> bool:
    """By the gauge's cautious bound, or by the watch's trend until there is one."""
    if seen.watch.weakest is None:
        return False
    reading, low_s, load_w = seen.reading, seen.estimate.runtime_low_s, seen.estimate.load_w
    if low_s is None:
        low_s = seen.watch.seconds_left
    elif load_w and reading.discharging and reading.current_a and reading.voltage_v:
        # The gauge takes some seconds to believe a new load. One that was shed counts at once.
        low_s *= max(load_w / -(reading.current_a * reading.voltage_v), 1.0)
    return low_s is not None and low_s <= time_s
