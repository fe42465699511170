"""Built-in profiles, `based_on`, and makers' tables from files."""

import csv
import subprocess
import sys
from operator import itemgetter

import openpyxl
import pytest

from jarwatch_schemas.profile import Profile, TableRow, shipped_kinds, shipped_profiles
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import parse_site
from tests.support.data import data_file

TIMES = (15, 30, 60, 120)
WATTS = (
    TableRow(end_v_per_cell=1.6, unit="W", minutes=TIMES, loads=(195, 112.5, 66, 36)),
    TableRow(end_v_per_cell=1.8, unit="W", minutes=TIMES, loads=(180, 108, 60, 30)),
)
GRID = "1.60,195,112.5,66,36\n1.80,180,108,60,30\n"


def cabinet(folder, battery):
    text = (
        f'site = "hq"\n[batteries.x]\n{battery}\n[cabinets.u]\nbattery = "x"\nstrings = {{a = 2}}'
    )
    return parse_site(text, folder=folder).cabinet("u")


def from_file(folder, text=None, extra=""):
    if text is not None:
        (folder / "t.csv").write_text(text, encoding="utf-8")
    return cabinet(folder, f'based_on = "agm"\ncapacity_ah = 7.8\ntable_file = "t.csv"\n{extra}')


def test_shipped_tables_hold_the_makers_figures():
    figure = itemgetter("end_v_per_cell", "minutes", "value")
    with data_file("datasheets/discharge_tables.csv").open() as file:
        printed = {
            (f"{r['maker']}-{r['model']}".lower(), r["unit"][0], *map(float, figure(r)))
            for r in csv.DictReader(file)
            if r["source"] not in ("S5", "S8")
        }
    assert printed == {
        (name, row.unit, row.end_v_per_cell, *pair)
        for name, profile in shipped_profiles().items()
        for row in profile.table
        for pair in zip(row.minutes, row.loads, strict=True)
    }
    assert all("current sheet" in each.description for each in shipped_profiles().values())


@pytest.mark.parametrize("kind", shipped_kinds())
def test_every_kind_takes_any_capacity_and_overrides(kind, tmp_path):
    battery = f'based_on = "{kind}"\ncapacity_ah = 300\ncells = 1\nfloat_v_per_cell = 2.25'
    profile = cabinet(tmp_path, battery).profile
    assert (profile.capacity_ah, profile.cells, profile.float_v_per_cell) == (300, 1, 2.25)
    assert profile.construction == (kind if kind in ("gel", "flooded") else "agm")


def test_a_models_table_is_inherited_only_at_its_own_size():
    assert Profile(based_on="csb-gp645", float_v_per_cell=2.25).table
    assert not Profile(based_on="csb-gp645", capacity_ah=12).table


def test_an_unknown_base_gets_a_suggestion(tmp_path):
    with pytest.raises(SiteError, match=r'batteries.x.based_on = "floded".*did you mean flooded'):
        cabinet(tmp_path, 'based_on = "floded"\ncapacity_ah = 9')


@pytest.mark.parametrize(
    "text",
    [
        "Constant power discharge (W) at 25°C\nF.V/Time,15min,30min,1h,2h\n" + GRID,
        "Watts,Minutes,,Hours,\n,15,30,1,2\n" + GRID,
        "Power-Sonic\n\nW;15 min;30 min;1 Hr;2 Hr\n9,6V;195;112,5;66;36\n10,8V;180;108;60;30\n",
        "Watts per cell\nminutes,1.60V,1.80V\n15,32.5,30\n30,18.75,18\n60,11,10\n120,6,5\n",
        "End voltage (V/cell),Time (h),Power (W)\n"
        + "".join(
            f"{row.end_v_per_cell},{minutes / 60},{load}\n"
            for row in WATTS
            for minutes, load in zip(row.minutes, row.loads, strict=True)
        ),
    ],
)
def test_a_table_is_read_as_printed_or_in_long_form(text, tmp_path):
    assert from_file(tmp_path, text).profile.table == WATTS


def test_one_file_may_hold_both_tables_with_gaps(tmp_path):
    amps = "Constant current (A)\nV,15,30,60,120\n1.60,17,9.57,5.57,-\n\n"
    table = from_file(tmp_path, amps + "Constant power (W)\nV,15,30,60,120\n" + GRID).profile.table
    assert table[1:] == WATTS
    assert (table[0].unit, table[0].loads) == ("A", (17, 9.57, 5.57))


def test_a_table_with_a_unit_column_is_read(tmp_path):
    lines = data_file("datasheets/discharge_tables.csv").read_text().splitlines()
    text = "\n".join([lines[0], *(line for line in lines if "UP-PW1245P1" in line)])
    shipped = shipped_profiles()["panasonic-up-pw1245p1"]
    assert set(from_file(tmp_path, text).profile.table) == set(shipped.table)


def test_a_spreadsheet_is_read(tmp_path):
    book = openpyxl.Workbook()
    for cells in (["W", *TIMES], *([row.end_v_per_cell, *row.loads] for row in WATTS)):
        book.active.append(cells)
    book.save(tmp_path / "t.xlsx")
    battery = 'cells = 6\ncapacity_ah = 7.8\ntable_file = "t.xlsx"'
    assert cabinet(tmp_path, battery).profile.table == WATTS


def test_table_unit_settles_a_file_that_names_none(tmp_path):
    text = ",15,30,60,120\n" + GRID
    with pytest.raises(SiteError, match="set table_unit"):
        from_file(tmp_path, text)
    assert from_file(tmp_path, text, 'table_unit = "W"').profile.table == WATTS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "cannot read the file"),
        ("name,phone\nx,y\n", "no discharge table"),
        ("A,15,30,60,120\n" + GRID, "does not fit the table"),
        ("W,15,30,60,120\n1.60,195,212,66,36\n", "loads fall"),
        ("W,15,30,60,120\n1.60,195,oops,66,36\n", "line 2: 'oops' is not a number"),
        ("W,15,30,60,120\n21,195,112,66,36\n", "line 2: '21' is not an end voltage"),
        ("W,15,30,60,120\n" + GRID + "1.60,190,110,60,30\n", "line 4 gives a second figure"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(text, cause, tmp_path):
    with pytest.raises(SiteError, match=cause):
        from_file(tmp_path, text)


def test_the_fingerprint_follows_the_figures_and_not_the_files_place(tmp_path):
    text = "W,15,30,60,120\n" + GRID
    (elsewhere := tmp_path / "pi").mkdir()
    (elsewhere / "other.csv").write_text(text)
    moved = cabinet(elsewhere, 'based_on = "agm"\ncapacity_ah = 7.8\ntable_file = "other.csv"')
    assert from_file(tmp_path, text).fingerprint() == moved.fingerprint()
    assert from_file(tmp_path, text.replace("195", "196")).fingerprint() != moved.fingerprint()


def test_shipped_profiles_load_without_the_file_readers():
    code = (
        "import sys; from jarwatch_schemas.profile import shipped_profiles; shipped_profiles(); "
        "sys.exit('jarwatch_schemas.tabular' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
