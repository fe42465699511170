"""Logs as UPSs and their programs write them. All but those of the real upslog are made up."""

from datetime import UTC, datetime

import numpy as np
import pytest
import typer

from jarwatch_logs.options import LogError, LogOptions
from jarwatch_logs.upslog import SUGGESTED_FORMAT
from tests.support import nut
from tests.support.logs import CYCLE, START, assert_is, read, says, write
from tests.support.waiting import wait_until

POINTS = CYCLE[:130] + CYCLE[135:]
ON_BATTERY = np.array([p.a < 0 for p in POINTS])


def either(p, on_mains, on_battery):
    return on_battery if p.a < 0 else on_mains


def status(p):
    return either(p, "OL CHRG" if p.a > 1 else "OL", "OB DISCHRG LB" if p.v < 11 else "OB DISCHRG")


def assert_draws(log, watts):
    """The battery gives this power in the outage, and nothing on mains."""
    string = log.strings[0]
    np.testing.assert_allclose(log.elapsed_s, [p.s - POINTS[0].s for p in POINTS])
    np.testing.assert_allclose(string.voltage_v, [p.v for p in POINTS], atol=0.006)
    np.testing.assert_allclose(-(string.current_a * string.voltage_v)[ON_BATTERY], watts)
    assert not np.nan_to_num(string.current_a[~ON_BATTERY]).any()
    assert log.current_estimated


def table(folder, header, cells):
    return write(folder, f"s,Battery voltage,{header}", lambda p: f"{p.s},{p.v},{cells(p)}", POINTS)


@pytest.mark.parametrize(
    ("heading", "on", "off"),
    [
        ("ups.status", "OL", "OB DISCHRG"),
        ("Status", "[OL TRIM]", "[OB]"),
        ("Status", "BOOST", "DISCHRG"),
        ("STATUS", "ONLINE", "ONBATT LOWBATT"),
        ("Mode", "On Line", "On Battery"),
        ("State", "Normal", "Battery"),
        ("Power source", "Utility Power", "Battery Power"),
        ("Battery status", "Battery charging", "Discharging"),
        ("Status", "AC Normal", "AC Abnormal"),
        ("Status", "Battery fully charged", "Battery discharging"),
        ("Input Voltage", "229.5", "1.4"),
        ("LINEV", "119.0 Volts", "0.0 Volts"),
        ("Vmin,Vmax", "0,231", "0,0"),
        ("ups.status", "OL", "OL CAL"),
        ("ups.status", "OL DISCHRG", "OB DISCHRG"),
    ],
)
def test_the_load_is_on_the_battery_only_while_the_log_says_so(tmp_path, heading, on, off):
    points = POINTS[:130] + POINTS[-10:]
    header = f"s,Vbat,Load (%),{heading}"
    path = write(tmp_path, header, lambda p: f"{p.s},{p.v},17,{either(p, on, off)}", points)
    string = read(path, rated_w=400).strings[0]
    watts = [either(p, 0, -80) for p in points]
    np.testing.assert_allclose(string.current_a * string.voltage_v, watts)


