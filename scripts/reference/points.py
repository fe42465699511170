"""The reference of the gateway's points, from the table that the gateway serves."""

from collections.abc import Callable, Iterable

from jarwatch_controller.gateway import points
from jarwatch_controller.gateway.alarm_numbers import ALARM_NUMBERS
from jarwatch_controller.gateway.point_list import numbered_states
from jarwatch_controller.gateway.points import Analog, MultiState, Point
from jarwatch_controller.gateway.snmp.site_mib import FIRST_POINT
from jarwatch_controller.gateway.snmp.ups_mib import SHOWN_AS
from scripts.reference.markdown import document, table

_INTRODUCTION = f"""\
```sh
jarwatch gateway site.toml --points
```

That prints these points for each cabinet of a site, with every address worked out. This is map
version {points.MAP_VERSION}. [The gateway](../topics/gateway.md) explains each protocol.

| Column | Meaning |
|---|---|
| Address | The Modbus register, counted from 0. Add {points.ADDRESSES:,} × the cabinet's `number` \
for the BACnet instance. |
| SNMP | The OID below the site's own branch |
| Value | A unit is an analog input, and gives the step of the integer on Modbus and SNMP. \
*0 or 1* is a binary input. Numbered states are a multi-state input. |
| COV | The change that BACnet reports to a subscriber |

*s* is a string's position in the site file, from 1. *j* is a jar's number in its string. *n* counts
the jars from 1 through all strings: with 10 jars in each, jar 3 of the second string has *n* = 13.

While a cabinet's data is not live, every point is unknown, except those marked *Always known* and
the alarms that were raised."""


def page() -> str:
    first_string, stride = points.FIRST_STRING, points.STRING_STRIDE
    return document(
        "Gateway points",
        _INTRODUCTION,
        "## The cabinet",
        _table(points.CABINET_POINTS, "{}", str, "1.{}.0"),
        "## Each string",
        _table(
            points.STRING_POINTS,
            "<string>.{}",
            lambda offset: f"{first_string + offset} + {stride} (*s* − 1)",
            "2.1.{}.*s*",
        ),
        "## Each jar",
        _table(
            points.JAR_POINTS,
            "<string>.jar<j>.{}",
            lambda offset: f"{points.JAR_STRIDE * (offset + 1)} + *n*",
            "3.1.{}.*s*.*j*",
        ),
        "## Alarms",
        "Each [alarm](alarms.md) is a point that reads 1 while the cabinet has it. The last column "
        "is its name in the alarm table of RFC 1628. A warning or critical alarm without one shows "
        "there as `upsAlarmGeneralFault`, or under the site's own branch if it has one.",
        table(
            ("Point", "Address", "SNMP", "RFC 1628"),
            map(_alarm_row, ALARM_NUMBERS, points.ALARM_POINTS),
        ),
    )


def _table(listed: Iterable[Point], name: str, address: Callable[[int], str], oid: str) -> str:
    rows = (
        (
            f"`{name.format(point.name)}`",
            address(point.offset),
            oid.format(FIRST_POINT + point.offset),
            *_value(point),
            point.description + " *Always known.*" * point.always,
        )
        for point in listed
    )
    return table(("Point", "Address", "SNMP", "Value", "COV", "Description"), rows)


def _value(point: Point) -> tuple[str, str]:
    match point.kind:
        case Analog(unit, scale, increment):
            return f"{scale:g} {unit}" if unit else "integer", f"{increment:g} {unit}"
        case MultiState() as kind:
            return numbered_states(kind), "any"
    return "0 or 1", "any"


def _alarm_row(code: str, point: Point) -> tuple[str, ...]:
    shown = f"`upsAlarm{SHOWN_AS[code]}`" if code in SHOWN_AS else ""
    return f"`{point.name}`", str(point.offset), f"1.{FIRST_POINT + point.offset}.0", shown
