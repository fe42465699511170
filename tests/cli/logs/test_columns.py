import numpy as np
import pytest

from jarwatch_logs.options import Decimal, LogError
from tests.support.logs import CYCLE, assert_is, read, says, write


def plain(p):
    return f"{p.s},{p.v},{p.a}"


@pytest.mark.parametrize(
    "header",
    [
        "elapsed_s,voltage_v,current_a",
        "Time (s),Battery Voltage (V),Battery Current (A)",
        "t [s],U [V],I [A]",
        "t,V,I",
        "SECONDS,VBAT,IBAT",
        "secs,Volts,Amps",
        "Zeit/s,Batteriespannung/V,Strom/A",
        "Durée,Tension,Intensité",
        "Время,Напряжение,Ток",
        "时间,电压(V),电流(A)",
        "Test_Time(s),battery.voltage,battery.current",
        "# time, V_batt, I_batt",
        "time,12V battery voltage,Current in A",
        "time,String 1 Voltage,String A Current",
        "time,vdc,idc",
        "Time,Ch1,Ch2\ns,V,A",
        "Time,Voltage,Current\n[s],[V],[A]",
        "Discharge test, voltage and current\nDate:,2025-06-17,Rating,17\n\ntime,voltage,current",
    ],
)
def test_headings_are_understood_however_they_are_spelled(tmp_path, header):
    assert_is(read(write(tmp_path, header, plain)))


@pytest.mark.parametrize(
    "header",
    [
        "time,Battery Voltage (mV),Current [mA]",
        "time,batteryVoltage,batteryMilliAmps",
        "TIME,BATTERYVOLTAGE,BATTERYMILLIAMPS",
        "time,voltage,current",
        "time,voltage,current\ns,mV,mA",
        "time,V_bat_mV,I_bat_mA",
        "time,V,I",
    ],
)
def test_millivolts_and_milliamps_are_known_by_name_or_by_size(tmp_path, header):
    assert_is(read(write(tmp_path, header, lambda p: f"{p.s},{p.v * 1000:.0f},{p.a * 1000:.0f}")))


def test_a_heading_may_give_the_step_that_it_counts_in(tmp_path):
    path = write(tmp_path, "s,V,Current (0.01A)", lambda p: f"{p.s},{p.v},{p.a * 100:.0f}")
    assert_is(read(path))


def test_each_cell_may_carry_its_own_unit(tmp_path):
    def row(p):
        return f"{p.s} s,{p.v} V," + (f"{p.a * 1000:g}mA" if abs(p.a) < 1 else f"{p.a}A")

    assert_is(read(write(tmp_path, "time,voltage,current", row)))


def test_decimal_commas_and_grouped_thousands(tmp_path):
    def row(p):
        return f"{p.s:,};{p.v * 1000:,.0f};{p.a}".translate(str.maketrans(",.", ".,"))

    log = read(write(tmp_path, "Zeit [s];U [mV];I [A]", row))
    assert_is(log)
    assert says(log, "decimal mark is a comma")


def test_a_comma_that_could_be_either_names_the_flag(tmp_path):
    points = CYCLE[10:130]
    path = write(
        tmp_path, "s\tV\tA", lambda p: f"{p.s}\t{p.v:.3f}\t{p.a:.3f}".replace(".", ","), points
    )
    with pytest.raises(LogError, match=r"decimals or thousands.*--decimal"):
        read(path)
    assert_is(read(path, decimal=Decimal.COMMA), points)


def test_decimal_commas_between_commas_are_refused(tmp_path):
    path = write(tmp_path, "time,voltage,current", lambda p: plain(p).replace(".", ","))
    with pytest.raises(LogError, match="line 2 has 5 cells under 3 headings"):
        read(path)


def test_other_things_voltages_and_currents_are_passed_over(tmp_path):
    header = "Input Voltage,PV current,samplePeriodMilliSec,Min Voltage,Load current,s,Vbat,Ibat"
    assert_is(read(write(tmp_path, header, lambda p: f"230,4,1000,10.5,9,{plain(p)}")))


def test_two_columns_that_could_be_the_voltage_name_the_flag(tmp_path):
    path = write(tmp_path, "time,voltage,current,Voltage", lambda p: f"{plain(p)},{p.v + 0.3}")
    with pytest.raises(LogError, match=r"column 2.*column 4.*--voltage-column"):
        read(path)
    with pytest.raises(LogError, match="--voltage-column 2 or 4"):
        read(path, voltage_column="voltage")
    assert_is(read(path, voltage_column="2"))


