"""`analyze` and `replay` on the logs that UPS owners have."""

import json
import re

import numpy as np
import pytest
from typer.testing import CliRunner

from jarwatch.errors import BadInputError
from jarwatch.main import build_app
from tests.support.data import data_file
from tests.support.logs import CYCLE, Point, write
from tests.support.servers import run_jarwatch

SMALL = "--capacity-ah 12"
TWO = "--capacity-ah 12 --jars 2"


def analyze(path, flags):
    arguments = ["analyze", str(path), *flags.split()]
    return CliRunner().invoke(build_app(), arguments, catch_exceptions=False).stdout


@pytest.mark.parametrize(
    ("name", "flags", "minutes", "delivered_ah", "estimated"),
    [
        ("one-signed-discharge-split.csv", "--capacity-ah 85", 89, 21.8, False),
        ("countdown-taken-as-time.csv", f"{SMALL} --interval-s 80", 29 * 80 / 60, 6.5, False),
        ("upslog-csv.csv", f"{TWO} --load-a 10", 40, 6.67, False),
        ("upslog-csv.csv", f"{TWO} --current-column ups.realpower", 40, 5.6, True),
        ("upslog-csv.csv", TWO, 40, 5.6 / 0.85, True),
        ("apc-nmc-data.txt", f"{TWO} --rated-w 840", 40, 6.67, True),
        ("powerpanel.csv", f"{TWO} --rated-w 840", 40, 6.67, True),
        ("upslog-with-battery.log", TWO, 40, 6.67, False),
        ("apcupsd-data.log", f"{TWO} --rated-w 840", 40, 6.67, True),
        ("clock-first.csv", SMALL, 40, 6.67, False),
        ("wrong-sheet.xlsx", SMALL, 40, 6.67, False),
        ("group-row-above-headings.csv", SMALL, 38, 6.33, False),
    ],
)
def test_each_case_is_one_discharge(name, flags, minutes, delivered_ah, estimated):
    result = json.loads(analyze(data_file(f"cases/{name}"), f"{flags} --json"))
    (discharge,) = result["discharges"]
    assert discharge["duration_s"] == pytest.approx(60 * minutes)
    assert discharge["delivered_ah"] == pytest.approx(delivered_ah, rel=0.01)
    assert result["current_estimated"] is estimated
    assert not [alarm for alarm in result["alarms"] if alarm["code"].endswith("_sensor")]


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("countdown-taken-as-time.csv", SMALL, "'Time to Empty'.*no clock.*--interval-s"),
        ("apc-nmc-data.txt", TWO, "--rated-w"),
        ("powerpanel.csv", TWO, "--rated-w"),
        ("apcupsd-data.log", TWO, "--rated-w"),
        ("upslog-default.log", SMALL, "default format, which has no battery voltage.*upslog -f"),
        ("upslog-with-battery.log", SMALL, "--jars 2"),
    ],
)
def test_each_case_that_lacks_something_says_what(name, flags, message):
    with pytest.raises(BadInputError, match=message):
        analyze(data_file(f"cases/{name}"), flags)


@pytest.fixture
def outage(tmp_path):
    """A made-up jar that gives 13 Ah of its 24, and then takes five hours to recharge."""
    volts = [*np.linspace(12.2, 13.6, 300), *[13.6] * 120]
    points = CYCLE[:130] + [Point(7800 + 60 * n, v, 1, 20) for n, v in enumerate(volts)]

    def row(p):
        return f"{p.s},{p.v:.2f},{'OB' if p.a < 0 else 'OL'},{6.5 * p.v * 0.85:.0f}"

    return write(tmp_path, "time_s,battery.voltage,ups.status,ups.realpower", row, points)


def test_an_estimated_current_measures_no_capacity_or_resistance(outage):
    known = json.loads(analyze(outage, "--capacity-ah 24 --load-a 6.5 --json"))
    assert known["health"]["verdict"] == "replace"
    assert known["health"]["jars"][0]["resistance_mohm"]
    assert "capacity_replace" in [alarm["code"] for alarm in known["alarms"]]

    result = json.loads(analyze(outage, "--capacity-ah 24 --json"))
    (discharge,), (jar,) = result["discharges"], result["health"]["jars"]
    assert discharge["delivered_ah"] == pytest.approx(13, rel=0.01)
    assert discharge["jars"][0]["capacity_pct"] is None
    assert (jar["capacity_pct"], jar["resistance_mohm"], jar["verdict"]) == (None, None, "unknown")
    assert (result["health"]["verdict"], result["alarms"]) == ("unknown", [])
    assert result["at_end"]["soc_pct"] == 100


def test_an_estimated_current_is_marked_in_the_text_and_the_report(outage, tmp_path):
    text = analyze(outage, f"--capacity-ah 24 --report {tmp_path / 'report.html'}")
    assert "(estimated)" in text
    assert "The current is estimated" in (tmp_path / "report.html").read_text()
    assert "estimated" not in analyze(outage, "--capacity-ah 24 --load-a 6.5")


def test_replay_marks_an_estimated_current_and_condemns_no_jar(outage):
    outage.write_text("\n".join(outage.read_text().splitlines()[:150]))
    result = json.loads(run_jarwatch("replay", outage, "--capacity-ah", 24, "--json").stdout)
    codes = {event["code"] for event in result["events"]}
    assert result["current_estimated"]
    assert "shutdown_on" in codes
    assert not codes & {"capacity_low", "capacity_replace", "current_sensor"}


def steady_discharge(folder, sag_v=0.0, step_s=60, until_s=22_800):
    """A made-up full 17 Ah jar that gives 19 Ah at 3 A. The log begins under load."""
    times_s = np.arange(0, until_s, step_s)
    left = 1 - times_s / 23_000
    volts = 11.9 + 0.95 * left + 0.3 * np.log(left)
    volts -= sag_v * np.exp(-(((times_s - 7000) / 400) ** 2))
    points = [Point(int(s), round(v, 3), -3, 25) for s, v in zip(times_s, volts, strict=True)]
    return write(folder, "s,volts,amps", lambda p: f"{p.s},{p.v},{p.a}", points)


def test_a_withdrawn_verdict_gives_no_advice_to_replace_the_jar(tmp_path):
    text = analyze(steady_discharge(tmp_path, sag_v=0.5), "--capacity-ah 17")
    assert "capacity_replace" in text
    assert "Withdrawn" in text
    assert "Replace the jar" not in text


@pytest.mark.parametrize("step_s", [2, 60])
def test_a_log_that_begins_under_load_does_not_start_at_the_cautious_charge(tmp_path, step_s):
    path = steady_discharge(tmp_path, step_s=step_s, until_s=600)
    (discharge,) = json.loads(analyze(path, "--capacity-ah 17 --json"))["discharges"]
    assert discharge["start_soc_pct"] > 95


def test_a_capacity_is_rounded_alike_in_its_column_and_its_reason():
    text = analyze(data_file("cases/group-row-above-headings.csv"), SMALL)
    (row,) = [line for line in text.splitlines() if "of its rating" in line]
    column, reason = re.findall(r"(\d+)%", row)
    assert column == reason


def test_a_verdict_that_stands_gives_its_advice(tmp_path):
    text = analyze(steady_discharge(tmp_path), "--capacity-ah 35")
    assert "Replace the jar" in text
    assert "Withdrawn" not in text
