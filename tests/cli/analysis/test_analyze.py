import cProfile
import csv
import json
import os
import re
import tracemalloc
from datetime import datetime, timedelta

import pytest
from typer.testing import CliRunner

from jarwatch.errors import BadInputError
from jarwatch.main import build_app
from jarwatch_logs import row_parser
from tests.support.data import ROOT, data_file
from tests.support.logs import CYCLE, write, write_long_log
from tests.support.servers import run_jarwatch

SAMPLE = ROOT / "examples" / "simulated-outage.csv"
SITE = """
site = "hq"
[batteries.mine]
cells = 6
capacity_ah = 17
cutoff = [[1.0, 1.9]]
[cabinets.ups1]
battery = "mine"
strings = { a = 4 }
"""


@pytest.fixture(scope="module")
def analyze():
    app = build_app()

    def run(*arguments):
        return CliRunner().invoke(app, ["analyze", *map(str, arguments)], catch_exceptions=False)

    return run


@pytest.fixture
def result(analyze):
    return lambda *arguments: json.loads(analyze(*arguments, "--json").stdout)


def trace(analyze, folder, log, *arguments):
    analyze(log, "--trace", folder / "trace.csv", *arguments)
    with (folder / "trace.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("name", "delivered_ah", "at_cutoff_ah"),
    [
        ("discharge-3.0a.csv", [19.8], [19.4]),
        ("discharge-2.5a.csv", [19.9], [19.3]),
        ("discharge-2.0a.csv", [19.7], [19.2]),
        ("three-cycles.csv", [19.8, 19.9, 19.7], [19.4, 19.3, 19.2]),
    ],
)
def test_a_discharge_counts_all_that_the_log_shows(result, name, delivered_ah, at_cutoff_ah):
    found = result(data_file(f"bboxx-17ah/{name}"), "--capacity-ah", 17)["discharges"]
    assert [each["delivered_ah"] for each in found] == pytest.approx(delivered_ah, rel=0.01)
    assert [each["cutoff"]["delivered_ah"] for each in found] == pytest.approx(
        at_cutoff_ah, rel=0.01
    )


@pytest.mark.parametrize("rate_c", [0.05, 0.2, 0.5, 1, 2, 3])
def test_a_log_that_is_all_discharge(result, rate_c):
    whole = result(data_file(f"pybamm-17ah/discharge-{rate_c}c.csv"), "--capacity-ah", 17)
    (discharge,) = whole["discharges"]
    assert discharge["duration_s"] == pytest.approx(whole["span_s"])
    assert discharge["delivered_ah"] == pytest.approx(
        17 * rate_c * whole["span_s"] / 3600, rel=1e-3
    )


@pytest.mark.slow
def test_a_sense_wire_that_falls_off_is_an_alarm_and_no_discharge(result):
    whole = result(data_file("libresolar/bench.csv"), "--capacity-ah", 17)
    assert [each["cutoff"] for each in whole["discharges"]] == [None, None]
    assert "jar_sensor" in {each["code"] for each in whole["alarms"] if each["standing"]}


@pytest.mark.parametrize("lines", [9, 12, 200])
def test_a_trace_row_uses_no_later_row(analyze, tmp_path, lines):
    log = data_file("bboxx-17ah/discharge-2.5a.csv")
    (tmp_path / "cut.csv").write_text("".join(log.read_text().splitlines(True)[:lines]))
    whole = trace(analyze, tmp_path, log, "--capacity-ah", 17)
    early = trace(analyze, tmp_path, tmp_path / "cut.csv", "--capacity-ah", 17)
    assert len(early) > 3
    assert early == whole[: len(early)]


def test_a_trace_has_a_row_for_each_reading(analyze, tmp_path):
    log = write(tmp_path, "s,V,A", lambda p: f"{p.s + 500},{p.v},{p.a}")
    rows = trace(analyze, tmp_path, log, "--capacity-ah", 17)
    assert [float(row["elapsed_s"]) for row in rows] == [p.s for p in CYCLE]
    for column in ("soc_pct", "runtime_s"):
        assert float(rows[30][column]) > float(rows[100][column]) > 0