@pytest.mark.parametrize(
    ("header", "cells", "flags"),
    [
        ("ups.load", "017", {"rated_w": 400}),
        ("LOADPCT", "17.0 Percent", {"rated_w": 400}),
        ("Load", "17%", {"rated_w": 400}),
        ("Load", "17", {"rated_w": 400}),
        ("Load (%)", "0.17", {"rated_w": 400, "load_unit": "fraction"}),
        ("Load (%)", "0.5", {"rated_w": 13600, "load_unit": "%"}),
        ("Load", "0.5%", {"rated_w": 13600}),
        ("Load", "68", {"load_unit": "W"}),
        ("Load", "68 W", {}),
        ("Load (W)", "68", {}),
        ("Watts", "68", {}),
        ("Output power (kW)", "0.068", {}),
        ("ups.load,ups.realpower", "30,68", {}),
        ("ups.load,ups.realpower", "17,0", {"rated_w": 400}),
        ("ups.load,ups.realpower.nominal,ups.power", "17,400,99", {}),
        ("%out,%Wout,Iout", "25,17,0.4", {"rated_w": 400}),
        ("Load (%),Capacity (%),Input power (W)", "17,100,99", {"rated_w": 400}),
        ("ups.load,battery.current", "17,0.00", {"rated_w": 400}),
        ("ups.load,battery.current", "17,NA", {"rated_w": 400}),
        ("ups.load,battery.current", "17,655.29", {"rated_w": 400, "current_column": "none"}),
        ("ups.load", "17", {"rated_w": 400, "current_column": "ups.load"}),
        ("x", "17", {"rated_w": 400, "load_column": "x"}),
        ("ups.realpower", "80", {"current_column": "ups.realpower"}),
        ("ups.realpower", "35", {"efficiency": 0.5, "idle_w": 10}),
    ],
)
def test_the_current_is_estimated_from_a_load_in_percent_or_watts(tmp_path, header, cells, flags):
    log = read(table(tmp_path, f"ups.status,{header}", lambda p: f"{status(p)},{cells}"), **flags)
    assert_draws(log, 80)
    assert says(log, "estimated, not measured")


@pytest.mark.parametrize(
    ("header", "cells", "flags", "flag"),
    [
        ("ups.load", "17", {}, "--rated-w"),
        ("ups.load,ups.power.nominal", "17,700", {}, "--rated-w"),
        ("ups.load,battery.current", "17,0", {}, "--rated-w"),
        ("Load", "17", {}, "--load-unit"),
        ("Load", "340", {"rated_w": 400}, "--load-unit"),
        ("Load", "150", {"rated_w": 400}, "--load-unit"),
        ("Load (%)", "0.17", {"rated_w": 400}, "--load-unit fraction"),
        ("Load (%)", "17", {"rated_w": 40_000}, "would give.*--rated-w"),
        ("ups.load", "17", {"load_unit": "VA"}, "--load-unit VA"),
        ("Load L1 (%),Load L2 (%)", "17,20", {"rated_w": 400}, "--load-column"),
        ("ups.load", "0", {"rated_w": 400}, "no load while on battery.*--load-a"),
        ("ups.power", "99", {}, "--load-column"),
    ],
)
def test_a_load_that_would_need_a_guess_names_the_flag(tmp_path, header, cells, flags, flag):
    with pytest.raises(LogError, match=flag):
        read(table(tmp_path, f"ups.status,{header}", lambda p: f"{status(p)},{cells}"), **flags)


def test_a_load_with_no_sign_of_the_outage_names_the_flag(tmp_path):
    path = write(tmp_path, "s,V,Load %", lambda p: f"{p.s},{p.v},17", CYCLE[10:130])
    with pytest.raises(LogError, match="--mains-column none"):
        read(path, rated_w=400)
    string = read(path, rated_w=400, mains_column="none").strings[0]
    np.testing.assert_allclose(string.current_a * string.voltage_v, -80)


def test_an_input_voltage_that_the_ups_does_not_measure_is_no_outage(tmp_path):
    path = write(tmp_path, "s,V,Load %,Input V", lambda p: f"{p.s},{p.v},17,0", CYCLE[:10])
    with pytest.raises(LogError, match=r"never shows mains.*--mains-column"):
        read(path, rated_w=400)


@pytest.mark.parametrize(("on", "off"), [(2, 3), (3, 5), ("Battery normal", "Battery low")])
@pytest.mark.parametrize("flags", [{}, {"mains_column": "Status"}])
def test_a_status_that_does_not_speak_of_mains_is_not_read_as_an_outage(tmp_path, on, off, flags):
    path = table(tmp_path, "Status,Load (W)", lambda p: f"{either(p, on, off)},68")
    with pytest.raises(LogError, match="--mains-column"):
        read(path, load_column="Load (W)", **flags)


