"""The routes of the record: trends, the register, the lists of the whole site, and reports."""

import csv
import io
import time
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np
import pytest

from jarwatch_controller.console import trend_plots
from jarwatch_controller.console.routes import events, trends
from jarwatch_controller.console.routes.register import MAX_UPLOAD_BYTES
from jarwatch_controller.history.rows import DAY_MS
from jarwatch_schemas.messages import Frame, Quality, StringFrame, StringQuality
from tests.support.console import FLOATING_V, add_days, console_site, serving

CABINET = "/api/cabinets/ups1"
FORMULA = '=HYPERLINK("x")\r\nSet-Cookie: a,"b'


async def post(served, path, **options):
    response = await served.ask("POST", path, headers=served.bearer, **options)
    return response.status, (await response.json())["message"]


async def table(served, path):
    text = (await served.text(path)).lstrip("\ufeff")
    return list(csv.DictReader(io.StringIO(text, newline="")))


def now_ms():
    return round(1000 * time.time())


def plots(answer):
    return {plot["title"]: plot for plot in answer["plots"]}


def lines(plot):
    return {line["name"]: line["values"] for line in plot["lines"]}


async def discharge_until_jar_2_is_empty(served):
    """Jar 2 drops further than the others as the load comes on, and again as it goes off."""
    # Without a time, frames that come faster than their uptime would be dated in the future.
    feed = partial(served.feed, "ups1", time=datetime.now(UTC))
    await feed(frames=3)
    for jar_v in (11.3, 11.2, 10.9, 10.0, 9.9):
        await feed([12.1, jar_v, 12.1, 12.1], -24.0, frames=8, mains=False)
    await feed([13.0] * 4, 2.0, frames=8)
    journal = await served.json_when(f"{CABINET}/journal", lambda found: found["discharges"])
    return journal["discharges"][0]["id"]


