"""Logs with more than one reading: the reader finds the right one, or names the flag."""

import numpy as np
import openpyxl
import pytest

from jarwatch_logs.options import CurrentSign, LogError
from tests.support.data import data_file
from tests.support.logs import CYCLE, Point, assert_is, read, says, write

DISCHARGE = CYCLE[10:130]


def left_s(p):
    return DISCHARGE[-1].s - p.s


def as_clock(seconds):
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:00"


@pytest.mark.parametrize("heading", ["Time to Empty", "TimeToEmpty", "Backup time", "Time", "t"])
@pytest.mark.parametrize("form", [str, as_clock])
def test_a_countdown_is_no_clock(tmp_path, heading, form):
    path = write(tmp_path, f"{heading},V,A", lambda p: f"{form(left_s(p))},{p.v},6.5", DISCHARGE)
    with pytest.raises(LogError, match="--interval-s"):
        read(path)
    assert_is(read(path, interval_s=60), DISCHARGE)


def test_a_countdown_is_refused_even_by_name(tmp_path):
    path = write(tmp_path, "Time left,V,A", lambda p: f"{left_s(p)},{p.v},6.5", DISCHARGE)
    with pytest.raises(LogError, match="no clock"):
        read(path, time_column="Time left")


@pytest.mark.parametrize("heading", ["Time to empty", "Backup time"])
def test_the_clock_is_chosen_beside_a_countdown(tmp_path, heading):
    def row(p):
        return f"{as_clock(left_s(p))},{p.s},{p.v},{p.a}"

    assert_is(read(write(tmp_path, f"{heading},Time,V,A", row, DISCHARGE)), DISCHARGE)


@pytest.mark.parametrize(
    ("heading", "points"), [("Backup time", DISCHARGE), ("Time", DISCHARGE[::-1])]
)
def test_a_time_that_counts_up_is_a_clock_in_either_order(tmp_path, heading, points):
    path = write(tmp_path, f"{heading},V,A", lambda p: f"{p.s},{p.v},{p.a}", points)
    assert_is(read(path), DISCHARGE)


def test_a_fixed_interval_stands_in_for_the_clock(tmp_path):
    path = write(tmp_path, "No,V,A", lambda p: f"{p.s // 60},{p.v},{p.a}")
    path.write_text(path.read_text() + "Average,12.1,-3\n")
    with pytest.raises(LogError, match=r"--time-column.*--interval-s"):
        read(path)
    assert_is(read(path, interval_s=60))


def test_a_list_of_voltages_is_enough_with_an_interval_and_a_load(tmp_path):
    path = write(tmp_path, "Voltage", lambda p: str(p.v), DISCHARGE)
    assert_is(read(path, interval_s=60, load_a=6.5), DISCHARGE)


def test_each_string_has_its_own_rows_at_a_fixed_interval(tmp_path):
    path = write(tmp_path, "string,V,A", lambda p: f"a,{p.v},{p.a}\nb,{p.v},{p.a}")
    assert_is(read(path, interval_s=60))


@pytest.mark.parametrize("month", [9, 10])
def test_a_clock_before_its_date(tmp_path, month):
    def row(p):
        return f"{p.time().replace(month=month):%T %b %d %Y},{p.v},{p.a}"

    assert_is(log := read(write(tmp_path, "time,V,A", row)))
    assert log.start.month == month


@pytest.mark.parametrize("zeros", [str, int])
def test_a_date_and_a_clock_of_digits_alone(tmp_path, zeros):
    def row(p):
        return f"{p.time():%Y%m%d},{zeros(f'{p.time():%H%M%S}')},{p.v},{p.a}"

    assert_is(log := read(write(tmp_path, "date,time,V,A", row)))
    assert log.start.day == 17


@pytest.mark.parametrize(
    ("heading", "flags"),
    [
        ("Power", {"current_column": "Power"}),
        ("ups.realpower", {"current_column": "ups.realpower"}),
        ("Load", {"current_column": "Load", "current_unit": "W"}),
    ],
)
def test_watts_are_not_milliamperes(tmp_path, heading, flags):
    points = [p._replace(s=p.s / 10, a=-300 / p.v) for p in DISCHARGE]
    path = write(tmp_path, f"s,V,{heading}", lambda p: f"{p.s},{p.v},300", points)
    assert_is(read(path, **flags), points)