@pytest.mark.parametrize(("outage_v", "noted"), [(140, True), (0, False)])
def test_a_discharge_that_the_input_voltage_hides_gets_a_note(tmp_path, outage_v, noted):
    path = table(tmp_path, "Input voltage,ups.load", lambda p: f"{either(p, 230, outage_v)},17")
    assert bool(says(read(path, rated_w=400), "fallen as in a discharge")) is noted


def test_the_upss_output_current_is_not_taken_for_the_batterys(tmp_path):
    path = table(tmp_path, "ups.status,Current (A)", lambda p: f"{status(p)},0.9")
    with pytest.raises(LogError, match=r"as large on float.*--current-column.*--load-a"):
        read(path)
    named = read(path, current_column="Current (A)")
    np.testing.assert_allclose(named.strings[0].current_a[ON_BATTERY], -0.9)
    path = table(tmp_path, "ups.status,Current (A),ups.load", lambda p: f"{status(p)},0.9,17")
    assert_draws(read(path, rated_w=400), 80)


def test_a_measured_current_is_preferred_to_the_load(tmp_path):
    path = table(tmp_path, "ups.status,ups.load,battery.current", lambda p: f"{status(p)},17,{p.a}")
    log = read(path, rated_w=400)
    assert_is(log, POINTS)
    assert not log.current_estimated


def test_the_batterys_own_power_is_not_taken_for_the_load(tmp_path):
    log = read(table(tmp_path, "ups.status,Power (W)", lambda p: f"{status(p)},{abs(p.a) * p.v}"))
    assert_is(log, POINTS)
    assert not log.current_estimated


def test_a_device_that_is_online_says_nothing_about_the_mains(tmp_path):
    assert read(table(tmp_path, "A,Status", lambda p: f"{p.a},online")).mains is None


def test_a_steady_load_stops_when_mains_returns(tmp_path):
    current_a = read(table(tmp_path, "Status", status), load_a=6.5).strings[0].current_a
    assert np.nan_to_num(current_a).tolist() == [either(p, 0, -6.5) for p in POINTS]


def test_a_steady_load_covers_a_test_that_was_made_with_mains_on(tmp_path):
    path = write(tmp_path, "s,V,mains", lambda p: f"{p.s},{p.v},yes", CYCLE[10:130])
    assert_is(read(path, load_a=6.5), CYCLE[10:130])


@pytest.mark.parametrize(
    "flags",
    [
        {"rated_w": 0},
        {"efficiency": 85},
        {"idle_w": -1},
        {"interval_s": float("nan")},
        {"year": 25},
        {"interval_s": 1, "time_column": "1"},
        {"load_column": "3", "load_a": 1},
    ],
)
def test_flags_that_make_no_sense_are_refused(flags):
    with pytest.raises(typer.BadParameter):
        LogOptions(**flags)


def upslog_line(p, more=""):
    return f"{p.time():%Y%m%d %H%M%S} 90 {either(p, 230.0, 0.0)} 017 [{status(p)}] NA 50.0{more}"


def test_upslogs_default_format_is_refused_with_one_that_works(tmp_path):
    with pytest.raises(LogError, match=r"no battery voltage.*%VAR battery\.voltage%"):
        read(write(tmp_path, "", upslog_line, POINTS))


@pytest.mark.parametrize("more", [" {v}", " 230.0 {v} 1800", " -1 {v} NA", " 12.0 {v}"])
def test_upslog_with_the_voltage_added(tmp_path, more):
    path = write(tmp_path, "", lambda p: upslog_line(p, more.format(v=p.v)), POINTS)
    log = read(path, rated_w=400)
    assert_draws(log, 80)
    assert log.start == START.replace(tzinfo=UTC)