async def test_five_years_come_as_a_band_with_one_jar_and_its_limits(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(trends, "MAX_DOWNLOADED", 2000)
    site = console_site(tmp_path, broker.port, strings={"a": 20, "b": 20})
    add_days(site, "ups1", 1826, simulated=True)
    async with serving(site) as served:
        answer = await served.json(f"{CABINET}/trends?string=b&jar=2")
        month = await table(served, f"{CABINET}/trends.csv?start_ms={answer['times'][-30]}")
        assert await served.status(f"{CABINET}/trends.csv") == 400
        assert await served.status(f"{CABINET}/trends?string=b&jar=21") == 404
        assert await served.status(f"{CABINET}/trends?start_ms=2&end_ms=1") == 400
    drawn = lines(plots(answer)["Resistance"])
    assert list(drawn) == ["Lowest", "Highest", "Median", "Jar b 2"]
    assert (drawn["Jar b 2"][0], drawn["Jar b 2"][1825], drawn["Highest"][1825]) == (10, 20, 20)
    assert drawn["Median"][1825] == pytest.approx(10, abs=0.05)
    assert [limit["value"] for limit in plots(answer)["Capacity"]["limits"]] == [90, 80]
    assert {"Ripple voltage", "Ripple current"} < plots(answer).keys()
    assert "Ambient" in lines(plots(answer)["Temperature"])
    [(first_ms, last_ms)] = answer["simulated"]
    assert last_ms - first_ms == 1826 * DAY_MS
    assert (month[1]["jar"], month[1]["simulated"]) == ("2", "1") and len(month) <= 31 * 40


async def test_an_outage_is_shaded_without_a_mains_input(served):
    await served.feed("ups1", [12.3] * 4, -10.0, frames=4, mains=None, ambient_c=21.5)
    day = f"start_ms={now_ms() - DAY_MS}"
    answer = await served.json_when(f"{CABINET}/trends?{day}", lambda a: a["source"] == "readings")
    assert answer["on_battery"] and answer["simulated"] == []
    assert lines(plots(answer)["Temperature"])["Ambient"][-1] == 21.5
    row = (await served.json(f"{CABINET}/history"))["rows"][-1]
    assert (row["mains"], row["on_battery"]) == (None, True)
    saved = (await table(served, f"{CABINET}/trends.csv?{day}"))[-1]
    assert (saved["a.jar4.voltage_v"], saved["a.current_a"], saved["mains"]) == (
        "12.3",
        "-10.0",
        "",
    )


async def test_the_fleets_alarms_come_most_severe_first(served):
    await served.feed("ups1", [12.3] * 4, -10.0, frames=2, mains=False)
    await served.feed("ups2", frames=4, jar_c=[44.0, 47.0, 44.0, 44.0])
    found = await served.json_when("/api/alarms", lambda found: found["total"] >= 2)
    listed = [(alarm["cabinet"], alarm["code"]) for alarm in found["alarms"]]
    assert listed[0] == ("ups2", "jar_hot") and ("ups1", "on_battery") in listed


async def test_the_event_download_has_every_page_and_no_formula(served, monkeypatch):
    monkeypatch.setattr(events, "MAX_PAGE", 2)
    for number in range(5):
        await post(served, f"{CABINET}/commands/maintenance", json={"note": f"{FORMULA}{number}"})
    await served.json_when("/api/event-log?kinds=command", lambda log: len(log["events"]) == 5)
    rows = await table(served, "/api/event-log.csv?kinds=command&limit=1")
    assert [row["note"][-1] for row in rows] == list("43210")
    assert all(row["note"].startswith("'=") for row in rows)
    assert await table(served, "/api/event-log.csv?kinds=command&cabinets=ups2") == []
    monkeypatch.setattr(events, "MAX_DOWNLOADED", 4)
    assert await served.status("/api/event-log.csv?kinds=command") == 400
    assert await served.status("/api/event-log?start=yesterday") == 400


async def test_the_register_survives_its_own_download_and_refuses_a_bad_file_whole(served):
    entry = {"cabinet": "ups1", "string": "a", "jar": 2, "serial": "=1+1", "model": 'Ü,"12"'}
    assert (await post(served, "/api/register", json=entry))[0] == 200
    assert (await post(served, "/api/register", json=entry | {"jar": 9}))[0] == 400
    assert (await post(served, "/api/register", json=entry | {"cabinet": "ups9"}))[0] == 404
    before = (await served.json(f"{CABINET}/register"))["jars"]
    saved = await served.ask("GET", f"{CABINET}/register.csv")
    assert saved.headers["Content-Disposition"].startswith('attachment; filename="hq-ups1-register')
    assert "'=1+1" in await saved.text()
    upload = f"{CABINET}/register.csv"
    assert (await post(served, upload, data=(await saved.text()).encode()))[0] == 200

    for data, said in [
        (b"jar,serial\n1,new\n9,none\n", "no jar 9"),
        (b"cabinet,jar,serial\nups2,1,new\n", "ups2"),
        (b"\x00\xff" * 10_000, "Nothing was changed"),
        (b"x" * (MAX_UPLOAD_BYTES + 1), "larger than 2 MB"),
    ]:
        status, message = await post(served, upload, data=io.BytesIO(data))
        assert status == 400 and said in message
    after = (await served.json(f"{CABINET}/register"))["jars"]
    assert [jar["fitted"] for jar in after] == [jar["fitted"] for jar in before]


async def test_a_baseline_by_date_moves_the_limits_of_the_trend(tmp_path, broker):
    site = console_site(tmp_path, broker.port)
    add_days(site, "ups1", 101)
    today = datetime.now(UTC).date()
    async with serving(site) as served:
        await discharge_until_jar_2_is_empty(served)
        day = str(today - timedelta(days=51))
        status, message = await post(served, f"{CABINET}/baseline", json={"day": day, "note": "n"})
        assert status == 200 and day in message
        assert (await post(served, f"{CABINET}/baseline", json={"day": "2001-01-01"}))[0] == 400
        answer = await served.json_when(f"{CABINET}/trends?jar=2", lambda found: found["marks"])
    limits = {limit["name"]: limit["value"] for limit in plots(answer)["Resistance"]["limits"]}
    assert limits == pytest.approx({"Baseline": 15, "Watch": 19.5, "Replace": 22.5})


async def test_a_discharges_reports_stay_as_they_were_when_its_jar_is_replaced(served):
    id = await discharge_until_jar_2_is_empty(served)
    paths = [f"/reports/ups1?discharge={id}", f"/reports/ups1/capacity-test?discharge={id}"]

    async def pages(paths):
        return [await served.text(path) for path in paths]

    entry = {"cabinet": "ups1", "string": "a", "jar": 2, "serial": "OLD-2"}
    await post(served, "/api/register", json=entry)
    before = await pages(paths)
    assert "OLD-2" in before[1]
    assert "Replace 1 of 4 jars" in before[0] and "Jar 2 ended the test" in before[1]
    listed = (await served.json_when("/api/replacements", lambda found: found["jars"]))["jars"][0]
    assert (listed["jar"], listed["replacement"]) == (2, "due now")
    assert (await table(served, "/api/replacements.csv"))[0]["verdict"] == "replace"
    assert all(
        "Replace 1 of 4" in page for page in await pages(["/reports", "/reports/ups1/inspection"])
    )

    await post(served, f"{CABINET}/commands/replace_jar", json={"jar": 2, "serial": "NEW-2"})
    await served.feed("ups1", FLOATING_V)
    await served.json_when(f"{CABINET}/register", lambda found: found["jars"][1]["earlier"])
    assert await pages(paths) == before
    assert not any("Replace 1 of 4" in page for page in await pages(["/reports/ups1", "/reports"]))


async def test_a_day_that_is_mostly_empty_is_fitted_to_its_readings(served):
    await served.feed("ups1", frames=3)
    start_ms = now_ms() - DAY_MS
    path = f"{CABINET}/trends?start_ms={start_ms}"
    whole = await served.json_when(path, lambda found: found["source"] == "readings")
    fitted = await served.json(f"{path}&fit=true")
    assert (whole["start_ms"], whole["step_s"]) == (start_ms, 58)
    assert fitted["step_s"] == 1 and 0 <= fitted["times"][0] - fitted["start_ms"] <= 120_000


def test_a_line_is_broken_only_where_readings_are_missing():
    on_float, in_an_outage = [120] * 6, [10] * 30
    intervals_s = [*on_float, *in_an_outage, 3600, 3600, *in_an_outage, *on_float]
    gaps = trend_plots._after_a_gap(1000 * np.cumsum(intervals_s), 1000)
    assert np.array(intervals_s)[gaps].tolist() == [3600, 3600]


async def test_single_cells_are_shown_to_the_millivolt(tmp_path, broker):
    async with serving(console_site(tmp_path, broker.port, cells=1)) as served:
        await served.feed("ups1", [2.271, 2.274, 2.268, 2.27], frames=3)
        assert "2.274" in await served.text("/reports/ups1/inspection")
        assert (await served.json(CABINET))["strings"][0]["digits"] == 3
        path = f"{CABINET}/trends?start_ms={now_ms() - 60_000}"
        answer = await served.json_when(path, lambda found: found["source"] == "readings")
    assert plots(answer)["Jar voltage"]["digits"] == 3


async def test_an_inspection_calls_no_silent_cabinet_good(served):
    await served.feed("ups1")
    page = await served.text("/reports")
    heard, silent = page.split('class="cabinet"')[1:]
    assert "13.62" in heard and "The cabinet sends no data" in silent
    assert "Simulated" not in page and "None" not in page


async def test_no_report_names_a_jar_or_trusts_a_current_that_was_not_measured(served):
    quality = StringQuality(jar_v=Quality(fitted=False), current_a=Quality(estimated=True))
    steps = [(54.4, 0.0)] * 3 + [(48.0 - step / 2, -24.0) for step in range(20)] + [(52.0, 0.0)] * 8
    for step, (voltage_v, current_a) in enumerate(steps):
        string = StringFrame(id="a", voltage_v=voltage_v, current_a=current_a, quality=quality)
        frame = Frame(
            boot_id="b", seq=step, uptime_s=10 * step, mains=not current_a, strings=[string]
        )
        served.controller.link.publish("jarwatch/v1/hq/ups1/telemetry", frame.encode())
    journal = await served.json_when(f"{CABINET}/journal", lambda found: found["discharges"])
    for report in ("", "/capacity-test", "/inspection"):
        path = f"/reports/ups1{report}?discharge={journal['discharges'][0]['id']}"
        page = await served.text(path)
        assert "String a" in page and "Jar 1" not in page, report
        assert "estimate" in page and 'class="summary good"' not in page, report
        if report == "/capacity-test":
            assert "This is no verdict" in page


async def test_a_past_span_is_drawn_on_the_scale_of_todays_baseline(tmp_path, broker):
    site = console_site(tmp_path, broker.port)
    add_days(site, "ups1", 100, scale_mohm=10)
    async with serving(site) as served:
        await discharge_until_jar_2_is_empty(served)
        end_ms = now_ms() - 50 * DAY_MS
        plot = plots(await served.json(f"{CABINET}/trends?jar=1&end_ms={end_ms}"))["Resistance"]
    drawn, baseline_mohm = lines(plot)["Jar 1"], plot["limits"][0]["value"]
    assert len(drawn) == 51 and baseline_mohm > 20
    assert drawn[-1] == pytest.approx(baseline_mohm, rel=0.1)