def test_a_fixed_end_voltage_ignores_load_and_temperature(analyze, tmp_path):
    rows = trace(analyze, tmp_path, SAMPLE, "--capacity-ah", 24, "--end-v-per-cell", 1.8)
    assert {row["cutoff_v"] for row in rows} == {"10.800"}


def test_the_sample_names_its_worn_jar_in_print_and_in_the_report(analyze, tmp_path):
    printed = analyze(SAMPLE, "--capacity-ah", 24, "--report", tmp_path / "out.html").stdout
    assert "by jar 3" in printed
    assert "jar 3  replace" in printed
    assert "jar 3" in (tmp_path / "out.html").read_text().lower()


def test_the_files_written_are_named_apart_from_the_json(analyze, tmp_path):
    rows, report = tmp_path / "out.csv", tmp_path / "out.html"
    done = analyze(SAMPLE, "--capacity-ah", 24, "--json", "--trace", rows, "--report", report)
    assert done.stderr.endswith(f"Wrote {rows}.\nWrote {report}.\n")
    assert json.loads(done.stdout)


def test_the_report_names_only_a_site_and_a_battery_that_the_user_named(analyze, tmp_path):
    site, report = tmp_path / "site.toml", tmp_path / "out.html"
    site.write_text(SITE)
    analyze(SAMPLE, "--site", site, "--report", report)
    assert "<dt>Site</dt><dd>hq</dd>" in report.read_text()
    assert "<dt>Battery</dt><dd>mine</dd>" in report.read_text()
    analyze(SAMPLE, "--capacity-ah", 24, "--report", report)
    assert "<title>Battery report: simulated-outage</title>" in report.read_text()
    assert "<dt>Site</dt>" not in report.read_text()
    assert "<dt>Battery</dt>" not in report.read_text()


@pytest.mark.parametrize(
    ("zone", "flags", "shown"),
    [
        ("", [], r"10:\d\d"),
        ("+02:00", [], r"08:\d\d UTC"),
        ("", ["--timezone", "Europe/Berlin"], r"09:\d\d UTC"),
    ],
)
def test_the_report_says_utc_only_of_times_whose_zone_is_known(
    analyze, tmp_path, zone, flags, shown
):
    def row(p):
        return f"{datetime(2025, 1, 20, 10) + timedelta(seconds=p.s)}{zone},{p.v},{p.a}"

    log, report = write(tmp_path, "time,V,A", row, CYCLE[:50]), tmp_path / "out.html"
    analyze(log, "--capacity-ah", 17, "--report", report, *flags)
    assert re.search(f"<dd>20 Jan 2025, {shown}</dd>", report.read_text())


def test_the_terminal_and_the_report_agree_on_the_time_past_the_cutoff(analyze, tmp_path):
    printed = analyze(SAMPLE, "--capacity-ah", 24, "--report", report := tmp_path / "out.html")
    (overrun,) = re.findall(r"stayed on (.*) longer", printed.stdout)
    assert f"for another {overrun}," in report.read_text().replace("\N{NO-BREAK SPACE}", " ")


@pytest.mark.parametrize("zone", ["", "Z"])
def test_json_ends_a_time_with_z_only_if_its_zone_is_known(analyze, tmp_path, zone):
    (log := tmp_path / "log.csv").write_text(SAMPLE.read_text().replace("Z,", f"{zone},"))
    shown = analyze(log, "--capacity-ah", 24, "--json").stdout
    times = re.findall(r'"(\w+)": "[^"]*\dT[\d:]+(Z?)"', shown)
    assert set(times) == {("started_at", zone), ("id", zone), ("since", zone)}


def test_only_json_is_on_the_standard_output():
    done = run_jarwatch("analyze", SAMPLE, "--capacity-ah", 24, "--json")
    assumptions = json.loads(done.stdout)["assumptions"]
    assert assumptions
    assert done.stderr.splitlines() == [f"note: {each}" for each in assumptions]


