import errno
import shutil
import socket

import pytest
import tomlkit

from jarwatch.commission import channel_reader
from jarwatch_edge.hardware.bus import LinuxBus
from jarwatch_edge.ports import Relays
from jarwatch_schemas.site.loader import load_site
from jarwatch_simulator.chips.ads1015 import Ads1015
from jarwatch_simulator.chips.analog import steady
from jarwatch_simulator.chips.tmp117 import Tmp117
from jarwatch_simulator.emulated_hardware import EmulatedHardware
from tests.support.command_line import run
from tests.support.data import ROOT
from tests.support.influx import influxd
from tests.support.rigs import assert_true_or_null, distinct_terminals, wiring_for
from tests.support.servers import mosquitto, run_jarwatch
from tests.support.sources import scan_of

EXAMPLES = [
    ROOT / "examples" / f"{name}.toml"
    for name in ("48v-four-jars", "120v-ten-jars", "540v-forty-jars")
]
NO_HARDWARE = """
site = "hq"
[batteries.vrla24]
cells = 6
capacity_ah = 24
[cabinets.ups1]
battery = "vrla24"
strings = { a = 4 }
charge_mode = "four_state"
"""


def copy(example, folder):
    return shutil.copy(example, folder / "site.toml")


@pytest.fixture
def site(tmp_path):
    return copy(EXAMPLES[0], tmp_path)


@pytest.fixture
def emulated(site, monkeypatch):
    """The rig and the terminals that the commands will be given, for a test to spoil."""
    rig, terminals = channel_reader.emulate(load_site(site).cabinet("ups1"))
    for module in ("channel_reader", "bus_scan"):
        monkeypatch.setattr(f"jarwatch.commission.{module}.emulate", lambda spec: (rig, terminals))
    return rig, terminals


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_passes_check_and_scan_and_runs_on_the_emulated_bus(example):
    for command in ("check", "scan"):
        assert run(command, example, "--emulate").status == 0
    spec = load_site(example).cabinet("ups1")
    terminals = distinct_terminals(spec)
    terminals.strings["a"].current_a = -12.0  # a whole number of the Hall sensor's steps
    rig = EmulatedHardware(spec, terminals)
    board = rig.board()
    scan = scan_of(board)
    assert assert_true_or_null(scan, terminals) == 0
    assert rig.bus.now_s() <= 1.0
    board.relays.drive(Relays(shutdown=True, disconnect=True))
    assert terminals.disconnect is ("540v" not in example.name)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_calibration_brings_tenth_percent_resistors_within_0_15_percent(example, tmp_path):
    path = copy(example, tmp_path)

    def worst_error(scale):
        rig, terminals = channel_reader.emulate(load_site(path).cabinet("ups1"))
        string = terminals.strings["a"]
        string.jar_v = [scale * v * (1 + n % 3 / 100) for n, v in enumerate(string.jar_v)]
        read_v = scan_of(rig.board()).strings[0].jar_v
        return max(abs(read / true - 1) for read, true in zip(read_v, string.jar_v, strict=True))

    assert worst_error(1.0) > 0.0015
    true_v = channel_reader.emulate(load_site(path).cabinet("ups1"))[1].strings["a"].jar_v
    meter = [f"a.jar{n}={v:.3f}" for n, v in enumerate(true_v, 1)]
    assert run("calibrate", path, *reversed(meter), "--emulate").status == 0
    assert max(worst_error(scale) for scale in (0.75, 1.0, 1.05)) <= 0.0015