def test_a_column_that_is_only_repeated_is_no_doubt(tmp_path):
    assert_is(read(write(tmp_path, "time,voltage,current,voltage", lambda p: f"{plain(p)},{p.v}")))


def test_no_current_names_both_ways_out(tmp_path):
    points = CYCLE[10:130]
    path = write(tmp_path, "time,voltage", lambda p: f"{p.s},{p.v}", points)
    with pytest.raises(LogError, match=r"--current-column.*--load-a"):
        read(path)
    assert_is(read(path, load_a=6.5), points)


def test_a_file_without_headings_is_read_by_column_numbers(tmp_path):
    path = write(tmp_path, "", plain)
    with pytest.raises(LogError, match=r"--time-column.*no headings"):
        read(path)
    assert_is(read(path, time_column="1", voltage_column="2", current_column="3"))


def test_a_misspelt_column_gets_the_nearest_name(tmp_path):
    with pytest.raises(LogError, match="did you mean current"):
        read(write(tmp_path, "time,voltage,current", plain), current_column="curent")


def test_power_stands_in_for_current(tmp_path):
    assert_is(read(write(tmp_path, "s,V,Battery power (W)", lambda p: f"{p.s},{p.v},{p.v * p.a}")))


def test_charge_and_discharge_currents_in_columns_of_their_own(tmp_path):
    def row(p):
        return f"{p.s},{p.v}," + (f"{p.a}," if p.a >= 0 else f",{-p.a}")

    assert_is(read(write(tmp_path, "s,V,Charge current,Discharge current", row)))


def test_footers_and_repeated_headings_are_not_readings(tmp_path):
    header = "time,voltage,current"
    after = {3000: f"\n\n{header}", CYCLE[-1].s: "\nAverage,12.1,-3\n,12.1,-3\nEnd of report"}
    log = read(write(tmp_path, header, lambda p: plain(p) + after.get(p.s, "")))
    assert_is(log)
    assert says(log, "'Average' on line 199")


def test_columns_that_change_places_are_refused(tmp_path):
    swap = {3000: "\ntime,current,voltage"}
    with pytest.raises(LogError, match="columns change on line 53"):
        read(write(tmp_path, "time,voltage,current", lambda p: plain(p) + swap.get(p.s, "")))


@pytest.mark.parametrize("hole", ["", "NaN", "N/A", "#N/A", "null", "--", "9.9E+37", "oops"])
def test_a_missing_voltage_is_null_and_a_missing_current_is_bridged(tmp_path, hole):
    odd = {3000: f"3000,{hole},-6.5", 3600: f"3600,12.0,{hole}"}
    log = read(write(tmp_path, "s,V,A", lambda p: odd.get(p.s) or plain(p)))
    frames = list(log.frames())
    assert (frames[50].strings[0].voltage_v, frames[50].strings[0].jar_v) == (None, [None])
    assert frames[60].strings[0].current_a == -6.5


def test_a_current_that_stays_missing_is_null(tmp_path):
    path = write(tmp_path, "s,V,A", lambda p: f"{p.s},{p.v}," if 3000 <= p.s < 3600 else plain(p))
    assert np.flatnonzero(np.isnan(read(path).strings[0].current_a)).tolist() == [*range(53, 60)]


def test_a_column_of_mostly_words_is_refused(tmp_path):
    path = write(tmp_path, "s,V,A", lambda p: plain(p) if p.s < 3000 else f"{p.s},{p.v},high load")
    with pytest.raises(LogError, match="'high load' on line 52"):
        read(path)


@pytest.mark.parametrize(
    ("heading", "scale", "offset", "encoding"),
    [
        ("Temp (°C)", 1, 0, "cp1252"),
        ("Temp (°F)", 1.8, 32, "utf-16"),
        ("Temp °F", 1.8, 32, "mac-roman"),
        ("temperature", 1.8, 32, "utf-8"),
        ("T [K]", 1, 273.15, "utf-8"),
        ("Tbat", 1, 0, "utf-8"),
        ("T", 1, 0, "utf-8"),
    ],
)
def test_temperatures_come_out_in_celsius(tmp_path, heading, scale, offset, encoding):
    def row(p):
        return f"{plain(p)},{p.c * scale + offset:.2f}"

    log = read(write(tmp_path, f"time,V,A,{heading}", row, encoding=encoding))
    np.testing.assert_allclose(log.strings[0].jar_c[:, 0], [p.c for p in CYCLE])