def test_upslog_with_a_current_is_read_by_itself_or_by_column_numbers(tmp_path):
    path = write(tmp_path, "", lambda p: upslog_line(p, f" {p.a} {p.v}"), POINTS)
    assert_is(read(path), POINTS)
    assert_is(read(path, time_column="2", voltage_column="10", current_column="9"), POINTS)


def test_two_added_columns_that_could_be_the_voltage_name_the_flags(tmp_path):
    path = write(tmp_path, "", lambda p: upslog_line(p, f" {p.v} {p.c + 4}"), POINTS)
    with pytest.raises(LogError, match=r"several.*--upslog-format.*--voltage-column"):
        read(path, rated_w=400)
    assert_draws(read(path, rated_w=400, jars=1), 80)


def test_a_line_that_the_loss_of_power_cut_short_is_left_out(tmp_path):
    path = write(tmp_path, "", lambda p: upslog_line(p, f" {p.v}"), POINTS)
    path.write_text(path.read_text() + "20250618 030000 90 0.0 01")
    log = read(path, rated_w=400)
    assert_draws(log, 80)
    assert says(log, "cut short")


def test_a_upslog_of_several_upss_is_not_mixed(tmp_path):
    def lines(p):
        return "\n".join(f"{ups}@nas\t{upslog_line(p, f' {p.v}')}" for ups in "ab")

    path = write(tmp_path, "", lines, POINTS)
    with pytest.raises(LogError, match="--cabinet"):
        read(path, rated_w=400)
    assert_draws(read(path, rated_w=400, cabinet="b@nas"), 80)


@pytest.mark.parametrize(
    ("form", "line"),
    [
        ("%ETIME% %VAR ups.status% %VAR battery.voltage% %VAR ups.load%", "{t:%s} {s} {v} 17"),
        (
            "%TIME @Y-@m-@d @H:@M:@S%;%VAR ups.load%%%;%VAR battery.voltage%;%VAR ups.status%",
            "{t:%F %T};17%;{v};{s}",
        ),
        (
            "%TIME @d.@m.@Y%%t%TIME @T% V=%VAR battery.voltage% (%VAR ups.status%) %VAR ups.load%",
            "{t:%d.%m.%Y}\t{t:%T} V={v} ({s}) 17",
        ),
    ],
)
def test_any_upslog_format_can_be_given(tmp_path, form, line):
    path = write(tmp_path, "", lambda p: line.format(t=p.time(), s=status(p), v=p.v), POINTS)
    assert_draws(read(path, rated_w=400, upslog_format=form), 80)
    with pytest.raises(LogError, match="do not match --upslog-format"):
        read(path, upslog_format=SUGGESTED_FORMAT)


@pytest.mark.parametrize("brackets", ["{}", "[{}]"])
def test_a_status_of_several_words_between_spaces_is_one_cell(tmp_path, brackets):
    def line(p):
        return f"{p.time():%Y%m%d %H%M%S} NA {brackets.format(status(p))} {p.v} 17"

    header = "date time ups.temperature ups.status battery.voltage ups.load"
    assert_draws(read(write(tmp_path, header, line, POINTS), rated_w=400), 80)
    path = write(tmp_path, "", line, POINTS)
    assert_draws(read(path, rated_w=400, voltage_column="5", load_column="6"), 80)


@pytest.mark.parametrize("form", [None, SUGGESTED_FORMAT])
def test_the_real_upslog(tmp_path, form):
    variables = {"ups.status": "OB DISCHRG", "ups.load": "017", "battery.voltage": "12.50"}
    with nut.upslog(variables, form) as upslog:
        wait_until(lambda: upslog.output().count("[OB DISCHRG]") >= 3)
        (path := tmp_path / "ups.log").write_text(upslog.output())
    if form is None:
        with pytest.raises(LogError, match="default format, which has no battery voltage"):
            read(path)
        return
    for flags in ({}, {"upslog_format": form}):
        assert read(path, rated_w=400, **flags).strings[0].current_a[-1] == pytest.approx(-6.4)


