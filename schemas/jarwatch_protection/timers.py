"""How long a condition has held."""


def held_for(before_s: float | None, holds: object, dt_s: float) -> float | None:
    """None while it does not hold, and 0 at its first reading: one odd sample proves no time."""
    if not holds:
        return None
    return 0.0 if before_s is None else before_s + dt_s


def has_lasted(held_s: float | None, needed_s: float) -> bool:
    return held_s is not None and held_s >= needed_s
