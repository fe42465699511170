import pytest

from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.errors import SiteError, suggest
from jarwatch_schemas.site.field_types import Secret
from jarwatch_schemas.site.loader import load_site, parse_site
from tests.support.servers import run_jarwatch
from tests.support.sites import COMPLETE


def problem(old, new):
    assert old in COMPLETE
    with pytest.raises(SiteError) as caught:
        parse_site(COMPLETE.replace(old, new))
    return str(caught.value)


def test_a_complete_file_loads_with_paths_beside_it(tmp_path):
    extras = '[influxdb]\nurl = "http://127.0.0.1:8086"\n[http]\nport = 8080\n[nut]\nport = 3493\n'
    (tmp_path / "site.toml").write_text(COMPLETE + extras)
    site = load_site(tmp_path / "site.toml")
    spec = site.cabinet("ups1")
    assert site.data_dir == tmp_path / "data"
    assert (spec.series_cells, spec.capacity_ah, spec.drives_charger) == (60, 24, True)


def test_observing_is_the_default():
    site = parse_site(COMPLETE.replace('charge_mode = "four_state"', ""))
    assert not site.cabinet("ups1").drives_charger


def test_the_nearest_name_is_found_among_thousands():
    fleet = [f"hall{number % 7}-ups{number}" for number in range(2000)]
    assert suggest("hall3-ups1004x", fleet) == "did you mean hall3-ups1004?"


@pytest.mark.parametrize("typed", ["UPS-EATS", "ups-east"])
def test_a_name_in_capitals_is_suggested_too(typed):
    assert suggest(typed, ["UPS-WEST", "UPS-EAST"]) == "did you mean UPS-EAST?"


@pytest.mark.failure(25)
@pytest.mark.parametrize("field", [f for f in Profile.model_fields if f.endswith("_v_per_cell")])
def test_every_voltage_of_a_profile_is_refused_per_jar(field):
    cell_v = Profile.model_fields[field].default or 2.40
    text = problem("float_v_per_cell = 2.27", f"{field} = {6 * cell_v:.2f}")
    assert f"{field} = {round(6 * cell_v, 2)}" in text
    assert f"write {cell_v:.2f}" in text


@pytest.mark.failure(25)
@pytest.mark.parametrize(
    ("old", "new", "field", "fix"),
    [
        ("= 2.27", "= 13.62", "batteries.vrla24.float_v_per_cell = 13.62", "write 2.27"),
        ("1.75]]", "10.5]]", "batteries.vrla24.cutoff[1][1] = 10.5", "write 1.75"),
    ],
)
def test_volts_per_jar_are_refused_with_field_value_and_fix(old, new, field, fix):
    text = problem(old, new)
    assert field in text
    assert fix in text


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("capacity_ah", "capacity", "did you mean capacity_ah?"),
        ("charge_mode", "chargemode", 'cabinets.ups1.chargemode = "four_state": no such setting'),
        ("[mqtt]", "[mqqt]", "did you mean mqtt?"),
        ('"four_state"', '"four"', "'observe', 'four_state'"),
        ('battery = "vrla24"', 'battery = "vrla42"', "did you mean vrla24?"),
        ('battery = "vrla24"', 'battery = "agm"', "needs a capacity"),
        ("cells = 6\n", "", "batteries.vrla24.cells: is required"),
        ("= 24\n", "= nan\n", "batteries.vrla24.capacity_ah = NaN"),
        ("= 2.27", "= 2.45", "must not exceed overcharge_v_per_cell"),
        ("= 2.27", "= 2,27", "decimal point"),
        ("1.75]]", "1.95]]", "must not rise with the rate"),
        ("{ a = 10 }", "{ a = 10, b = 9 }", "the same number of jars"),
        ("{ a = 10 }", "10", "must be a table"),
        ("cabinets.ups1", 'cabinets."ups/1"', "letters, digits"),
        ('"four_state"', '"reflex"', "needs a test load"),
        ("[mqtt]", "[http]\n[nut]\nport = 8080\n[mqtt]", "give each its own"),
        ("[mqtt]", '[http]\nhost = "10.0..1"\n[mqtt]', "check its dots"),
        ("[mqtt]", '[nut]\nhost = "10.0..1"\n[mqtt]', "check its dots"),
        ("[mqtt]", '[cabinets.b.upsd]\nhost = "10.0..1"\n[mqtt]', "check its dots"),
        ('"127.0.0.1"', '"10.0..1"', "check its dots"),
        ('"data"', '"~nobody-here/data"', "no such user"),
        ("cells = 6\n", 'cells = 6\ntable_file = "~table.csv"\n', "no such user"),
        ("[mqtt]", "[alarms.jar_hott]\n[mqtt]", "did you mean jar_hot?"),
        ("[mqtt]", "[alarms.jar_hot]\nclear_at = 50\n[mqtt]", "must not exceed raise_at"),
        ("[mqtt]", "[alarms.stale]\nraise_at = 5\n[mqtt]", "has no threshold"),
    ],
)
def test_a_mistake_is_named_with_its_fix(old, new, expected):
    assert expected in problem(old, new)