def test_numbers_that_could_be_watts_or_milliamperes_name_the_flag(tmp_path):
    path = write(tmp_path, "s,V,Load", lambda p: f"{p.s},{p.v},300", DISCHARGE)
    with pytest.raises(LogError, match="--current-unit mA or W"):
        read(path, current_column="Load")


def test_numbers_that_are_too_large_for_watts_are_milliamperes(tmp_path):
    path = write(tmp_path, "s,V,Load", lambda p: f"{p.s},{p.v},{p.a * 1000}")
    assert_is(read(path, current_column="Load"))


def unsigned(folder, points):
    return write(folder, "s,V,A", lambda p: f"{p.s},{p.v},{abs(p.a)}", points)


@pytest.mark.parametrize("points", [DISCHARGE, CYCLE], ids=["alone", "in a cycle"])
@pytest.mark.parametrize("error_v", [1, -1])
def test_a_mistyped_voltage_does_not_turn_the_current(tmp_path, points, error_v):
    points = [p._replace(v=p.v + error_v * (p.s in (1800, 1860))) for p in points]
    assert_is(read(unsigned(tmp_path, points)), points)


def test_a_recovery_that_could_be_a_charge_names_the_flag(tmp_path):
    volts = [*np.linspace(12.2, 11.6, 30), *np.linspace(11.9, 12.4, 30), *np.linspace(12, 11, 30)]
    amps = np.repeat([-8, -1, -8], 30)
    points = [Point(60 * n, v, a, 20) for n, (v, a) in enumerate(zip(volts, amps, strict=True))]
    path = unsigned(tmp_path, points)
    with pytest.raises(LogError, match="--current-sign"):
        read(path)
    assert_is(read(path, current_sign=CurrentSign.DISCHARGE_POSITIVE), points)
    assert read(path, current_sign=CurrentSign.UNSIGNED).strings[0].current_a[45] == 1
    assert_is(read(write(tmp_path, "s,V,A", lambda p: f"{p.s},{p.v},{p.a}", points)), points)


def test_a_measured_stepped_discharge_without_its_sign_is_never_split(tmp_path):
    paths = sorted(data_file("stepped-85ah").glob("*.csv"))
    whole = 0
    for path in paths:
        flags = {"capacity_ah": 85, "jars": 4 if path.name.startswith("48v") else 1}
        log = read(path, **flags)
        assert np.all(log.strings[0].current_a <= 0), path.name
        rows = zip(log.elapsed_s, log.strings[0].voltage_v, log.strings[0].current_a, strict=True)
        try:
            again = read(unsigned(tmp_path, [Point(*row, 20) for row in rows]), **flags)
        except LogError as error:
            assert "--current-sign" in str(error)
        else:
            assert np.all(again.strings[0].current_a <= 0), path.name
            whole += 1
    assert whole > len(paths) / 2


def test_a_word_above_the_only_voltage_does_not_hide_it(tmp_path):
    header = ",Input,Output\nTime,Current,Voltage,Wh,Wh"
    assert_is(read(write(tmp_path, header, lambda p: f"{p.s},{p.a},{p.v},1,1")))


LOG = [["Time (s)", "Voltage", "Current"], *([p.s, p.v, p.a] for p in CYCLE)]
COUNTS = [[n, 2 * n, 3 * n] for n in range(300)]


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "log.xlsx")
    return folder / "log.xlsx"


def test_the_sheet_that_holds_a_log_is_chosen(tmp_path):
    log = read(workbook(tmp_path, Notes=[["Tested in June"]], Counts=COUNTS, Test=LOG))
    assert_is(log)
    assert says(log, "The sheet is 'Test'")


def test_two_sheets_that_hold_logs_are_named(tmp_path):
    path = workbook(tmp_path, June=LOG, July=LOG[:100], Counts=COUNTS)
    with pytest.raises(LogError, match=r"'June', 'July' each hold a log.*--sheet"):
        read(path)
    assert_is(read(path, sheet="July"), CYCLE[:99])


def test_where_no_sheet_can_be_read_the_likeliest_gives_the_reason(tmp_path):
    path = workbook(tmp_path, Counts=COUNTS, Test=[row[:2] for row in LOG])
    with pytest.raises(LogError, match=r"'Counts', 'Test' \(--sheet\).*'Test', no battery current"):
        read(path)
