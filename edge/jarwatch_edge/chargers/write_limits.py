"""Limit the writes to a charger. Many units save each one to an EEPROM, which wears out."""

from math import ceil, floor, inf

from jarwatch_runtime.rate_limit import TokenBucket

BURST = 10


def next_value(held: float, wanted: float, *, least: float, deadband: float, step: float) -> float:
    """What a setting should become: `held` itself while it is at or just under `wanted`.

    The whole deadband is below the demand, so it never delays a decrease. Temperature compensation
    lowers the demand in many small steps on a warming day. So after a small decrease, the setting
    goes 75% of a deadband below the demand, and the next steps need no write.
    """
    lowest = ceil(least / step - 1e-6) * step

    def on_grid(value: float) -> float:
        return max(lowest, floor(value / step + 1e-6) * step)

    best, slack = on_grid(wanted), step / 2
    if max(lowest, min(best, wanted - deadband)) - slack <= held <= best + slack:
        return held
    return on_grid(wanted - 0.75 * deadband) if best < held < wanted + deadband else best


def write_allowance(interval_s: float) -> TokenBucket:
    """The limit on writes that are not urgent: `BURST` for one charge, then one an interval."""
    return TokenBucket(1 / interval_s, BURST) if interval_s else TokenBucket(1, inf)
