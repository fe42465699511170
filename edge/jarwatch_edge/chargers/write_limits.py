"""When a setting is worth a write. Many units save each one to an EEPROM, which wears out."""

from math import ceil, floor, inf

from jarwatch_runtime.rate_limit import TokenBucket

BURST = 10


def next_value(held: float, wanted: float, *, least: float, deadband: float, step: float) -> float:
    """What a setting should become: `held` itself while it is at or just under `wanted`.

    The deadband lies wholly below the demand, so it never delays a move down. A demand that creeps
    down, as compensation does on a warming day, is passed by most of a deadband, to get ahead.
    """
    lowest = ceil(least / step - 1e-6) * step

    def on_grid(value: float) -> float:
        return max(lowest, floor(value / step + 1e-6) * step)

    best, slack = on_grid(wanted), step / 2
    if max(lowest, min(best, wanted - deadband)) - slack <= held <= best + slack:
        return held
    return on_grid(wanted - 0.75 * deadband) if best < held < wanted + deadband else best


def write_allowance(interval_s: float) -> TokenBucket:
    """Writes that can wait: a burst for the stages of one charge, then one in each interval."""
    return TokenBucket(1 / interval_s, BURST) if interval_s else TokenBucket(1, inf)
