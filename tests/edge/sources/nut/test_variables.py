"""What real UPSs get wrong, one trap at a time. The battery is four jars, 48 V."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jarwatch_edge.sources.base import Point, PointKind, Readout
from jarwatch_edge.sources.merge import Contribution, merge
from jarwatch_edge.sources.nut.variables import UpsVariables
from jarwatch_schemas.site.integrations import Upsd
from tests.support.dummy_ups import ON_FLOAT
from tests.support.frames import make_spec
from tests.support.sources import make_source

VOLTAGE, STATUS, LOAD = "battery.voltage", "ups.status", "ups.load"


class Ups:
    def __init__(self, measured=(), strings=None, **settings):
        self.strings = strings or {"a": 4}
        settings = Upsd(ups="rack", read=True, **settings)
        self._variables = UpsVariables(make_spec(strings=self.strings), settings, measured)
        self.values = dict(ON_FLOAT)
        self.now_s = 0

    def read(self, changes=None, seconds=1):
        """The first string after these changes have stood for a time. None removes a variable."""
        self.values = {k: v for k, v in (self.values | (changes or {})).items() if v is not None}
        for _ in range(seconds):
            self.now_s += 1
            samples, self.problem = self._variables.take(self.values, self.now_s)
        source = make_source(self._variables.points, None)
        self.scan = merge(self.strings, [Contribution(source, Readout(samples))])
        return self.scan.strings[0]


def test_on_float_it_gives_mains_load_and_a_string_voltage_but_no_jars():
    string = (ups := Ups()).read()
    assert (ups.scan.mains, ups.problem) == (True, None)
    assert (ups.scan.ups.load_pct, ups.scan.ups.load_w, ups.scan.ups.charge_pct) == (40, 360, 100)
    assert (string.voltage_v, string.current_a, string.jar_v) == (54.4, 0.0, [None] * 4)
    assert not string.quality.jar_v.fitted


@pytest.mark.parametrize("own_a", ["0.00", "655.29"])
@pytest.mark.parametrize(
    ("changes", "settings", "drawn_w"),
    [
        ({}, {}, 360 / 0.85 + 18),
        ({}, {"rated_w": 500}, 200 / 0.85 + 10),
        ({"ups.realpower": "300"}, {}, 300 / 0.85 + 18),
        ({"ups.realpower": "0"}, {}, 360 / 0.85 + 18),
        ({"ups.realpower": "65535"}, {}, 360 / 0.85 + 18),
        ({"ups.realpower": "300"}, {"ignore": ["ups.realpower"]}, 360 / 0.85 + 18),
    ],
)
def test_the_current_is_estimated_from_the_load_and_marked(own_a, changes, settings, drawn_w):
    outage = {STATUS: "OB DISCHRG", VOLTAGE: "49.0", "battery.current": own_a}
    string = Ups(strings={"a": 4, "b": 4}, **settings).read(outage | changes)
    assert string.current_a == pytest.approx(-drawn_w / 49 / 2, abs=0.01)
    assert string.quality.current_a.estimated


@pytest.mark.parametrize("changes", [{LOAD: "0"}, {LOAD: None}, {"ups.realpower.nominal": None}])
def test_with_no_watts_the_current_is_not_fitted(changes):
    string = (ups := Ups()).read({STATUS: "OB"} | changes)
    assert (string.current_a, string.quality.current_a.fitted, ups.problem) == (None, False, None)


def test_a_load_that_falls_to_zero_is_unknown_unless_the_output_is_off():
    (ups := Ups()).read()
    assert ups.read({STATUS: "OB", LOAD: "0"}).current_a is None
    assert ups.read({STATUS: "OB OFF"}).current_a == 0


def test_volts_per_cell_are_multiplied_by_the_cells():
    string = (ups := Ups()).read({VOLTAGE: "2.27"})
    assert (string.voltage_v, string.quality.voltage_v.step) == (54.48, 0.24)
    assert ups.read({STATUS: "OB", VOLTAGE: "1.80"}).voltage_v == 43.2


@pytest.mark.parametrize("value", ["0", "48.0", "135", "32.0", "5.3", "13.6", "nan", "3e18", ""])
def test_a_constant_or_absurd_voltage_is_null_on_mains_and_on_battery(value):
    ups = Ups()
    for status in ("OL", "OB"):
        string = ups.read({STATUS: status, VOLTAGE: value}, 5)
        assert (string.voltage_v, string.quality.voltage_v.fitted) == (None, True)
        assert ups.problem


def test_a_wrong_nominal_voltage_does_no_harm_and_an_ignored_voltage_raises_nothing():
    assert Ups().read({"battery.voltage.nominal": "24"}).voltage_v == 54.4
    string = (ups := Ups(ignore=[VOLTAGE])).read({VOLTAGE: "0"})
    assert (string.quality.voltage_v.fitted, ups.problem) == (False, None)


def test_a_voltage_that_went_wrong_on_mains_is_not_believed_in_the_next_outage():
    (ups := Ups()).read()
    assert ups.read({VOLTAGE: "38.0"}).voltage_v is None
    assert ups.read({STATUS: "OB"}, 10).voltage_v is None
    assert ups.read({STATUS: "OL", VOLTAGE: "54.3"}).voltage_v == 54.3


def test_in_an_outage_a_low_voltage_is_valid_and_one_bad_value_costs_only_itself():
    (ups := Ups()).read()
    values = [ups.read({STATUS: "OB", VOLTAGE: v}).voltage_v for v in ("41", "1.7", "40.5", "48.0")]
    assert values == [41, None, 40.5, 48]


def test_the_last_value_of_an_outage_is_valid_on_mains_until_it_should_have_been_renewed():
    (ups := Ups()).read()
    ups.read({STATUS: "OB", VOLTAGE: "41.0"})
    assert ups.read({STATUS: "OL CHRG"}, 35).voltage_v == 41
    assert ups.read().voltage_v is None


def test_a_voltage_that_does_not_fall_in_an_outage_is_a_constant():
    (ups := Ups()).read()
    assert ups.read({STATUS: "OB"}, 70).voltage_v == 54.4
    assert ups.read().voltage_v is None
    assert ups.problem == "reports the same 54.4 V on battery as on mains"
    assert ups.read({VOLTAGE: "49.1"}).voltage_v == 49.1


@pytest.mark.parametrize(("pollfreq", "renewed_at"), [(None, [35, 70]), ("12", [17, 34, 51, 68])])
def test_a_value_that_stays_the_same_is_new_only_once_in_each_poll(pollfreq, renewed_at):
    ups = Ups()
    qualities = [ups.read({"driver.parameter.pollfreq": pollfreq}).quality for _ in range(75)]
    voltage = [quality.voltage_v for quality in qualities]
    assert [s for s in range(1, 75) if voltage[s].age_s <= voltage[s - 1].age_s] == renewed_at
    assert ups.read({VOLTAGE: "54.3"}).quality.voltage_v.age_s == 0
    assert qualities[0].voltage_v.lag_s == qualities[0].current_a.lag_s == renewed_at[0]


@pytest.mark.parametrize(
    ("values", "step_v"),
    [
        (["54.0"], 1.0),
        (["54.4", "49.9"], 0.1),
        (["54.43"], 0.01),
        (["54.4", "49.9", "49.4", "48.4"], 0.5),
    ],
)
def test_the_step_is_the_last_digit_or_the_smallest_change(values, step_v):
    ups = Ups()
    assert [ups.read({VOLTAGE: v}) for v in values][-1].quality.voltage_v.step == step_v


@pytest.mark.parametrize("value", ["0", "-272", "302", "3e18"])
def test_a_false_temperature_is_no_probe_and_one_that_turns_false_has_failed(value):
    ups = Ups()
    assert (ups.read({"battery.temperature": value}).jar_c[0], ups.problem) == (None, None)
    assert ups.read({"battery.temperature": "027.5"}).jar_c[0] == 27.5
    assert ups.read({"battery.temperature": value}).jar_c[0] is None
    assert ups.problem == "gives no valid battery temperature"


@pytest.mark.parametrize(
    ("status", "voltage", "mains", "discharging"),
    [
        ("OL", "49.0", True, False),
        ("TRIM", "54.4", True, False),
        ("FSD OL LB", "54.4", True, False),
        ("OB", "54.4", False, True),
        ("OL OB", "54.4", True, False),
        ("OL OB LB", "54.4", False, True),
        ("OL OB", "49.0", False, True),
        ("OL OB", None, False, True),
        ("OL DISCHRG", "54.4", True, False),
        ("OL DISCHRG", "49.0", True, True),
        ("OL DISCHRG CHRG", "49.0", True, False),
        ("OB CAL", "49.0", True, True),
    ],
)
def test_the_status_is_a_set_of_words(status, voltage, mains, discharging):
    string = (ups := Ups()).read({STATUS: status, VOLTAGE: voltage})
    assert (ups.scan.mains, string.current_a < 0, ups.problem) == (mains, discharging, None)
    assert ups.scan.ups.low_battery is ("LB" in status)


@pytest.mark.parametrize("status", ["", "WAIT", None])
def test_a_status_that_says_nothing_is_a_fault(status):
    string = (ups := Ups()).read({STATUS: status})
    assert (ups.scan.mains, string.current_a) == (None, None)
    assert ups.problem == "does not say whether it has mains"


def test_an_old_test_in_progress_does_not_hide_an_outage():
    (ups := Ups()).read({"ups.test.result": "In progress"})
    assert (ups.scan.mains, ups.scan.ups.testing) == (True, True)
    ups.read({STATUS: "OB"})
    assert (ups.scan.mains, ups.scan.ups.testing) == (False, False)


@pytest.mark.parametrize(
    ("changes", "bad"),
    [
        ({STATUS: "OL RB"}, True),
        ({"ups.test.result": "Done and error"}, True),
        ({"ups.test.result": "Done and passed"}, False),
    ],
)
def test_a_bad_battery_is_reported(changes, bad):
    (ups := Ups()).read(changes)
    assert ups.scan.ups.battery_bad is bad


def test_a_lithium_battery_gives_no_voltage_but_its_flag_still_counts():
    string = (ups := Ups()).read({"battery.type": "LiIon", STATUS: "OB LB"})
    assert (string.voltage_v, ups.scan.mains, ups.scan.ups.low_battery) == (None, False, True)
    assert "lithium" in ups.problem


def test_beside_other_sensors_it_gives_only_what_they_lack():
    ups = Ups([Point(PointKind.JAR_V, "a", 1), Point(PointKind.AMBIENT_C)])
    string = ups.read({STATUS: "OB", VOLTAGE: "135", "battery.temperature": "30"})
    assert (string.voltage_v, string.jar_c[0], ups.problem) == (None, None, None)
    assert (ups.scan.mains, string.current_a) == (False, pytest.approx(-9.2, abs=0.01))


def test_a_load_of_over_100_kw_reaches_the_frame():
    (ups := Ups()).read({"ups.realpower.nominal": "10000000", LOAD: "300"})
    assert ups.scan.ups.load_w == 30_000_000


def test_a_load_that_the_battery_could_never_carry_gives_no_current():
    string = (ups := Ups()).read({STATUS: "OB", "ups.realpower.nominal": "90000"})
    assert (ups.scan.mains, string.voltage_v, string.current_a) == (False, 54.4, None)
    assert "for current_a of string a, which is impossible" in ups.problem


VALUES = st.one_of(
    st.floats().map(str), st.text(max_size=5), st.sampled_from(["OL", "OB", "2.2", "54", "45.5"])
)
NAMES = [*ON_FLOAT, "ups.realpower", "battery.temperature", "driver.parameter.pollfreq"]


@given(st.lists(st.dictionaries(st.sampled_from(NAMES), VALUES, max_size=4), max_size=5))
def test_no_value_raises_or_gives_an_impossible_voltage(changes):
    ups = Ups()
    for each in changes:
        voltage_v = ups.read(each).voltage_v
        assert voltage_v is None or 33.6 <= voltage_v <= 62.4