@pytest.mark.parametrize(
    ("heading", "on", "off"),
    [
        ("mains", "true", "false"),
        ("AC OK", "1", "0"),
        ("ups.status", "OL CHRG", "OB DISCHRG LB"),
        ("on_battery", "no", "yes"),
        ("Power fail", "0", "1"),
        ("Grid", "231.5", "0.0"),
        ("UPS status", "ONLINE REPLACEBATT", "ONBATT REPLACEBATT"),
        ("ups.status", "OL", "OB"),
        ("Mains", "Mains on", "Mains off"),
        ("Grid status", "AC OK", "AC failure"),
        ("Mains", "present", "not present"),
        ("Mains", "OK", "not OK"),
        ("Mains", "mains", "no mains"),
        ("AC fail", "OK", "FAIL"),
        ("AC fail", "AC on", "AC off"),
        ("Outage", "no outage", "outage"),
        ("on_battery", "Online", "On battery"),
    ],
)
def test_a_mains_column(tmp_path, heading, on, off):
    log = read(
        write(tmp_path, f"s,V,A,{heading}", lambda p: f"{plain(p)},{on if p.a > 0 else off}")
    )
    assert [frame.mains for frame in log.frames()] == [p.a > 0 for p in CYCLE]


def test_a_nut_log_keeps_its_mains_column_when_the_outage_comes_late(tmp_path, monkeypatch):
    monkeypatch.setattr("jarwatch_logs.table.SAMPLE_ROWS", 5)
    path = write(tmp_path, "s,V,A,ups.status", lambda p: f"{plain(p)},{'OL' if p.a > 0 else 'OB'}")
    assert [frame.mains for frame in read(path).frames()] == [p.a > 0 for p in CYCLE]


def test_no_data_in_a_mains_column_is_no_outage(tmp_path):
    def row(p):
        return f"{plain(p)},{'No data' if p is CYCLE[1] else p.a > 0}"

    log = read(write(tmp_path, "s,V,A,mains", row))
    assert [frame.mains for frame in log.frames()] == [p.a > 0 for p in CYCLE]


@pytest.mark.parametrize(
    ("columns", "above_v"),
    [("Block* [V]", [0, 0.1]), ("Block [12] *V?", [0, 0.1]), ("3-4", [0, 0.1]), ("4-3", [0.1, 0])],
)
def test_jar_columns_are_chosen_by_pattern_or_by_range(tmp_path, columns, above_v):
    header = "s,A,Block 1 [V],Block 2 [V],Block 1 [C],Block 2 [C]"
    path = write(tmp_path, header, lambda p: f"{p.s},{p.a},{p.v},{p.v + 0.1},{p.c},{p.c}")
    jar_v = read(path, jar_columns=columns).strings[0].jar_v
    assert jar_v[0] - CYCLE[0].v == pytest.approx(above_v)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Jar {}", "jar_{}_v", "V{}", "Block{:02} (V)", "Batt {} Voltage", "{}"]
)
@pytest.mark.parametrize("with_string", [False, True])
def test_one_column_a_jar(tmp_path, name, with_string):
    numbers = [10, *range(1, 10)]
    header = "time,current," + ",".join(map(name.format, numbers)) + ",Voltage" * with_string

    def row(p):
        jar_v = [p.v + (n - 1) / 100 for n in numbers]
        return ",".join(map(str, [p.s, p.a, *jar_v, *[sum(jar_v)] * with_string]))

    log = read(write(tmp_path, header, row))
    assert_is(log)
    assert log.strings[0].jar_v[0] == pytest.approx(13.62 + np.arange(10) / 100)
    assert (log.strings[0].voltage_v is not None) == with_string


@pytest.mark.parametrize("second_row", ["s,A,V,°C,V,°C", ",Current,Voltage,Temp,Voltage,Temp"])
def test_headings_grouped_under_merged_cells(tmp_path, second_row):
    header = f"Time,Battery current,Jar 1,,Jar 2,\n{second_row}"
    log = read(write(tmp_path, header, lambda p: f"{p.s},{p.a},{p.v},21,{p.v},22"))
    assert_is(log)
    assert log.strings[0].jar_c[0].tolist() == [21, 22]