def test_a_new_user_goes_from_init_to_a_checked_file(tmp_path):
    assert "Next: jarwatch check site.toml" in run_jarwatch("init", cwd=tmp_path).stdout
    checked = run_jarwatch("check", "site.toml", "--emulate", cwd=tmp_path)
    assert (checked.returncode, checked.stderr) == (0, "")
    assert "drives no relay" in checked.stdout
    assert "a.jar4" in checked.stdout


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--jars 1 --capacity-ah 7.2 --relays", "1 × 1 jars of 12 V and 7.2 Ah"),
        ("--jars 24 --cells 1 --strings 2 --capacity-ah 1000", "2 × 24 jars of 2 V and 1000 Ah"),
        ("--jars 40 --battery csb-gp12400 --cabinet hall.b --relays", "shutdown, disconnect"),
        ("--no-hardware", "another device must publish its measurements"),
    ],
)
def test_init_writes_a_file_that_passes_check(tmp_path, options, expected):
    assert run("init", tmp_path / "s.toml", *options.split()).status == 0
    checked = run("check", tmp_path / "s.toml", "--emulate")
    assert checked.status == 0
    assert expected in checked.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--site", 'a"\nb'], "site = "),
        (["--cabinet", "two words"], "letters, digits"),
        (["--battery", "csb-gp1240"], "did you mean csb-gp12400"),
        (["--battery", "csb-gp12400", "--cells", "3"], "one or the other"),
        (["--cells", "0"], "--cells 0 is not allowed. It must be at least 1."),
        (["--capacity-ah", "0"], "--capacity-ah 0.0 is not allowed. It must be above 0."),
        (["--capacity-ah", "nan"], "--capacity-ah nan is not allowed"),
        (["--max-current-a", "nan"], "max-current-a"),
        (["--jars", "300", "--strings", "16"], "too large for one edge"),
    ],
)
def test_init_refuses_bad_options_and_writes_nothing(tmp_path, options, message):
    result = run("init", tmp_path / "s.toml", *options)
    assert (result.status, list(tmp_path.iterdir())) == (2, [])
    assert message in result.text


def test_init_replaces_a_file_only_when_forced(site):
    assert run("init", site).status == 2
    assert site.read_text() == EXAMPLES[0].read_text()
    assert run("init", site, "--force", "--site", "other").status == 0
    assert load_site(site).site == "other"


def test_a_file_without_hardware_passes_check_and_cannot_be_calibrated(site):
    site.write_text(NO_HARDWARE)
    assert run("check", site).status == 0
    assert "has no wiring" in run("calibrate", site, "a.jar1=13", "--emulate").text


@pytest.mark.parametrize(
    ("old", "new", "note"),
    [
        ('voltage = { input = "meter.bus" }', "", "nothing can confirm"),
        ('heartbeat = "relays.A2"', "", "no heartbeat pin"),
        ('"relays.A1"', '"gpio.5"', "a booting Pi pulls gpio.5 high"),
        ('probes = "probes"', "", "chip probes is listed, but nothing uses it"),
    ],
)
def test_check_questions_what_is_allowed_but_doubtful(site, old, new, note):
    assert note not in run("check", site).text
    site.write_text(site.read_text().replace(old, new))
    result = run("check", site)
    assert result.status == 0
    assert note in result.text


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ('cabinets = ["usp1"]', 'accounts.bms.cabinets = "usp1": no such cabinet; did you mean'),
        ("home_assistant = true", "needs a [home_assistant] table"),
    ],
)
def test_check_refuses_an_account_that_the_broker_could_not_be_given(site, line, complaint):
    site.write_text(f'{site.read_text()}\n[accounts.bms]\npassword = {{ env = "P" }}\n{line}\n')
    result = run("check", site)
    assert (result.status, complaint in result.text) == (2, True), result.text


def misplace_a_sense_wire(rig, terminals):
    inputs = rig.chips["taps"].inputs
    inputs["A1"] = steady(inputs["A1"].signal(0, 1) * 1.4)


def fit_a_counterfeit(rig, terminals):
    fake = Ads1015()
    fake.inputs = rig.chips["taps"].inputs
    rig.bus.nack(rig.chips["taps"])
    rig.bus.attach(0x48, fake)


