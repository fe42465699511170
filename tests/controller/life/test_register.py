"""The register: entries, replacements, tables from users, and baselines by date."""

import json

import pytest
from openpyxl import Workbook

from jarwatch_controller.csv_export import register_rows
from jarwatch_controller.life import register_table
from jarwatch_controller.life.register import Entry, RegisterError
from jarwatch_schemas.tabular.writing import csv_text
from tests.support.history import floating, history_site, loaded
from tests.support.life import TODAY, LifeRig, days_ago, resistance_days

LONG_AGO = days_ago(900)


@pytest.fixture
def rig(tmp_path):
    return LifeRig(history_site(tmp_path))


def entry(jar=1, **fields):
    return Entry(cabinet="ups1", string="a", jar=jar, **fields)


async def first_jar(rig):
    await rig.update()
    return (await rig.life.jars("ups1"))[0]


async def test_a_replacement_keeps_the_old_jar_and_is_counted_once(rig):
    await rig.life.enter([entry(model="UP-12", serial="OLD", fitted_on=LONG_AGO)])
    await rig.life.enter([entry(note="top shelf")])
    await rig.command("replace_jar", jar=1, serial=1234, fitted_on=str(days_ago(2)))
    assert not (await rig.command("replace_jar", jar=3)).ok
    await rig.update()

    life = await first_jar(LifeRig(rig.site))
    assert (life.fitted.serial, life.fitted.fitted_on) == ("1234", days_ago(2))
    assert life.fitted.first_day == TODAY
    old = {"model": "UP-12", "serial": "OLD", "fitted_on": LONG_AGO, "note": "top shelf"}
    assert life.earlier == [entry(**old, removed_on=days_ago(2))]


async def test_a_replacement_just_before_a_kill_reaches_the_register_after_it(rig):
    await rig.command("replace_jar", jar=1, serial="NEW")
    life = await first_jar(LifeRig(rig.site))
    assert (life.fitted.serial, life.fitted.fitted_on, len(life.earlier)) == ("NEW", TODAY, 1)


async def test_a_jar_that_was_entered_just_before_its_replace_jar_stays_the_fitted_one(rig):
    await rig.life.enter([entry(serial="NEW", fitted_on=TODAY)])
    await rig.command("replace_jar", jar=1)
    life = await first_jar(rig)
    assert (life.fitted.serial, [old.serial for old in life.earlier]) == ("NEW", [""])


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        (entry(serial="OTHER", fitted_on=TODAY), "send replace_jar first"),
        (entry(serial="GONE"), "was removed on"),
        (entry(3), "has no jar 3"),
        (entry(fitted_on=days_ago(-3)), "give one up to today"),
        (entry(fitted_on=TODAY, removed_on=LONG_AGO), "removed before it was fitted"),
    ],
)
async def test_one_wrong_entry_refuses_all(rig, wrong, words):
    gone = entry(serial="GONE", removed_on=LONG_AGO)
    await rig.life.enter([gone, entry(serial="NOW", fitted_on=LONG_AGO)])
    before = await rig.life.jars()
    with pytest.raises(RegisterError, match=words):
        await rig.life.enter([entry(2, serial="RIGHT"), wrong])
    assert await rig.life.jars() == before


@pytest.mark.parametrize(
    "table",
    [
        b"jar,serial,fitted_on\n1,007,2024-03-04\n",
        b"jar,serial,fitted_on\n1,007,4-Mar-24\n",
        b"\xef\xbb\xbfJar No.;Serial number;Date fitted;Colour\r\n1;007;4.3.2024;grey\r\n",
        "Batteries, March\n\nJAR\tS/N\tInstalled\n1\t007\t2024/3/4 00:00\n".encode("utf-16"),
        b"cabinet,string,jar,serial,fitted\nups1,a,1,007,04/03/2024\nups1,a,2,,25/03/2024\n",
        b"jar,serial,fitted\n1,007,03/04/2024\n2,,03/25/2024\n",
    ],
)
async def test_tables_are_read_as_people_save_them(rig, table):
    await rig.life.enter([entry(model="kept")])
    await rig.life.import_register(table)
    fitted = (await rig.life.jars())[0].fitted
    assert fitted == entry(model="kept", serial="007", fitted_on="2024-03-04")


