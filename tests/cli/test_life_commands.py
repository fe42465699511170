"""`register`, `baseline`, `status --cabinet` and `export --what`, as users run them."""

import asyncio
import csv
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jarwatch_schemas.tabular.writing import csv_text, guarded, unguarded
from tests.support.history import history_site
from tests.support.life import TODAY, LifeRig, days_ago
from tests.support.live_site import live_site
from tests.support.servers import run_jarwatch

FORMULA = '=HYPERLINK("x");+1'


@pytest.mark.slow
async def test_a_jars_life_from_the_command_line(tmp_path, broker):
    async def run(command, *arguments, status=0):
        running = asyncio.to_thread(run_jarwatch, command, site.path, *arguments)
        done = await site.meanwhile(running)
        assert done.returncode == status, done.stderr
        return done.stdout if status == 0 else done.stderr

    async def exported(what):
        return list(csv.DictReader((await run("export", "--what", what)).splitlines()))

    async def exported_once(what, condition):
        async with asyncio.timeout(60):
            while not condition(rows := await exported(what)):
                await site.step()
        return rows

    (tmp_path / "jars.csv").write_text("jar,serial,fitted\n2,OLD,2024-03-01\n")
    tests = {"weekday": f"{days_ago(2):%A}", "hour": 10}
    async with live_site(tmp_path, broker, cabinet={"tests": tests}) as site:
        assert "OLD" in await run("register", "--import", tmp_path / "jars.csv")
        await site.fill()
        await site.send("battery_test", duration_s=60)
        await site.run_until(lambda: site.state.last_test, dt_s=1)
        await site.run(20)
        await site.send("replace_jar", jar=2, serial="NEW", note=FORMULA)
        await exported_once("register", lambda rows: len(rows) == 5)

        assert await run("baseline", "ups1", str(TODAY)) == (
            f"New baseline for 3 jars of string a, from {TODAY}.\n"
        )
        assert "no resistance is known" in await run("baseline", "ups1", "2020-01-01", status=2)
        _, _, last, following, _, heading, *jars = (
            await run("status", "--cabinet", "ups1")
        ).splitlines()
        assert "Test passed" in last
        assert following.startswith(f"Next test: {days_ago(2):%A}")
        assert (heading.split()[0], len(jars)) == ("Jar", 4)
        assert all(word in jars[0] for word in (" V", "°C", "mΩ", "good", "too early to say"))
        assert "unknown" in jars[1]
        as_json = json.loads(await run("status", "--cabinet", "ups1", "--json"))
        assert as_json["jars"][0]["voltage_v"] == pytest.approx(13.5, abs=1)

        register = await exported_once("register", lambda rows: rows[0]["baseline_on"])
        events, trends = await exported("events"), await exported("trends")

    assert [(row["serial"], row["removed_on"]) for row in register[1:3]] == [
        ("OLD", str(TODAY)),
        ("NEW", ""),
    ]
    [replaced] = [row for row in events if row["code"] == "replace_jar"]
    assert (replaced["note"], replaced["result"]) == ("'=HYPERLINK(\"x\");'+1", "ok")
    assert [row["time"] for row in events] == sorted(row["time"] for row in events)
    assert [bool(row["resistance_mohm"]) for row in trends[-4:]] == [True, False, True, True]


async def test_trends_are_exported_by_day_with_no_controller_and_no_file_is_created(tmp_path):
    site = history_site(tmp_path)
    done = run_jarwatch("export", tmp_path / "site.toml", "--what", "trends")
    assert (done.returncode, "has no trends" in done.stderr) == (0, True)
    assert not site.data_dir.exists()

    rig = LifeRig(site)
    for days in (3, 2, 1):
        rig.store(days_ago(days), [0], ambient_c=-days)
    await rig.update()
    span = ("--from", f"{days_ago(2)}T12:00", "--to", days_ago(1))
    done = run_jarwatch("export", tmp_path / "site.toml", "--what", "trends", *span)
    fields = ("date", "jar", "float_voltage_v", "ambient_c", "capacity_pct", "simulated")
    assert [[row[f] for f in fields] for row in csv.DictReader(done.stdout.splitlines())] == [
        [str(days_ago(2)), "1", "13.6", "-2.0", "", "0"],
        [str(days_ago(2)), "2", "13.7", "-2.0", "", "0"],
    ]


@given(st.text("=+-@\uff1d;,\t\r\n \"'a1", max_size=8))
def test_no_text_becomes_a_formula_whichever_separator_a_spreadsheet_uses(text):
    lines = csv_text([["first", text, "last"]]).splitlines(keepends=True)
    for separator in ",;\t":
        cells = [cell for row in csv.reader(lines, delimiter=separator) for cell in row]
        assert not any(cell.lstrip().startswith(tuple("=+-@\uff1d")) for cell in cells)
    assert unguarded(guarded(text)) == text


def test_an_exported_file_tells_a_spreadsheet_that_it_is_utf_8(tmp_path):
    history_site(tmp_path)
    table = tmp_path / "jars.csv"
    run_jarwatch("export", tmp_path / "site.toml", "--what", "register", "-o", table)
    assert table.read_bytes().startswith(b"\xef\xbb\xbfcabinet,string,jar,")