def data_record(p):
    line_v = either(p, 230, 0)
    return f"000.0,000.0,230.0,{p.v:05.2f},50.00,17.0,00.0,000.0,000.0,{line_v:05.1f},100.0,1"


@pytest.mark.parametrize(
    ("prefix", "dated"),
    [
        ("{:%b %e %T} nas apcupsd[7]:", False),
        ("{:%b %d %T} nas daemon.info apcupsd:", False),
        ("{:%FT%T}.000000+00:00 nas apcupsd[7]:", True),
        ("{:%FT%T}+0000 nas apcupsd[7]:", True),
        ("{:%a %b %e %T %Y} daemon.info apcupsd[7]:", True),
        ("<30>1 {:%FT%T}Z nas apcupsd 7 - -", True),
    ],
)
def test_apcupsds_data_records_among_other_lines(tmp_path, prefix, dated):
    def lines(p):
        start = prefix.format(p.time())
        other = start.replace("apcupsd", "cron")
        return f'{start} Power failure.\n{start} {data_record(p)}\n{other} said "1,2,3'

    log = read(write(tmp_path, "", lines, POINTS), rated_w=400)
    assert_draws(log, 80)
    assert log.start == (START.replace(tzinfo=UTC) if dated else None)
    assert log.strings[0].jar_c is None


@pytest.mark.parametrize("start", ["2024-12-31", "2024-02-28", "2024-02-29", "2025-02-28"])
def test_a_system_log_without_years_crosses_any_midnight(tmp_path, start):
    evening = datetime.fromisoformat(f"{start} 22:30Z")

    def line(p):
        return f"{p.time(evening):%b %e %T} nas apcupsd[7]: {data_record(p)}"

    path = write(tmp_path, "", line, POINTS)
    assert_draws(read(path, rated_w=400), 80)
    assert_draws(log := read(path, rated_w=400, year=evening.year), 80)
    assert log.start == evening
    with pytest.raises(LogError, match="--year"):
        read(path, rated_w=400, timezone="UTC")


def test_the_data_records_of_several_hosts_are_not_mixed(tmp_path):
    def lines(p):
        return "\n".join(f"{p.time():%FT%TZ} {host} apcupsd[7]: {data_record(p)}" for host in "ab")

    path = write(tmp_path, "", lines, POINTS)
    with pytest.raises(LogError, match="a, b; choose one with --cabinet"):
        read(path, rated_w=400)
    assert_draws(read(path, rated_w=400, cabinet="a"), 80)


@pytest.mark.parametrize("prefix", ["", "Jun 17 22:30:00 nas apcupsd[7]: "])
def test_apcupsds_status_reports_give_their_own_rating(tmp_path, prefix):
    def report(p):
        lines = [
            "APC      : 001,036,0881",
            f"DATE     : {p.time():%F %T} +0200  ",
            f"STATUS   : {either(p, 'ONLINE', 'ONBATT')} ",
            "LOADPCT  : 17.0 Percent",
            f"BATTV    : {p.v} Volts",
            "NOMBATTV : 12.0 Volts",
            "NOMPOWER : 400 Watts",
            f"END APC  : {p.time():%F %T} +0200",
        ]
        return "\n".join(prefix + line for line in lines)

    assert_draws(read(write(tmp_path, "", report, POINTS)), 80)


@pytest.mark.parametrize("prefix", ["2025-06-17 22:30:00 +0200 ", "Jun 17 22:30:00 a apcupsd[7]:"])
def test_apcupsds_events_alone_are_refused_with_the_setting_to_change(tmp_path, prefix):
    events = ["Power failure.", "Running on UPS batteries."]
    with pytest.raises(LogError, match="DATATIME"):
        read(write(tmp_path, "", lambda event: f"{prefix} {event}", events))
