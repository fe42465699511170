"""`init` and `check --live` for a UPS, a monitor and a shunt."""

import re
from types import SimpleNamespace

import pytest
import tomlkit

from jarwatch.commission.ups_probe import FoundUps
from jarwatch_schemas.site.loader import load_site
from jarwatch_simulator.plant import Plant
from tests.support.command_line import run
from tests.support.dummy_ups import ON_FLOAT, PASSWORD, dummy_ups
from tests.support.frames import make_spec
from tests.support.monitors import ModbusMonitor, robotina_registers, ve_block, ve_direct_cable
from tests.support.servers import free_port


@pytest.fixture(scope="module")
def ups():
    with dummy_ups() as ups:
        yield ups


@pytest.fixture
def path(tmp_path):
    return tmp_path / "site.toml"


def settings(path):
    return load_site(path).cabinet("ups1").settings


def check_live(path, broker, **upsd):
    site = tomlkit.parse(path.read_text("utf-8"))
    site["mqtt"]["port"] = broker.port
    site["cabinets"]["ups1"].get("upsd", {}).update(upsd)
    path.write_text(tomlkit.dumps(site), "utf-8")
    result = run("check", path, "--live")
    result.text = re.sub(" +", " ", result.text)
    return result


def test_init_fills_in_a_cabinet_from_the_ups_and_check_shows_its_readings(ups, path, broker):
    assert run("init", path, "--upsd", f"127.0.0.1:{ups.port}", "--capacity-ah", 9).status == 0
    cabinet = settings(path)
    assert (cabinet.strings, cabinet.hardware) == ({"a": 4}, None)
    assert (cabinet.upsd.ups, cabinet.upsd.read, cabinet.upsd.rated_w) == ("ups1", True, 900)
    assert cabinet.load_w == round(9 * float(ON_FLOAT["ups.load"]) / 0.85 + 18)
    assert load_site(path).http
    result = check_live(path, broker)
    assert result.status == 0
    for line in (
        "mains yes 0 s",
        "a voltage 54.4 V 0 s in steps of 0.1 V",
        "a current 0 A 0 s est",
    ):
        assert line in result.text
    assert "a weak jar cannot be seen" in result.text


@pytest.mark.parametrize(
    ("password", "upsd", "problem"),
    [
        (PASSWORD, {}, None),
        ("wrong", {}, "the password is wrong"),
        (PASSWORD, {"battery_test": True}, "cannot start a battery test"),
        (PASSWORD, {"ups": "other"}, "cannot be read: the server has no UPS of that name"),
    ],
)
def test_check_tries_the_login_and_acts_on_nothing(ups, path, broker, password, upsd, problem):
    run("init", path, "--upsd", f"127.0.0.1:{ups.port}", "--capacity-ah", 9)
    (path.parent / "password").write_text(password)
    result = check_live(path, broker, username="jarwatch", password={"file": "password"}, **upsd)
    assert result.status == (1 if problem else 0)
    assert (problem or "Reached the UPS") in result.text
    assert "FSD" not in ups.status()


def test_init_asks_what_the_site_has(ups, path):
    answers = ["9", "1 2", f"127.0.0.1:{ups.port}", "robotina", "/dev/ttyUSB0", "", "2", "17"]
    result = run("init", path, "--ask", typed="\n".join(answers) + "\n")
    assert result.text.startswith("What do you have?")
    assert "give numbers from 1 to 5" in result.text
    cabinet = settings(path)
    assert (cabinet.strings, cabinet.hardware) == ({"a": 4, "b": 4}, None)
    assert (cabinet.upsd.read, cabinet.monitor.device) == (True, "/dev/ttyUSB0")
    assert load_site(path).cabinet("ups1").profile.capacity_ah == 17


def test_init_ignores_a_voltage_that_does_not_fit_the_jars(ups, path):
    result = run("init", path, "--upsd", f"127.0.0.1:{ups.port}", "--capacity-ah", 9, "--jars", 2)
    assert "reports 54.4 V, which is wrong for a string of 24 V" in result.text
    assert settings(path).upsd.ignore == ["battery.voltage"]


