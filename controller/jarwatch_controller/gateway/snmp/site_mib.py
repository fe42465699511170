"""Every point, under the site's own enterprise number.

jarwatch has no enterprise number. Below the root that the site gives:

    1.c.0        the cabinet's points and alarms
    2.1.c.s      the table of strings; s is the position in the site file, from 1
    3.1.c.s.j    the table of jars
    4.n          the name of alarm number n, for upsAlarmDescr

`c` is the point's offset plus `FIRST_POINT`. The numbers below that are for indexes and text.
"""

from jarwatch_controller.gateway.alarm_numbers import ALARM_NUMBERS
from jarwatch_controller.gateway.points import Placed, points_of
from jarwatch_controller.gateway.snapshot import Snapshot
from jarwatch_controller.gateway.snmp.values import MAX_INTEGER, Oid, Value, Variables, known
from jarwatch_schemas.site.gateway import SnmpSettings
from jarwatch_schemas.site.model import CabinetSpec

FIRST_POINT = 10
_ENTERPRISES = (1, 3, 6, 1, 4, 1)
CABINET, STRINGS, JARS, ALARM_NAMES = 1, 2, 3, 4
ALARM_TEXT, STRING_NAME = 1, 2


def root_of(settings: SnmpSettings) -> Oid | None:
    return (*_ENTERPRISES, settings.enterprise, settings.subtree) if settings.enterprise else None


def dotted(oid: Oid) -> str:
    return ".".join(map(str, oid))


def oid_of(root: Oid, placed: Placed) -> Oid:
    column, (string, position, jar) = FIRST_POINT + placed.point.offset, placed.place
    if jar:
        return (*root, JARS, 1, column, position + 1, jar)
    return (*root, STRINGS, 1, column, position + 1) if string else (*root, CABINET, column, 0)


def alarm_name(root: Oid, code: str) -> Oid | None:
    return (*root, ALARM_NAMES, ALARM_NUMBERS[code]) if code in ALARM_NUMBERS else None


def alarm_text(root: Oid, snapshot: Snapshot) -> Variables:
    messages = [] if snapshot.is_live else [f"No live data: {snapshot.status}"]
    messages += [alarm.message for alarm in snapshot.state.alarms]
    return {(*root, CABINET, ALARM_TEXT, 0): "; ".join(messages)}


def variables(root: Oid, spec: CabinetSpec, snapshot: Snapshot) -> Variables:
    found: dict[Oid, Value | None] = {
        oid_of(root, placed): placed.point.integer(snapshot, placed.place, MAX_INTEGER)
        for placed in points_of(spec)
    }
    for index, name in enumerate(spec.settings.strings, 1):
        found[*root, STRINGS, 1, STRING_NAME, index] = name
    return known(found) | alarm_text(root, snapshot)
