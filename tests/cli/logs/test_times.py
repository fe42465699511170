from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pytest

from jarwatch_logs.options import DateOrder, LogError
from jarwatch_logs.time_formats import split_time
from tests.support.logs import CYCLE, START, assert_is, cycle, read, says, write

UTC_START = START.replace(tzinfo=UTC)


def timed(folder, spell, points=CYCLE, heading="time"):
    return write(folder, f"{heading};V;A", lambda p: f"{spell(p)};{p.v};{p.a}", points)


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S,000",
        "%Y/%m/%d %H:%M",
        "%Y%m%dT%H%M%S",
        "%Y%m%d %H%M%S",
        "%Y%m%d%H%M%S",
        "%Y-%m-%d_%H-%M-%S",
        "%d.%m.%Y %H:%M:%S",
        "%d.%m.%y %H.%M.%S",
        "%d/%m/%Y %H:%M",
        "%d/%m/%y %H:%M",
        "%y-%m-%d %H:%M",
        "%-m/%-d/%y %-I:%M:%S %p",
        "%m/%d/%Y, %I:%M\u202f%p",
        "%d-%b-%y %H:%M:%S",
        "%d. Juni %Y %H:%M",
        "mar. %d juin %Y %H:%M",
        "%B %dth, %Y at %I:%M %p",
        "%a %b %d %H:%M:%S UTC %Y",
        "%a, %d %b %Y %H:%M:%S +0000",
        "%H:%M:%S %d-%m-%Y",
        "%Y年%m月%d日 %H:%M:%S",
        "%Y-%m-%d;%H:%M:%S",
        "%m/%d/%Y;%I:%M:%S %p",
        "%Y%m%d;%H:%M",
        "%d/%m/%Y;%Hh%M",
        "%m/%d/%Y;%I:%M:%S;%p",
        "%d.%m.%Y;%H:%M",
    ],
)
def test_dates_in_any_usual_spelling(tmp_path, form):
    heading = ("Timestamp", "Date;Time", "Date;Time;AM/PM")[form.count(";")]
    log = read(timed(tmp_path, lambda p: p.time().strftime(form), heading=heading))
    assert_is(log)
    assert log.start == UTC_START


def test_a_column_each_from_year_to_minute(tmp_path):
    heading = "Year;Month;Day;Hour;Minute"
    assert_is(read(timed(tmp_path, lambda p: f"{p.time():%Y;%m;%d;%H;%M}", heading=heading)))


def test_a_date_written_only_when_it_changes(tmp_path):
    def spell(p):
        return f"{p.time():%Y-%m-%d;%H:%M}" if p.s in (0, 5400) else f";{p.time():%H:%M}"

    assert_is(read(timed(tmp_path, spell, heading="Date;Time")))


@pytest.mark.parametrize("scale", [1, 10**3, 10**6, 10**9])
def test_epochs_in_any_unit(tmp_path, scale):
    log = read(timed(tmp_path, lambda p: int(p.time(UTC_START).timestamp()) * scale))
    assert_is(log)
    assert abs(log.start - UTC_START) < timedelta(milliseconds=1)


def test_a_spreadsheets_serial_days(tmp_path):
    log = read(timed(tmp_path, lambda p: (p.time() - datetime(1899, 12, 30)) / timedelta(days=1)))
    assert_is(log)
    assert log.start == UTC_START


@pytest.mark.parametrize(
    ("heading", "spell"),
    [
        ("Time (min)", lambda p: p.s / 60),
        ("hours", lambda p: p.s / 3600),
        ("millis", lambda p: 5000 + p.s * 1000),
        ("elapsed", lambda p: timedelta(seconds=p.s)),
        ("elapsed", lambda p: f"{p.s // 3600 + 23}:{p.s // 60 % 60:02}:00"),
        ("elapsed", lambda p: timedelta(hours=23, seconds=p.s)),
        ("elapsed", lambda p: f"{p.s // 3600}h {p.s // 60 % 60}m"),
        ("elapsed", lambda p: f"{p.s // 60}:00"),
        ("time", lambda p: f"{p.time():%M:%S}.0"),
        ("time", lambda p: f"{p.time():%H:%M}"),
        ("time", lambda p: f"{p.time():%H%M%S}"),
        ("time", lambda p: f"{p.time():%I:%M:%S %p}"),
    ],
)
def test_times_without_dates(tmp_path, heading, spell):
    log = read(timed(tmp_path, spell, heading=heading))
    assert_is(log)
    assert log.start is None


@pytest.mark.parametrize(("unit", "unit_s"), [("min", 60), ("h", 3600), ("ms", 0.001)])
def test_a_bare_count_that_cannot_be_seconds_names_the_flag(tmp_path, unit, unit_s):
    path = timed(tmp_path, lambda p: p.s / unit_s)
    with pytest.raises(LogError, match="--time-unit"):
        read(path)
    assert_is(read(path, time_unit=unit))


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_midnight_tells_day_from_month(tmp_path, form):
    start = datetime(2025, 3, 4, 22, 30)
    log = read(timed(tmp_path, lambda p: p.time(start).strftime(form)))
    assert log.start == start.replace(tzinfo=UTC)


