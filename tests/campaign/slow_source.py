"""Report a scan as a bought monitor or a UPS does: seldom, late and in steps."""

from dataclasses import dataclass

EXPIRES_AFTER_PERIODS = 3


@dataclass(frozen=True)
class Source:
    """A period of 0 is a prompt sensor, and None is no sensor."""

    kind: str
    jar_period_s: float | None
    string_period_s: float | None
    current_period_s: float
    jar_step_v: float = 0.0
    string_step_v: float = 0.0
    current_step_a: float = 0.0
    jars_in_turn: bool = False
    """The jars are read one after another, all through the period."""
    estimated: bool = False
    """The current is calculated from the load: it is 0 on mains."""
    phases: tuple = (0.0, 0.0, 0.0)
    """Of the jars, the string and the current, as shares of their periods."""

    @property
    def period_s(self):
        return max(self.jar_period_s or 0.0, self.string_period_s or 0.0, self.current_period_s)

    @property
    def voltage_period_s(self):
        return self.string_period_s if self.jar_period_s is None else self.jar_period_s


class SlowSource:
    def __init__(self, source):
        self._source = source
        self._held = {}
        """For each channel: its number of the period in which it was read, when, and the value."""

    def report(self, name, fresh, now_s, *, mains, hangs):
        """A string's fields in a frame. `fresh` is what prompt sensors would read."""
        source, jars = self._source, len(fresh["jar_v"])
        jar_phase, string_phase, current_phase = source.phases
        current_a = 0.0 if source.estimated and mains else fresh["current_a"]

        def read(channel, value, period_s, phase, step):
            return self._read((name, channel), value, now_s, hangs, (period_s, phase, step))

        jar_v = [
            read(
                jar,
                value,
                source.jar_period_s,
                jar_phase + source.jars_in_turn * jar / jars,
                source.jar_step_v,
            )
            for jar, value in enumerate(fresh["jar_v"])
        ]
        string = source.string_period_s, string_phase, source.string_step_v
        voltage_v = read("string", fresh["voltage_v"], *string)
        current = source.current_period_s, current_phase, source.current_step_a
        current_a = read("current", current_a, *current)
        quality = {
            "jar_v": _quality(jar_v, source.jar_period_s, source.jar_step_v),
            "voltage_v": _quality([voltage_v], source.string_period_s, source.string_step_v),
            "current_a": _quality([current_a], source.current_period_s, source.current_step_a)
            | {"estimated": source.estimated},
        }
        values = {"current_a": current_a[0], "voltage_v": voltage_v[0]}
        return fresh | values | {"jar_v": [value for value, _ in jar_v], "quality": quality}

    def _read(self, channel, value, now_s, hangs, how):
        """The value that the source gives now, and its age."""
        period_s, phase, step = how
        if period_s is None:
            return None, 0.0
        if not period_s:
            return value, 0.0
        number, held = (now_s / period_s - phase) // 1, self._held.get(channel)
        if held is None or (held[0] != number and not hangs):
            if step and value is not None and abs(value) < 1e5:
                value = round(value / step) * step
            held = self._held[channel] = number, now_s, value
        age_s = now_s - held[1]
        expired = age_s > EXPIRES_AFTER_PERIODS * period_s or held[2] is None
        return (None, 0.0) if expired else (held[2], age_s)


def _quality(readings, period_s, step):
    return {"fitted": period_s is not None, "step": step, "age_s": max(age for _, age in readings)}