@pytest.mark.parametrize(
    "line", ['password = "hunter2"', 'pasword = "hunter2"', "password = hunter2"]
)
def test_an_inline_secret_is_refused_and_not_repeated(line):
    assert "hunter2" not in problem("port = 1883", f'username = "u"\n{line}')


@pytest.mark.parametrize(
    "line",
    [
        'notify = ["tgram://hunter2/1"]',
        "notify = [\n  tgram://hunter2/1\n]",
        'notify = "tgram://hunter2/1"',
        'nut.users.upsmon = "hunter2"',
        'nut.user = { upsmon = "hunter2" }',
        'http.token = { value = "hunter2" }',
        'http.token = { inline = "hunter2" }',
    ],
)
def test_a_secret_in_the_wrong_place_is_not_repeated(line):
    assert "hunter2" not in problem("[mqtt]", f"{line}\n[mqtt]")


def test_a_secret_comes_from_the_environment_or_a_file(tmp_path, monkeypatch):
    (tmp_path / "secret").write_text("from file\n")
    monkeypatch.setenv("JARWATCH_SECRET", "from env")
    assert Secret(file=tmp_path / "secret").read() == "from file"
    assert Secret(env="JARWATCH_SECRET").read() == "from env"
    with pytest.raises(SiteError, match="JARWATCH_UNSET is empty or not set"):
        Secret(env="JARWATCH_UNSET").read()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "site.toml").write_bytes(COMPLETE.replace("\n", "\r\n").encode(encoding))
    assert load_site(tmp_path / "site.toml") == parse_site(COMPLETE, folder=tmp_path)


def test_tuning_a_threshold_keeps_its_hysteresis():
    rule = (
        parse_site(COMPLETE + "[alarms.jar_hot]\nraise_at = 40").cabinet("ups1").alarms["jar_hot"]
    )
    assert (rule.raise_at, rule.clear_at) == (40, 35)


def test_the_fingerprint_follows_what_decides_and_nothing_else():
    def fingerprint(text):
        return parse_site(text).cabinet("ups1").fingerprint()

    assert fingerprint(COMPLETE) == fingerprint(COMPLETE + 'description = "Room 2"')
    assert fingerprint(COMPLETE) != fingerprint(COMPLETE.replace("1.75", "1.70"))


@pytest.mark.parametrize("command", [["controller"], ["edge", "--cabinet", "ups1"]])
def test_a_bad_file_ends_a_service_with_status_2_and_no_traceback(tmp_path, command):
    (tmp_path / "site.toml").write_text(COMPLETE.replace("2.27", "13.62"))
    result = run_jarwatch(*command, tmp_path / "site.toml")
    assert result.returncode == 2
    assert "float_v_per_cell = 13.62" in result.stderr
    assert "Traceback" not in result.stderr