def test_one_doubtful_date_is_left_out_and_the_flag_is_named(tmp_path):
    path = timed(tmp_path, lambda p: f"03/04/2025 {p.time(datetime(2025, 1, 1)):%H:%M}")
    log = read(path)
    assert_is(log)
    assert log.start is None
    assert says(log, "--date-order")
    assert read(path, date_order=DateOrder.MONTH_FIRST).start == datetime(2025, 3, 4, tzinfo=UTC)


def test_doubtful_dates_that_change_the_durations_are_refused(tmp_path):
    path = timed(tmp_path, lambda p: f"0{3 + 2 * (p.s > 7900)}/04/2025 {timedelta(seconds=p.s)}")
    with pytest.raises(LogError, match=r"day or month first.*--date-order"):
        read(path)


@pytest.mark.parametrize("start", [datetime(2025, 3, 29, 23, 30), datetime(2025, 10, 25, 23, 30)])
@pytest.mark.parametrize(
    ("form", "zone"), [("%z", None), (" %Z", None), ("", "Europe/Berlin"), ("", None)]
)
def test_daylight_saving_neither_adds_nor_takes_an_hour(tmp_path, start, form, zone):
    start = start.replace(tzinfo=UTC)

    def spell(p):
        return p.time(start).astimezone(ZoneInfo("Europe/Berlin")).strftime("%F %T" + form)

    log = read(timed(tmp_path, spell), timezone=zone)
    assert_is(log)
    assert log.start == start if form or zone else says(log, "daylight saving")


def test_a_hole_of_an_hour_on_another_day_stays_a_hole(tmp_path):
    points = [p._replace(s=p.s + 3600 * (p.s >= 9000)) for p in CYCLE]
    assert_is(read(timed(tmp_path, lambda p: p.time(), points)), points)


@pytest.mark.parametrize("spell", [lambda p: p.time(), lambda p: p.time().time(), lambda p: p.s])
def test_newest_first(tmp_path, spell):
    log = read(timed(tmp_path, spell, CYCLE[::-1]))
    assert_is(log)
    assert says(log, "newest row comes first")


def test_downloads_that_overlap_are_joined(tmp_path):
    assert_is(read(timed(tmp_path, lambda p: p.time(), CYCLE[80:] + CYCLE[:100])))


def test_a_timer_that_starts_again_is_refused(tmp_path):
    with pytest.raises(LogError, match="time goes back on line 102"):
        read(timed(tmp_path, lambda p: p.s % 6000, heading="seconds"))


@pytest.mark.parametrize(
    ("form", "cause"),
    [("%F %I:%M", "no AM or PM"), ("%I:%M:%S", "no AM or PM"), ("%b %d %T", "with its year")],
)
def test_a_clock_that_leaves_too_much_out_is_refused(tmp_path, form, cause):
    with pytest.raises(LogError, match=cause):
        read(timed(tmp_path, lambda p: p.time().strftime(form)))


def test_a_stray_date_is_refused(tmp_path):
    path = timed(tmp_path, lambda p: p.time() if p.s else "1970-01-01 00:00:03")
    with pytest.raises(LogError, match="line 2 is decades"):
        read(path)


def test_readings_that_share_a_minute_are_spread_over_it(tmp_path):
    points = cycle(step_s=20)
    assert_is(read(timed(tmp_path, lambda p: f"{p.time():%F %H:%M}", points)), points)


def test_voltage_and_current_on_separate_rows(tmp_path):
    assert_is(read(write(tmp_path, "s,V,A", lambda p: f"{p.s},{p.v},\n{p.s},,{p.a}")))


def test_a_temperature_on_its_own_row_is_carried_forward_and_never_back(tmp_path):
    def rows(p):
        return f"{p.s},{p.v},{p.a}," + (f"\n{p.s + 5},,,{p.c}" if p.s % 600 == 0 else "")

    log = read(write(tmp_path, "s,V,A,temp", rows))
    assert_is(log)
    jar_c = [frame.strings[0].jar_c[0] for frame in log.frames()]
    assert (jar_c[0], jar_c[1], jar_c[50], jar_c[51]) == (None, 20.0, 20.0, 21.0)


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        (["Time"], lambda p: [p.time()]),
        (["Date", "Time"], lambda p: [p.time().date(), p.time().time()]),
        (["Elapsed"], lambda p: [timedelta(hours=23, seconds=p.s)]),
    ],
)
def test_a_spreadsheets_own_dates_and_times(tmp_path, headings, cells):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Data")
    for row in (["Capacity test"], [], [*headings, "V", "A"]):
        sheet.append(row)
    for p in CYCLE:
        sheet.append([*cells(p), p.v, p.a])
    book.save(tmp_path / "log.xlsx")
    log = read(tmp_path / "log.xlsx")
    assert_is(log)
    assert says(log, "'Data'")


@pytest.mark.parametrize("clock", ["00:00:00", "23:59:59", "07:08:09.25", "12:30:01.123456789"])
@pytest.mark.parametrize("zone", ["", "Z", "+05:30", "-00:00", "-08:00"])
def test_an_iso_time_is_read_as_it_is_by_the_general_rules(clock, zone):
    # The bracket keeps the second cell from the quick way.
    assert split_time(f"2025-06-17T{clock}{zone}") == split_time(f"[2025-06-17T{clock}{zone}]")
