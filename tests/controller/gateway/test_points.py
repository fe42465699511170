"""The table of points: addresses that do not collide and do not move."""

import hashlib
from collections import Counter

import pytest

from jarwatch_controller.gateway import points
from jarwatch_controller.gateway.alarm_numbers import ALARM_NUMBERS
from jarwatch_schemas.alarms import ALARMS
from jarwatch_schemas.messages import MAX_STRINGS, Power, Severity, Stage, Status, Supply
from jarwatch_schemas.site.errors import SiteError
from tests.support.gateway import ENTERPRISE, make_site, point_list

ALL_PROTOCOLS = {
    "snmp": {"community": {"env": "UNUSED"}, "enterprise": ENTERPRISE},
    "bacnet": {"jars": True},
}


def rows_of(cabinets):
    return point_list(make_site(cabinets, gateway=ALL_PROTOCOLS))


def test_every_alarm_has_a_number():
    assert ALARMS.keys() - ALARM_NUMBERS.keys() == set(), "append it in alarm_numbers.py"
    assert list(ALARM_NUMBERS.values()) == list(range(1, len(ALARM_NUMBERS) + 1))
    assert points.FIRST_ALARM + len(ALARM_NUMBERS) < points.FIRST_STRING


def test_the_points_of_map_version_1_are_where_they_were():
    """Each count is the size of a table in that version. Later points go after those."""
    tables = [(points.CABINET_POINTS, 29), (points.ALARM_POINTS, 61)]
    tables += [(points.STRING_POINTS, 8), (points.JAR_POINTS, 7)]
    fixed = [
        (
            p.offset,
            p.name,
            type(p.kind).__name__,
            p.kind.scale,
            *map(str, getattr(p.kind, "states", ())),
        )
        for table, count in tables
        for p in table[:count]
    ]
    digest = hashlib.sha256(repr(fixed).encode()).hexdigest()[:16]
    assert (points.MAP_VERSION, digest) == (1, "dc3f2a759c9a7a8a")


def test_a_jar_has_the_addresses_that_the_manual_gives():
    row = rows_of(None)["ups1", "b.jar3.voltage_v"]
    columns = ("modbus_unit", "modbus_register", "scale", "bacnet_instance", "snmp_oid")
    oid = f"1.3.6.1.4.1.{ENTERPRISE}.1.3.1.10.2.3"
    assert [row[column] for column in columns] == ["7", "1007", "0.001", "71007", oid]


def test_no_address_moves_when_cabinets_and_strings_are_added():
    before = rows_of({"ups1": {"number": 7}})
    after = rows_of({"aaa": {"number": 2}, "ups1": {"number": 7, "strings": {"a": 4, "0": 4}}})
    assert before.items() < after.items()


def test_no_two_points_share_an_address_in_the_largest_cabinets():
    strings = {f"s{n}": points.MAX_JARS // MAX_STRINGS for n in range(MAX_STRINGS)}
    cabinets = {"x": {"number": 246, "strings": strings}, "y": {"number": 247}}
    rows = rows_of(cabinets).values()
    for columns in (
        ["modbus_unit", "modbus_register"],
        ["bacnet_instance"],
        ["cabinet", "snmp_oid"],
    ):
        assert max(Counter(tuple(row[c] for c in columns) for row in rows).values()) == 1
    assert max(int(row["modbus_register"]) for row in rows) < points.ADDRESSES
    assert max(int(row["bacnet_instance"]) for row in rows) < 2**22 - 1


def test_a_cabinet_with_too_many_jars_is_refused_only_with_a_number():
    strings = dict.fromkeys("abcd", 250)
    with pytest.raises(SiteError, match=r"cabinets.ups1.number: .* 999 jars"):
        rows_of({"ups1": {"number": 1, "strings": strings}})
    row = rows_of({"ups1": {"strings": strings}})["ups1", "d.jar250.voltage_v"]
    assert (row["modbus_register"], row["bacnet_instance"]) == ("", "")
    assert row["snmp_oid"].endswith(".4.250")


def test_jars_are_on_bacnet_only_if_asked_for():
    rows = point_list(make_site(gateway={"bacnet": {}}))
    assert rows["ups1", "a.current_a"]["bacnet_instance"] == "70501"
    assert rows["ups1", "a.jar1.voltage_v"]["bacnet_instance"] == ""


@pytest.mark.parametrize(
    ("name", "states"),
    [
        ("power", Power),
        ("supply", Supply),
        ("stage", Stage),
        ("status", Status),
        ("severity", Severity),
    ],
)
def test_every_state_that_the_controller_can_send_has_a_number(name, states):
    [point] = (point for point in points.CABINET_POINTS if point.name == name)
    assert set(states) <= set(point.kind.states)
