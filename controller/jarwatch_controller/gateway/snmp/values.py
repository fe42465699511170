"""SNMP's values as plain Python: an `int` is an INTEGER, a `str` text, and a tuple an OID."""

Oid = tuple[int, ...]
Value = int | str | Oid
Variables = dict[Oid, Value]

MAX_INTEGER = 2**31 - 1


class Gauge(int):
    pass


class Ticks(int):
    """Hundredths of a second."""

    @classmethod
    def of(cls, seconds: float) -> "Ticks":
        return cls(int(seconds * 100) % 2**32)


def known(variables: dict[Oid, Value | None]) -> Variables:
    """SNMP has no null. A value that is unknown is left out, and reads as "no such instance"."""
    return {oid: value for oid, value in variables.items() if value is not None}