@pytest.mark.parametrize(
    ("spoil", "problem"),
    [
        (lambda rig, t: rig.bus.nack(rig.chips["meter"]), "meter (ina228 at 0x40): it does not"),
        (misplace_a_sense_wire, "a.jar3 reads 2."),
        (lambda rig, t: setattr(t.strings["a"], "current_a", -4.0), "on a charging battery"),
        (lambda rig, t: setattr(t.strings["a"], "current_a", 400.0), "a.current is out of"),
        (lambda rig, t: t.strings["a"].jar_c.__setitem__(2, None), "The probe on jar 3"),
        (fit_a_counterfeit, "looks like an ads1015"),
    ],
)
def test_reading_the_channels_finds_a_mistake_and_moves_no_relay(site, emulated, spoil, problem):
    spoil(*emulated)
    result = run("check", site, "--emulate")
    assert result.status == 1
    assert problem in result.text
    assert emulated[0].board().relays.held() is None


def test_scan_names_a_missing_a_wrong_and_an_unlisted_chip(site, emulated):
    rig, _ = emulated
    for name in ("air", "probes"):
        rig.bus.nack(rig.chips[name])
    for address in (0x49, 0x4B):
        rig.bus.attach(address, Tmp117())
    result = run("scan", site, "--emulate")
    lines = [" ".join(line.split()) for line in result.text.splitlines()]
    assert result.status == 1
    assert "0x49 tmp117 probes: NOT the ads1115 that is listed" in lines
    assert "0x4a nothing air: MISSING" in lines
    assert "0x4b tmp117 not listed" in lines


def test_scan_says_when_the_bus_is_stuck(site, emulated):
    emulated[0].bus.refuse(errno.ETIMEDOUT)
    assert run("scan", site, "--emulate").text.endswith("the bus is stuck")


def test_scan_explains_a_missing_bus_and_keeps_off_one_in_use(tmp_path, monkeypatch):
    monkeypatch.setattr("jarwatch_edge.wired_board.LinuxBus", lambda n: LinuxBus(n, tmp_path))
    assert "enable the interface" in run("scan", "--bus", 7).text
    edge = LinuxBus(7, tmp_path)
    edge.path.touch()
    assert edge.claim()
    assert "another jarwatch is scanning" in run("scan", "--bus", 7).text
    edge.close()


def test_live_tries_the_broker(site, tmp_path):
    def live(port):
        site.write_text(f"{NO_HARDWARE}[mqtt]\nport = {port}\ntimeout_s = 0.5\n")
        return run("check", site, "--live")

    with mosquitto(tmp_path) as broker:
        assert f"Reached the broker at 127.0.0.1:{broker.port}" in live(broker.port).text
    with mosquitto(tmp_path, "allow_anonymous false") as broker:
        assert "not authorized" in live(broker.port).text.lower()
    with socket.create_server(("127.0.0.1", 0)) as silent:
        assert live(silent.getsockname()[1]).status == 1


def test_live_tries_influxdb_with_its_token_and_creates_nothing(site, tmp_path, monkeypatch):
    def live(token):
        monkeypatch.setenv("TOKEN", token)
        return run("check", site, "--live")

    with mosquitto(tmp_path) as broker, influxd(tmp_path, "auth-enabled = true") as server:
        server.query("CREATE USER jarwatch WITH PASSWORD 'right' WITH ALL PRIVILEGES")
        site.write_text(
            f"{NO_HARDWARE}[mqtt]\nport = {broker.port}\n"
            f'[influxdb]\nurl = "{server.url}"\ntoken = {{ env = "TOKEN" }}\n'
        )
        accepted, refused = live("jarwatch:right"), live("jarwatch:wrong")
        databases = server.call("/query", q="SHOW DATABASES", u="jarwatch", p="right")
    assert (accepted.status, refused.status) == (0, 1)
    assert "HTTP 401" in refused.text
    assert "wrong" not in refused.text
    assert "jarwatch" not in databases


