"""A plain cutoff, for when the protection package raises. It shares no code with that package."""

from jarwatch_schemas.messages import Cause, Frame, StringFrame
from jarwatch_schemas.site.model import CabinetSpec

_BROKEN_WIRE_V_PER_CELL = 0.5
_LOAD_C = 0.02


class PlainCutoff:
    """Times a loaded jar under the profile's lowest cutoff, by both of its measurements.

    Where no jar is measured, it times the average jar. The time runs between measurements and not
    between frames, so one reading that a slow source repeats confirms nothing.
    """

    def __init__(self, spec: CabinetSpec) -> None:
        self._spec = spec
        self._since_s: dict[str, float] = {}

    def observe(self, frame: Frame) -> dict[str, Cause]:
        """Each string that has been under the cutoff for `confirm_s`, with the reason."""
        causes, since_s, settings = {}, {}, self._spec.settings
        for string in frame.strings:
            if string.id in settings.strings and (cause := self._low(string, frame.mains)):
                quality = string.quality.jar_v if cause.jar else string.quality.voltage_v
                measured_s = frame.uptime_s - quality.age_s
                since_s[string.id] = self._since_s.get(string.id, measured_s)
                if measured_s - since_s[string.id] >= settings.confirm_s:
                    causes[string.id] = cause
        self._since_s = since_s
        return causes

    def _low(self, string: StringFrame, mains: bool | None) -> Cause | None:
        profile, current_a = self._spec.profile_of(string.id), string.current_a
        loaded = mains is False if current_a is None else current_a < -_LOAD_C * profile.capacity_ah
        has_jars, jars_v = string.quality.jar_v.fitted, string.jar_v
        if not has_jars and string.voltage_v is not None:
            jars = self._spec.settings.strings[string.id]
            jars_v = [string.voltage_v / jars] * jars
        least_v = _BROKEN_WIRE_V_PER_CELL * profile.cells
        read = [(v, jar) for jar, v in enumerate(jars_v, 1) if v is not None and v > least_v]
        if not (loaded and read):
            return None
        (jar_v, jar), cutoff_v = min(read), profile.cutoff[-1][1] * profile.cells
        second_v = jar_v
        if string.voltage_v is not None and len(read) == len(jars_v):
            second_v += string.voltage_v - sum(v for v, _ in read)
        if max(jar_v, second_v) > cutoff_v:
            return None
        which = f"jar {jar}" if has_jars else "the average jar"
        reason = f"{which} of string {string.id} is at {jar_v:.2f} V (cutoff {cutoff_v:.2f} V)"
        return Cause(by="edge", reason=reason, string=string.id, jar=jar if has_jars else None)
