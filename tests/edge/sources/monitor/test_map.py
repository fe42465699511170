"""Maps and the settings of a monitor: each mistake is named, with what to do."""

from pathlib import Path

import pytest

from jarwatch_edge.sources.monitor import lay_out
from jarwatch_edge.sources.monitor.map import load_map, parse_map, shipped_maps
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import parse_site
from tests.support.sites import COMPLETE

MODBUS = 'protocol = "modbus"\n'
JARS = "jar_v = { address = 0, per_jar = 1, scale = 0.001 }\n"
SNMP = 'protocol = "snmp"\n'
TCP = 'map = "robotina"\nhost = "127.0.0.1"\n'
V2C = 'host = "127.0.0.1"\ncommunity = { env = "C" }\n'


def cabinet(text, folder=Path()):
    two_strings = COMPLETE.replace("{ a = 10 }", "{ a = 10, b = 10 }")
    return parse_site(two_strings + text, folder=folder).cabinet("ups1")


def test_every_shipped_map_says_that_it_is_untried():
    assert shipped_maps() == ["bacs", "powershield", "robotina"]
    assert not any(load_map(name).tested for name in shipped_maps())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "protocol: is required"),
        (MODBUS, "jar_v: is required"),
        ('protocol = "modbus_tcp"\n' + JARS, "did you mean modbus?"),
        (MODBUS + JARS.replace("0.001", "0,001"), "line 2:\n  jar_v"),
        (MODBUS + JARS.replace("address", "adress"), "jar_v.adress = 0: no such setting; did you"),
        (MODBUS + JARS.replace("per_jar = 1,", ""), "jar_v.per_jar = 0: must be at least 1"),
        (MODBUS + JARS.replace("}", ', type = "int32" }'), "per_jar = 1: must be at least 2"),
        (MODBUS + JARS.replace("0.001", "0"), "jar_v.scale = 0.0: must not be 0"),
        (MODBUS + JARS.replace("= 0,", "= 400001,"), "address = 400001: must be at most 65535"),
        (MODBUS + JARS.replace("1,", '2, type = "float32",'), "jar_v.step: is required with"),
        (MODBUS + JARS.replace("}", ', oid = "1.3.{jar}" }'), "jar_v.oid: is not used with modbus"),
        (MODBUS + JARS + "voltage_v = { address = 50, scale = 1 }", "voltage_v.measured: is req"),
        (MODBUS + JARS + "current_a = { address = 50, per_jar = 1, scale = 1 }", "not belong to a"),
        (MODBUS + JARS + "jar_c = { address = 9, per_jar = 1, scale = 1 }", "are both at holding"),
        (MODBUS + JARS, "jar_v of jar 1 of string a and jar_v of jar 1 of string b are both at"),
        (MODBUS + JARS.replace("= 0,", "= 65530,"), "jar 7 of string a would be at register 65536"),
        (MODBUS + "unit = 255\nunit_per_string = 1\n" + JARS, "would be at unit 256"),
        (
            SNMP + "unit = 1\njar_v = { oid = '1.3.{jar}', scale = 1 }",
            "unit: is not used with snmp",
        ),
        (SNMP + "jar_v = { oid = '1.3.6.1', scale = 1 }", "write {jar} where"),
        (SNMP + "jar_v = { oid = 'MIB::volts.{jar}', scale = 1 }", "write numbers and dots"),
        (SNMP + "jar_v = { oid = '1.3.{jar}', scale = 1 }", "are both at OID 1.3.1"),
    ],
)
def test_a_bad_map_is_refused_with_the_place_and_the_fix(text, message, tmp_path):
    (tmp_path / "mine.toml").write_text(text)
    login = V2C if text.startswith(SNMP) else 'host = "127.0.0.1"'
    spec = cabinet(f'[cabinets.ups1.monitor]\nmap = "mine.toml"\n{login}', tmp_path)
    with pytest.raises(SiteError, match=r"^cabinets\.ups1\.monitor\.map: ") as refusal:
        lay_out(spec)
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('map = "robotina"', "monitor.host: is required, or device"),
        (TCP.replace("robotina", "robotena"), "is shipped; did you mean robotina?"),
        (TCP.replace("robotina", "gone.toml"), "cannot read the map"),
        (TCP + 'device = "/dev/null"', "monitor.host: is not used with a device"),
        (TCP + "baud = 19200", "monitor.baud: is used only with a device"),
        ('map = "robotina"\n' + V2C, "monitor.community: is for SNMP, and the map is for Modbus"),
        (TCP.replace("robotina", "bacs"), "monitor.community: is required"),
        ('map = "bacs"\nunit = 3\n' + V2C, "monitor.unit: is for Modbus"),
        ('map = "bacs"\nusername = "u"\n' + V2C, "monitor.username: is for SNMP v3"),
        (TCP + 'username = "u"\nprivacy_password = { env = "P" }', "auth_password: is required"),
        (TCP + 'not_fitted = ["jar_v"]', "must be 'jar_c'"),
        (TCP + '[cabinets.ups1.ve_direct.c]\ndevice = "x"', 've_direct = "c": no such string'),
        (
            TCP + '[cabinets.ups1.ve_direct.a]\ndevice = "x"\naux = "midpoint"',
            "a midpoint measures two halves, and the string has 10 jars",
        ),
        (
            'map = "robotina"\ndevice = "x"\n[cabinets.ups1.ve_direct.a]\ndevice = "x"',
            've_direct.a.device = "x": is used by monitor too',
        ),
    ],
)
def test_bad_settings_are_refused_with_the_place_and_the_fix(table, message):
    with pytest.raises(SiteError) as refusal:
        lay_out(cabinet(f"[cabinets.ups1.monitor]\n{table}"))
    assert message in str(refusal.value)