def test_calibrate_changes_only_its_entries(site, tmp_path):
    site.write_bytes(site.read_bytes().replace(b"\n", b"\r\n"))
    site.chmod(0o640)
    before = site.read_bytes()
    (link := tmp_path / "link.toml").symlink_to(site)
    assert run("calibrate", link, "a.jar1=13.6", "--emulate", "--dry-run").status == 0
    assert site.read_bytes() == before
    for meter_v in ("13.7", "13,6"):
        assert run("calibrate", link, "a.jar1", meter_v, "ambient=24", "--emulate").status == 0
    assert site.read_bytes().startswith(before)
    assert site.read_bytes()[len(before) :].count(b"\r\n") == 2
    assert (site.stat().st_mode & 0o777, link.is_symlink()) == (0o640, True)
    scan = scan_of(channel_reader.emulate(load_site(site).cabinet("ups1"))[0].board())
    assert (scan.strings[0].jar_v[0], scan.ambient_c) == pytest.approx((13.6, 24), abs=0.003)


@pytest.mark.parametrize("layout", ["sections", "inline", "out of order"])
def test_calibrate_copes_with_any_layout(site, layout):
    hardware = wiring_for(4)
    sections = tomlkit.dumps({"cabinets": {"ups1": {"hardware": hardware}}})
    inline = tomlkit.inline_table()
    inline.update(hardware)
    split = sections.replace(
        "[cabinets.ups1.hardware.strings", "[http]\n[cabinets.ups1.hardware.strings", 1
    )
    text = {
        "sections": sections,
        "inline": f"hardware = {inline.as_string()}\n",
        "out of order": split,
    }
    site.write_text(f"{NO_HARDWARE}{text[layout]}# the integrations\n[nut]\n")
    for reading in ("a.jar1=13.6", "a.jar2=13.6"):
        assert run("calibrate", site, reading, "--emulate").status == 0
    assert list(load_site(site).cabinets["ups1"].hardware.calibration) == ["a.jar1", "a.jar2"]
    assert "# the integrations" in site.read_text()


def test_a_current_is_calibrated_at_zero_and_then_under_load(site, emulated):
    for true_a in (0.0, -30.0):
        emulated[0].chips["meter"].inputs["shunt"] = steady(0.0015 * (1.04 * true_a + 0.3))
        assert run("calibrate", site, f"a.current={true_a}", "--emulate").status == 0
    fitted = load_site(site).cabinets["ups1"].hardware.calibration["a.current"]
    for true_a in (-45.0, 0.0, 4.0):
        assert (1.04 * true_a + 0.3) * fitted.gain + fitted.offset == pytest.approx(
            true_a, abs=0.01
        )


@pytest.mark.parametrize(
    ("readings", "message"),
    [
        ("a.jar5=13", "no channel 'a.jar5'"),
        ("a.jar1", "with its reading"),
        ("a.jar1=13.6V", "a number alone"),
        ("a.jar1=nan", "a number alone"),
        ("a.jar1=13.6 a.jar1=13.7", "given twice"),
        ("a.jar2=13.6", "on top of a.jar1"),
        ("a.jar1=12.6", "refused: a.jar1=12.6 V is too far"),
        ("a.jar1=13.6 a.jar2=0", "refused: a.jar2=0 V is too far"),
        ("a.jar1=13.6 a.jar2=12.123456", "refused: a.jar2=12.123456 V is too far"),
        ("a.current=20", "its sign"),
        ("ambient=77", "too far"),
    ],
)
def test_calibrate_refuses_a_slip_and_leaves_the_file(site, readings, message):
    result = run("calibrate", site, *readings.split(), "--emulate")
    assert result.status == 2
    assert message in result.text
    assert site.read_text() == EXAMPLES[0].read_text()


def test_calibrate_refuses_a_moving_battery_and_a_dead_chip(site, emulated):
    rig, terminals = emulated
    rig.bus.after(2.0, lambda: setattr(terminals.strings["a"], "jar_v", [13.0] * 4))
    assert "moved by" in run("calibrate", site, "a.jar1=13.6", "--emulate").text
    rig.bus.nack(rig.chips["taps"])
    assert "it does not answer" in run("calibrate", site, "a.jar1=13.6", "--emulate").text


def test_a_failed_write_leaves_the_old_file_and_no_litter(site, monkeypatch):
    def full(handle):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    result = run("calibrate", site, "a.jar1=13.6", "--emulate")
    assert (result.status, list(site.parent.iterdir())) == (1, [site])
    assert site.read_text() == EXAMPLES[0].read_text()