async def test_a_spreadsheets_numbers_and_dates_are_read(rig, tmp_path):
    book = Workbook()
    for row in (["Jar", "Serial", "Fitted"], [1, 20240304001, LONG_AGO]):
        book.active.append(row)
    book.save(tmp_path / "jars.xlsx")
    assert await rig.life.import_register((tmp_path / "jars.xlsx").read_bytes()) == 1
    assert (await rig.life.jars())[0].fitted == entry(serial="20240304001", fitted_on=LONG_AGO)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (b"", "no line has the headings"),
        (b"\x00\x01\x02" * 99, "neither text nor a spreadsheet"),
        (b"jar,fitted\n1,03/04/2024\n", "line 2: 03/04/2024 may have the day or the month first"),
        (b"jar,fitted\n1,2024-02-30\n", "there is no day"),
        (b"jar,serial\n", "no line under the headings"),
        (b"jar,model,Seriel\n1,A,B\n", "'Seriel' is not known; write serial"),
        (b"jar,serial\n1,2.02403E+11\n", "line 2: a spreadsheet has rounded the serial"),
        ("jar,note\n1,上层\n".encode("gbk"), "line 2: .* save it as CSV UTF-8"),
        ("jar,note\n1,Müller\n".encode() + b"2,\xa0\n", "line 2: .* save it as CSV UTF-8"),
        (b"\xef\xbb\xbfBatteries\njar;note;Col\xff;\n", "damaged, or is not Unicode; save it"),
        ("jar,note\n1,Mü".encode()[:-1], "damaged, or is not Unicode; save it"),
        (b"jar,fitted\n1,soon\n", "not a date"),
        (b"jar,serial\n1,A\n2,B\n1,C\n", "line 4: .* also in line 2"),
        (b"jar,serial\none,A\n", "line 2: jar"),
        (b"jar,serial,sn\n1,A,B\n", "two columns give serial"),
        (b"jar,model,serial\n1,UP-12, 45 W,A\n", "more cells than there are headings"),
        (b"cabinet,jar,serial\nups2,1,A\n", "no cabinet 'ups2'"),
        (b"jar,serial\n1,A\x1b[2J\n", "line 2: serial"),
        (b'jar,note\n1,"top\n2,bottom\n', "line 2 opens a quote that is never closed"),
        (b"jar,fitted\n1,2024-02-30 \x1b[2J\n", "there is no day '2024-02-30 .x1b"),
    ],
)
async def test_a_table_that_would_need_a_guess_is_refused(rig, table, words):
    with pytest.raises(RegisterError, match=words):
        await rig.life.import_register(table)


async def test_an_exported_register_imports_again_unchanged(rig, tmp_path):
    await rig.life.enter(
        [
            entry(serial="=1+1", removed_on=LONG_AGO),
            entry(serial="'-7", model="12 V; +45 W", fitted_on=LONG_AGO, note='say "hello"'),
        ]
    )
    lives = await rig.life.jars()
    table = csv_text(register_rows(lives)).encode()
    (tmp_path / "other").mkdir()
    for target in (rig, LifeRig(history_site(tmp_path / "other"))):
        await target.life.import_register(table)
        assert await target.life.jars() == lives


@pytest.mark.parametrize(
    "entries",
    [
        pytest.param([entry(note="left; top"), entry(2, note="right; top")], id="semicolons"),
        pytest.param([entry(note="shelf\n1,2"), entry(2, note="\0\1\2" * 9)], id="controls"),
        pytest.param([entry(serial=" A  1\u200b", removed_on=LONG_AGO)], id="spaces"),
        pytest.param(
            [entry(serial="A"), entry(serial="A", removed_on=LONG_AGO)], id="fitted again"
        ),
    ],
)
async def test_what_the_console_has_entered_is_not_changed_by_an_export(rig, tmp_path, entries):
    await rig.life.enter(entries)
    lives = await rig.life.jars()
    (tmp_path / "other").mkdir()
    for target in (rig, LifeRig(history_site(tmp_path / "other"))):
        await target.life.import_register(csv_text(register_rows(lives)).encode())
        assert await target.life.jars() == lives


async def test_a_rounded_serial_is_refused_in_the_console_too(rig):
    with pytest.raises(RegisterError, match="has rounded the serial"):
        await rig.life.enter([entry(serial="2.02403E+11")])


@pytest.mark.parametrize(
    ("table", "most", "words"),
    [
        (lambda n: "jar,note,colour\n1,," + "x" * n, 1000, "line 2 has a cell of over 1,000"),
        (lambda n: "jar,note" + ",x" * (n - 2) + "\n1,", 200, "line 1 has over 200 cells"),
        (lambda n: "Batteries\n" * (n - 1) + "jar,note\n1,", 100, "no line has the headings"),
        (lambda n: "jar,removed\n" + "1,2024-03-04\n" * n, 50, "line 52: .* over 50 rows"),
    ],
    ids=["cell", "columns", "titles", "rows of one jar"],
)
async def test_a_table_has_a_largest_size(rig, table, most, words):
    await rig.life.import_register(table(most).encode())
    with pytest.raises(RegisterError, match=words):
        await rig.life.import_register(table(most + 1).encode())


