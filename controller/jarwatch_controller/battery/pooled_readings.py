"""Turn several readings under one steady load into one, with no charge lost."""

from jarwatch_protection.reading import Reading


class PooledReadings:
    """Owns the latest of some readings, and each string's charge over all of them."""

    def __init__(self) -> None:
        self._latest: Reading | None = None
        self._span_s = 0.0
        self._charges_as: dict[str, float] = {}

    def add(self, reading: Reading) -> None:
        """Every string must have a current, and some time must have passed."""
        self._latest, charges_as = reading, self._charges_as
        self._span_s += reading.dt_s
        for string in reading.strings:
            charge_as = (string.current_a or 0.0) * reading.dt_s
            charges_as[string.id] = charges_as.get(string.id, 0.0) + charge_as

    def take(self) -> Reading | None:
        """The latest reading, with the time and the mean currents of all since the last call."""
        if (latest := self._latest) is None:
            return None
        span_s, charges_as = self._span_s, self._charges_as
        self._latest, self._span_s, self._charges_as = None, 0.0, {}
        strings = [each._replace(current_a=charges_as[each.id] / span_s) for each in latest.strings]
        current_a = sum(charges_as.values()) / span_s
        return latest._replace(dt_s=span_s, strings=strings, current_a=current_a)
