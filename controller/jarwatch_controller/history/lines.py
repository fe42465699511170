"""InfluxDB's line protocol. Times are in nanoseconds, and every line ends with a newline."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from operator import itemgetter

from jarwatch_controller.history.layout import CABINET_FIELDS, STRING_FIELDS, Layout

Value = str | float | bool | None

_CONTROLS = dict.fromkeys([*range(32), 127], " ")
_TEXT = str.maketrans({**_CONTROLS, '"': '\\"', "\\": "\\\\"})
# A tag has no way to hold a backslash before its end or before a separator.
_TAG = str.maketrans({**dict.fromkeys([*_CONTROLS, " "], "\\ "), ",": "\\,", "=": "\\=", "\\": "/"})
_RIPPLE = "ripple_"
_TIME = b"\0"


def series(measurement: str, **tags: object) -> str:
    return measurement + "".join(f",{k}={str(v).translate(_TAG)}" for k, v in sorted(tags.items()))


def line(name: str, fields: Mapping[str, Value], time_ns: int) -> str:
    """One point of the series `name`, without the fields that are unknown.

    Every number is written as a float, so no field can ever change its type.
    """
    known = []
    for key, value in fields.items():
        if isinstance(value, str):
            known.append(f'{key}="{value.translate(_TEXT)}"')
        elif value is not None and math.isfinite(value):
            known.append(f"{key}={float(value)!r}")
    return f"{name} {','.join(known)} {time_ns}\n" if known else ""


def reading_lines(site: str, layout: Layout, time_ms: int, packed: bytes) -> bytes:
    """All the points of one reading. One format call makes them, which is what keeps this cheap."""
    values = layout.unpack(packed)
    template, pick = _template(site, layout, bytes(map(math.isfinite, values)))
    return (template % pick(values)).replace(_TIME, b"%d000000" % time_ms)


@lru_cache(maxsize=2048)
def _template(
    site: str, layout: Layout, known: bytes
) -> tuple[bytes, Callable[[Sequence[float]], object]]:
    text, places = b"", list[int]()
    for name, all_fields in _points(site, layout):
        if fields := {key: place for key, place in all_fields if known[place]}:
            # Seven digits are all that a 32-bit float holds.
            formats = ",".join(f"{key}=%.7g" for key in fields)
            text += f"{name.replace('%', '%%')} {formats} ".encode() + _TIME + b"\n"
            places += fields.values()
    return text, itemgetter(*places) if places else lambda values: ()


def _points(site: str, layout: Layout) -> Iterator[tuple[str, list[tuple[str, int]]]]:
    tags = {"site": site, "cabinet": layout.cabinet}
    yield series("cabinet", **tags), [(key, place) for place, key in enumerate(CABINET_FIELDS)]
    for string in layout.places:
        own = [(key, place) for place, key in enumerate(STRING_FIELDS, string.fields)]
        ripple = [(key.removeprefix(_RIPPLE), at) for key, at in own if key.startswith(_RIPPLE)]
        yield series("string", **tags, string=string.id), own[: -len(ripple)]
        yield series("ripple", **tags, string=string.id), ripple
        for index in range(string.jars):
            fields = [("voltage_v", string.jar_v + index), ("temperature_c", string.jar_c + index)]
            yield series("jar", **tags, string=string.id, jar=index + 1), fields