async def test_a_table_has_a_largest_number_of_rows(rig, monkeypatch):
    monkeypatch.setattr(register_table, "_MOST_ROWS", 2)
    assert await rig.life.import_register(b"jar,note\n1,a\n2,b\n") == 2
    with pytest.raises(RegisterError, match="over 2 rows; import them in parts"):
        await rig.life.import_register(b"jar,note\n1,a\n2,b\n1,c\n")


async def test_a_huge_file_is_refused_unread(rig):
    with pytest.raises(RegisterError, match="larger than 20 MB"):
        await rig.life.import_register(bytes(20_000_001))


async def test_a_baseline_by_date_changes_the_verdict_and_spares_a_newer_jar(rig):
    await rig.take((loaded if 100 <= n < 200 else floating)(n) for n in range(300))
    report = rig.controller.views["ups1"].health_report
    now, string = [jar.resistance_mohm for jar in report().jars], report().strings[0]
    # Both jars rose by 60% yesterday, on a scale that was twice today's.
    then = [[2 * mohm / 1.6 for mohm in now]] * 10 + [[2 * mohm for mohm in now]]
    rig.file.put_days("ups1", "a", resistance_days(then, [2 * string.resistance_scale_mohm] * 11))
    await rig.life.enter([entry(2, fitted_on=days_ago(3))])
    await rig.update()

    for command in await rig.life.baseline_commands("ups1", days_ago(5)):
        assert (await rig.command("set_baseline", **json.loads(command.encode()))).ok
    first, second = (jar.resistance_rise_pct for jar in report().jars)
    assert (first, second < 30) == (pytest.approx(60, abs=1), True)
    life = await first_jar(rig)
    assert (life.fitted.baseline_on, life.forecast.state) == (days_ago(5), "due")
    with pytest.raises(RegisterError, match="no resistance is known"):
        await rig.life.baseline_commands("ups1", days_ago(12))


async def test_a_monitors_baseline_comes_from_its_own_milliohms(rig):
    rig.file.put_days("ups1", "a", resistance_days([[3.0, 3.1], [4, 4]], name="monitor_mohm"))
    [command] = await rig.life.baseline_commands("ups1", days_ago(2), jar=2)
    assert (command.source, command.by_jar) == ("monitor", {2: 3.1})


@pytest.mark.parametrize(
    ("baseline_mohm", "words"), [([5, 5], "has not been measured"), ([5, 5, 5], "has no jar 3")]
)
async def test_a_baseline_that_cannot_be_set_is_refused(rig, baseline_mohm, words):
    reply = await rig.command("set_baseline", baseline_mohm=baseline_mohm)
    assert (reply.code, words in reply.message) == ("invalid", True)


async def test_the_date_fitted_counts_as_age_until_the_jar_is_replaced(rig):
    async def used_pct():
        await rig.update()
        return [jar.life_used_pct for jar in rig.controller.views["ups1"].health_report().jars]

    await rig.take(floating(n) for n in range(3))
    await rig.life.enter([entry(fitted_on=days_ago(2192))])
    assert await used_pct() == pytest.approx([120, 0], abs=0.1)
    await rig.command("replace_jar", jar=1, fitted_on=str(days_ago(365)))
    assert await used_pct() == pytest.approx([20, 0], abs=0.1)


@pytest.mark.parametrize("fitted_on", ["0202-01-01", str(days_ago(-3))])
async def test_a_replacement_on_a_day_that_cannot_be_is_refused(rig, fitted_on):
    assert (await rig.command("replace_jar", jar=1, fitted_on=fitted_on)).code == "invalid"


async def test_a_replaced_jar_is_never_removed_before_it_was_fitted(rig):
    await rig.life.enter([entry(serial="OLD", fitted_on=days_ago(5))])
    await rig.command("replace_jar", jar=1, serial="NEW", fitted_on=str(LONG_AGO))
    assert [old.removed_on for old in (await first_jar(rig)).earlier] == [days_ago(5)]


async def test_a_first_cell_that_begins_with_a_hash_is_not_a_comment(rig):
    await rig.life.import_register(b"serial,jar\n# top shelf\n#123,1\n")
    assert (await rig.life.jars())[0].fitted == entry(serial="#123")