def test_columns_lined_up_with_spaces(tmp_path):
    header = "Time (s)   Voltage (V)  Current (A)"
    assert_is(read(write(tmp_path, header, lambda p: f"{p.s:8} {p.v:12} {p.a:12}")))


def test_jars_with_any_headings_can_be_named(tmp_path):
    path = write(tmp_path, "s,A,left,right", lambda p: f"{p.s},{p.a},{p.v},{p.v}")
    assert read(path, jar_columns="3-4").jars == read(path, jar_columns="left,r*").jars == 2


def test_a_string_alone_needs_its_jars_counted(tmp_path):
    path = write(tmp_path, "s,V,A", lambda p: f"{p.s},{4 * p.v},{p.a}")
    with pytest.raises(LogError, match=r"not 1 jar.*--jars 4"):
        read(path)
    log = read(path, jars=4)
    assert_is(log)
    assert not log.jars_measured


def test_the_wrong_number_of_cells_is_refused(tmp_path):
    with pytest.raises(LogError, match="--cells 3"):
        read(write(tmp_path, "s,V,A", lambda p: f"{p.s},{p.v / 2},{p.a}"))
    with pytest.raises(LogError, match="--cells 1"):
        read(write(tmp_path, "s,A,Cell 1,Cell 2", lambda p: f"{p.s},{p.a},{p.v / 6},{p.v / 6}"))


def test_taps_are_not_taken_for_jars(tmp_path):
    path = write(tmp_path, "s,A,V1,V2,V3", lambda p: f"{p.s},{p.a},{p.v},{2 * p.v},{3 * p.v}")
    with pytest.raises(LogError, match="taps"):
        read(path)


def test_a_positive_earth_plant(tmp_path):
    assert_is(read(write(tmp_path, "s,V,A", lambda p: f"{p.s},{-4 * p.v},{p.a}"), jars=4))


def test_a_row_for_each_sensor(tmp_path):
    lines = [f"sensor.battery_voltage,{p.v},{p.time().isoformat()}Z" for p in CYCLE]
    lines += [f"sensor.battery_current,{p.a},{p.time().isoformat()}Z" for p in CYCLE]
    assert_is(read(write(tmp_path, "entity_id,state,last_changed", str, lines)))


def test_a_row_for_each_jar(tmp_path):
    def rows(p):
        return "\n".join(f"{p.s},{jar},{p.v + jar - 1},{p.a}" for jar in (1, 2))

    log = read(write(tmp_path, "time,jar,voltage,current", rows))
    assert_is(log)
    assert log.strings[0].jar_v[0] == pytest.approx([13.62, 14.62])


@pytest.fixture
def exported(tmp_path):
    def rows(p):
        return "\n".join(
            f"{p.time().isoformat()}Z,{cabinet},{string},{str(p.a > 0).lower()},19.5,"
            f"{p.a * share},{2 * p.v},{p.v},{p.v},{p.c},"
            for cabinet, string, share in (("ups1", "a", 1), ("ups1", "b", 0.5), ("ups2", "a", 2))
        )

    header = (
        "time,cabinet,string,mains,ambient_c,current_a,voltage_v,jar_1_v,jar_2_v,jar_1_c,jar_2_c"
    )
    return write(tmp_path, header, rows)


def test_an_export_is_read_back_with_its_strings_in_parallel(exported):
    log = read(exported, cabinet="ups1")
    assert_is(log)
    frame = list(log.frames())[20]
    assert [(each.id, each.current_a) for each in frame.strings] == [("a", -6.5), ("b", -3.25)]
    assert (frame.mains, frame.ambient_c, frame.strings[0].jar_c) == (False, 19.5, [20.0, None])


def test_one_string_of_an_export_can_be_chosen(exported):
    assert [each.id for each in read(exported, cabinet="ups1", string="b").strings] == ["b"]
    with pytest.raises(LogError, match="holds only a, b"):
        read(exported, cabinet="ups1", string="c")


def test_several_cabinets_are_never_mixed(exported):
    with pytest.raises(LogError, match="ups1, ups2; choose one with --cabinet"):
        read(exported)


@pytest.mark.parametrize(("cell", "assumed"), [("", True), ("n/a", True), ("20", False)])
def test_a_temperature_column_without_values_is_reported(tmp_path, cell, assumed):
    log = read(write(tmp_path, "time_s,volts,amps,temp_c", lambda p: f"{plain(p)},{cell}"))
    assert says(log, "25 °C is assumed") is assumed