def test_a_community_written_in_the_site_file_is_refused_and_not_shown():
    with pytest.raises(SiteError, match="keep secrets out") as refusal:
        cabinet(f'[cabinets.ups1.monitor]\n{TCP}community = "s3cr3t"')
    assert "s3cr3t" not in str(refusal.value)


def test_the_edge_alone_needs_the_map_and_may_change_how_it_reaches_the_monitor():
    with_monitor = cabinet(f"[cabinets.ups1.monitor]\n{TCP.replace('robotina', 'gone.toml')}")
    assert with_monitor.fingerprint() == cabinet("").fingerprint()


@pytest.mark.parametrize(
    ("place", "rows"),
    [("", [1, 11]), ("first_string = 3", [21, 31]), ("first_string = 2\nfirst_jar = 41", [41, 51])],
)
def test_jars_that_are_numbered_through_all_strings_are_found(place, rows):
    layout = lay_out(cabinet(f'[cabinets.ups1.monitor]\nmap = "bacs"\n{V2C}{place}'))
    firsts = [layout.oid(each) for each in layout.places if each[::2] == ("jar_v", 1)]
    assert firsts == [f"1.3.6.1.2.1.33.5.2.5.1.2.{row}" for row in rows]


def padded(size):
    return (MODBUS + JARS + "#\n" * size)[:size]


@pytest.mark.parametrize(
    ("largest", "too_large", "message"),
    [
        (padded(32 * 1024), padded(32 * 1024 + 1), "is larger than 32 kB"),
        (MODBUS + JARS + "#" * 1000, MODBUS + JARS + "#" * 1001, "line 3: it has over 1000 char"),
        (MODBUS + JARS, MODBUS + JARS + "a." * 5000 + "a = 1", "line 3: it has over 1000 char"),
    ],
    ids=["file", "line", "dotted key"],
)
def test_a_map_has_a_largest_size(largest, too_large, message):
    assert parse_map(largest) == parse_map(MODBUS + JARS)
    with pytest.raises(SiteError, match=message):
        parse_map(too_large)


@pytest.mark.parametrize("line", ["\x1b[2J", '"\\u001b[2J" = 1', 'tested = "\x9b2J"'])
def test_a_message_repeats_no_control_character(line):
    with pytest.raises(SiteError, match="2J") as refusal:
        parse_map(MODBUS + JARS + line)
    assert str(refusal.value).replace("\n", "").isprintable()