@pytest.mark.parametrize(
    ("voltage", "nominal", "jars"),
    [
        ("27.3", "024", 2),
        ("2.25", "96", 8),
        ("0", "12", 1),
        ("54.4", None, 4),
        ("135", "12", None),
        ("16.0", "24", None),
        ("54.8", "24", None),
        ("2.25", None, None),
        ("2.25", "2", None),
        ("20", None, None),
    ],
)
def test_the_jars_are_taken_from_the_ups_only_where_it_is_clear(voltage, nominal, jars):
    variables = {"battery.voltage": voltage, "battery.voltage.nominal": nominal or ""}
    assert FoundUps("ups", "host", 1, ON_FLOAT | variables).jars(6) == jars


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("--upsd 127.0.0.1:{port}", 2, "give --capacity-ah"),
        ("--upsd other@127.0.0.1:{port} --capacity-ah 9", 2, "this server's UPSs: ups1"),
        ("--upsd 127.0.0.1:{closed} --capacity-ah 9", 1, "it does not answer"),
        ("--upsd a..b --capacity-ah 9", 2, "this is no address"),
        ("--rated-w 900", 2, "needs --upsd"),
        ("--monitor 127.0.0.1", 2, "put the map first"),
        ("--monitor robotnia@127.0.0.1", 2, "robotina"),
        ("--monitor bacs@127.0.0.1:{closed}", 2, "give --jars"),
        ("--ve-direct unplugged", 2, "give --jars"),
        ("--battery lifepo4", 2, "only lead-acid"),
    ],
)
def test_init_refuses_and_writes_nothing(ups, path, options, status, message):
    result = run("init", path, *options.format(port=ups.port, closed=free_port()).split())
    assert (result.status, path.exists()) == (status, False)
    assert message in result.text


def test_init_refuses_a_ups_with_a_lithium_battery(path):
    with dummy_ups(ON_FLOAT | {"battery.type": "LiIon"}) as ups:
        result = run("init", path, "--upsd", f"127.0.0.1:{ups.port}", "--capacity-ah", 9)
    assert (result.status, path.exists()) == (2, False)
    assert "only lead-acid" in result.text


def test_wiring_is_suggested_beside_other_equipment_only_on_request(path):
    assert run("init", path, "--monitor", "bacs@127.0.0.1:1161", "--jars", 4).status == 0
    assert (settings(path).hardware, settings(path).monitor.port) == (None, 1161)
    assert "untried on a device" in run("check", path).text
    shunt = "--ve-direct", "/dev/ttyUSB0", "--jars", 4
    assert run("init", path, "--force", *shunt, "--hardware").status == 0
    assert settings(path).hardware.strings


def test_beside_other_equipment_the_relays_come_alone(path):
    run("init", path, "--ve-direct", "unplugged", "--jars", 4, "--relays")
    assert (settings(path).has_contactor, settings(path).hardware.chips) == (True, {})
    result = run("check", path, "--emulate")
    assert result.status == 0, result.text
    assert "charge mode observe; drives shutdown, disconnect; reads a Victron" in result.text


def test_check_says_what_a_dead_edge_does_to_a_drs(path):
    run("init", path, "--ve-direct", "unplugged", "--jars", 4)
    charger = '[cabinets.ups1.charger]\nprotocol = "modbus_rtu"\ndevice = "x"\nmodel = "DRS-480-48"'
    path.write_text(path.read_text("utf-8") + charger, "utf-8")
    assert "note:" not in run("check", path).text
    path.write_text(path.read_text("utf-8").replace('"observe"', '"four_state"'), "utf-8")
    notes = run("check", path).text
    assert "no heartbeat pin" in notes
    assert "for up to 45 days" in notes


def test_check_shows_a_monitor_s_jars_and_finds_one_that_is_away(path, broker):
    with ModbusMonitor(
        robotina_registers(Plant(make_spec().profile, {"a": 4}, load_w=0).terminals)
    ) as monitor:
        run(
            "init", path, "--monitor", f"robotina@127.0.0.1:{monitor.settings['port']}", "--jars", 4
        )
        result = check_live(path, broker)
    assert result.status == 0, result.text
    assert re.search(r"a\.jar4 voltage 1\d\.\d+ V \d+ s in steps of", result.text)
    result = check_live(path, broker)
    assert result.status == 1
    assert "PROBLEM: The monitor at" in result.text


def test_check_waits_for_a_shunt_s_first_block(path, broker, monkeypatch):
    cable = path.parent / "tty"
    run("init", path, "--ve-direct", cable, "--jars", 2)
    with ve_direct_cable(cable) as send:
        waiting = SimpleNamespace(sleep=lambda _: send(ve_block(V=27200, I=150)))
        monkeypatch.setattr("jarwatch.commission.source_check.time", waiting)
        result = check_live(path, broker)
    assert result.status == 0, result.text
    assert "a voltage 27.2 V" in result.text