def test_an_output_that_cannot_hold_every_sign_still_gets_the_result():
    legacy = {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = run_jarwatch("analyze", SAMPLE, "--capacity-ah", 24, env=legacy)
    assert (done.returncode, "jar 3  replace" in done.stdout) == (0, True)


def test_an_ambiguous_log_ends_with_its_cause_and_status_2(tmp_path):
    done = run_jarwatch(
        "analyze", write(tmp_path, "s,V", lambda p: f"{p.s},{p.v}"), "--capacity-ah", 7
    )
    assert (done.returncode, done.stdout) == (2, "")
    assert "--current-column" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_site_with_other_jars_than_the_log_is_named_as_the_cause(analyze, tmp_path):
    (site := tmp_path / "site.toml").write_text(SITE.replace("a = 4", "a = 10"))
    with pytest.raises(BadInputError, match=r"4 jars have columns, but .*--site gives 10"):
        analyze(SAMPLE, "--site", site)


def test_the_site_file_is_not_overwritten(analyze, tmp_path):
    (site := tmp_path / "site.toml").write_text(SITE)
    with pytest.raises(BadInputError, match="different files"):
        analyze(SAMPLE, "--site", site, "--report", site)
    assert site.read_text() == SITE


def test_the_battery_may_come_from_a_site_or_be_a_shipped_one(result, tmp_path):
    (site := tmp_path / "site.toml").write_text(SITE)
    log = write(tmp_path, "s,V,A", lambda p: f"{p.s},{4 * p.v},{p.a}")
    for flags in (["--site", site], ["--site", site, "--battery", "mine", "--jars", 4]):
        whole = result(log, *flags)
        assert whole["battery"]["strings"] == {"a": 4}
        assert whole["discharges"][0]["cutoff"]["cutoff_v"] == pytest.approx(11.4)
    assert result(SAMPLE, "--battery", "panasonic-lc-xc1222p")["battery"]["capacity_ah"] == 22


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "--capacity-ah"),
        (["--capacity-ah", "nan"], "--capacity-ah nan"),
        (["--capacity-ah", -1], "--capacity-ah -1.0 is not allowed. It must be above 0"),
        (["--capacity-ah", 24, "--end-v-per-cell", 10.5], "for 6 cells write 1.75"),
        (["--battery", "agn"], "did you mean agm"),
        (["--capacity-ah", 24, "--jars", 5], "4 jars have columns"),
        (["--capacity-ah", 24, "--trace", "/nonexistent/t.csv"], "cannot write"),
    ],
)
def test_bad_flags_are_refused_with_the_fix(analyze, flags, cause):
    with pytest.raises(BadInputError, match=cause):
        analyze(SAMPLE, *flags)


def test_the_log_is_never_overwritten(analyze, tmp_path):
    log = write(tmp_path, "s,V,A", lambda p: f"{p.s},{p.v},{p.a}")
    before = log.read_text()
    with pytest.raises(BadInputError, match="different files"):
        analyze(log, "--capacity-ah", 17, "--trace", log)
    assert log.read_text() == before


@pytest.mark.slow
def test_work_and_memory_grow_no_faster_than_the_rows(analyze, tmp_path, monkeypatch):
    monkeypatch.setattr(
        row_parser, "_BLOCK_CELLS", 400
    )  # So that even the short log is many blocks.

    def cost(rows):
        arguments = write_long_log(tmp_path / "long.csv", rows), "--capacity-ah", 17, "--json"
        with cProfile.Profile() as profile:
            analyze(*arguments)
        tracemalloc.start()
        try:
            analyze(*arguments)
            peak_bytes = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        return sum(each.callcount for each in profile.getstats()), peak_bytes

    cost(200)  # Imports and caches are paid for once.
    (few_calls, few_bytes), (many_calls, many_bytes) = cost(2000), cost(6000)
    assert many_calls <= 3 * few_calls
    assert (many_bytes - few_bytes) / 4000 < 300


def test_a_load_of_over_a_thousand_amperes_is_printed_in_full(analyze, tmp_path):
    log = write(tmp_path, "s,V,A", lambda p: f"{p.s},{p.v},{200 * p.a}")
    assert "at 1,300 A and" in analyze(log, "--capacity-ah", 3400).stdout
