"""The trends, the tables and the event log in headless Chromium, for a cabinet of 40 jars."""

import re
from urllib.parse import parse_qs

import pytest
from playwright.sync_api import expect

from jarwatch_schemas.messages import Quality, StringFrame, StringQuality
from tests.support.browser import MARKUP, PHONE, press, region, visit
from tests.support.console import controlling
from tests.support.frames import make_frame
from tests.support.servers import mosquitto
from tests.support.waiting import wait_until

TABS = ["", "/jars", "/trends", "/register", "/events"]
PAGES = ["", "alarms", "replacements", "events", *(f"cabinet/ups1{tab}" for tab in TABS)]
DAY_MS = 86_400_000


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("records")
    with (
        mosquitto(folder) as broker,
        controlling(folder, broker, days=730, strings={"a": 40}, stale_after_s=600) as both,
    ):
        # A short outage, from which each jar's resistance is measured.
        steps = [(13.6, 0.01)] * 4 + [(12.2, -24.0)] * 4 + [(13.6, 0.01)] * 4
        for step, (jar_v, current_a) in enumerate(steps, 1):
            frame = make_frame(10 * step, [jar_v] * 40, current_a, mains=current_a > 0)
            both[1].publish("telemetry", frame)
        yield both


@pytest.fixture
def show(browser, running):
    """Opens a page, signed in. The time zone is far from UTC, so that a wrong one shows."""
    process = running[0]
    with visit(browser, f"{process.url}#token={process.token}", timezone_id="Asia/Tokyo") as page:
        expect(page.get_by_text("Token · administrator")).to_be_visible()

        def show(path):
            page.goto(f"{process.url}#/{path}")
            return page

        yield show
        assert page.errors == []
        assert all(url.removeprefix("blob:").startswith(process.url) for url in page.asked)


def download(page):
    with page.expect_download() as saved:
        press(page, "Download CSV")
    return saved.value.path().read_text(encoding="utf-8-sig")


def test_a_drag_zooms_every_plot_and_the_address_keeps_the_span(show):
    page = show("cabinet/ups1/trends?jar=a/2")
    expect(region(page, "Trends")).to_contain_text(re.compile("SimulatedThe history up to"))
    resistance = page.get_by_role("figure").first
    expect(resistance).to_contain_text(re.compile("Jar 2.*Baseline.*Watch.*Replace"))
    area = resistance.locator(".nsewdrag").first.bounding_box()
    span = "(plot) => plot.layout.xaxis.range.map(Date.parse)"
    first_ms, last_ms = page.locator(".canvas").last.evaluate(span)
    page.mouse.move(area["x"] + area["width"] / 2, area["y"] + 50)
    page.mouse.down()
    page.mouse.move(area["x"] + area["width"] * 3 / 4, area["y"] + 50, steps=4)
    page.mouse.up()
    expect(resistance).to_contain_text(re.compile(r"Jar 2 17\.[45]\d\smΩ"))
    asked = parse_qs(page.url.partition("?")[2])
    zoomed_ms = [int(asked[end][0]) for end in ("from", "to")]
    assert zoomed_ms[0] == pytest.approx((first_ms + last_ms) / 2, abs=5 * DAY_MS)
    assert page.locator(".canvas").last.evaluate(span)[0] == zoomed_ms[0]
    assert len(download(page).splitlines()) == pytest.approx(40 * 730 / 4, rel=0.05)

    page.get_by_label("Jar", exact=True).select_option(label="Jar 3")
    expect(resistance).to_contain_text("Jar 3")
    press(page, "Month")
    year = resistance.locator(".xtick tspan").filter(has_text=re.compile(r"20\d\d")).first
    expect(year).not_to_have_css("fill", "none")
    press(page, "Day")
    expect(resistance).to_contain_text("Jar voltage")


def test_the_jars_sort_either_way(show, running):
    jar_v = [13.6] * 40
    jar_v[16], jar_v[32] = 13.4, 13.8
    running[1].publish("telemetry", make_frame(200, jar_v, 0.01, mains=True))
    page = show("cabinet/ups1/jars")
    names = page.get_by_role("rowheader")
    expect(names).to_have_count(40)
    for first in ("Jar 17", "Jar 33"):
        press(page, "Voltage")
        expect(names.first).to_have_text(first)


def test_a_jar_that_was_never_measured_shows_no_wear(show):
    page = show("cabinet/ups2/jars")
    expect(page.get_by_role("rowheader")).to_have_count(40)
    expect(page.get_by_role("main")).not_to_contain_text("Wear")


def test_the_register_is_edited_uploaded_and_keeps_a_replaced_jar(show):
    page = show("cabinet/ups1/register")
    dialog, rows = page.get_by_role("dialog"), region(page, "Register").get_by_role("row")
    press(rows.nth(1), "Edit")
    dialog.get_by_label("Serial number").fill(MARKUP)
    dialog.get_by_label("Fitted on").fill("2024-03-01")
    press(dialog, "Save")
    expect(rows.nth(1)).to_contain_text(f"{MARKUP}Mar 1, 2024")

    press(page, "Upload")
    for text in (b"jar;serial\n41;B\n", b"Jar;Serial number\n3;=B3\n"):
        file = {"name": "jars.csv", "mimeType": "text/csv", "buffer": text}
        dialog.get_by_label("File").set_input_files(file)
        press(dialog, "Upload")
        if b"41" in text:
            expect(dialog.get_by_role("alert")).to_contain_text("no jar 41")
            assert "status of 400" in page.errors.pop()
    expect(rows.nth(3)).to_contain_text("=B3")
    assert ",'=B3," in download(page)

    press(rows.nth(1), "Replace")
    dialog.get_by_label("Serial").fill("NEW-1")
    dialog.get_by_label("I understand").check()
    press(dialog, "Replace jar")
    expect(rows.nth(1)).to_contain_text("NEW-1")
    expect(region(page, "Replaced jars")).to_contain_text(MARKUP)

    press(page, "Choose a baseline")
    dialog.get_by_label("Day").fill(page.evaluate("new Date(Date.now() - 1e10).toJSON()")[:10])
    press(dialog, "Set the baseline")
    expect(rows.nth(2)).not_to_contain_text("first measurement")
    assert page.locator("main img").count() == 0


def test_the_event_log_filters_pages_and_downloads(show, running):
    page = show("events")
    for cabinet, note in [("ups1", "first"), ("ups2", MARKUP)]:
        for _ in range(26):
            running[1].publish(
                "command/maintenance", {"user": "bms", "note": note}, cabinet=cabinet
            )

    def announced(cabinet):
        events = running[1].all("event", cabinet)
        return sum(event["detail"].get("user") == "bms" for event in events)

    # An event is saved before it is announced.
    wait_until(lambda: announced("ups1") == announced("ups2") == 26, "every event")
    entries = region(page, "Event log").get_by_role("listitem")
    page.get_by_label("User").fill("bms")
    page.keyboard.press("Enter")
    expect(entries.filter(has_text="bms (claimed)")).to_have_count(50)
    press(page, "Older →")
    expect(entries).to_have_count(2)
    page.get_by_label("Cabinet").select_option("ups2")
    expect(entries.filter(has_text=MARKUP)).to_have_count(26)
    page.reload()
    expect(entries).to_have_count(26)
    assert len(download(page).splitlines()) == 1 + 26
    page.get_by_label("To", exact=True).fill("2020-01-01")
    expect(page.get_by_text("No event matches")).to_be_visible()


def test_a_cabinet_with_only_a_string_voltage_says_what_it_cannot_know(show, running):
    quality = StringQuality(jar_v=Quality(fitted=False), current_a=Quality(estimated=True))
    string = StringFrame(id="a", voltage_v=490.0, current_a=-12.0, quality=quality)
    frame = make_frame(1, [], 0.0, mains=False).model_copy(update={"strings": [string]})
    running[1].publish("telemetry", frame, cabinet="ups2")
    page = show("cabinet/ups2")
    expect(region(page, "Jars")).to_contain_text("a weak jar cannot be found")
    expect(page.locator(".key-figures")).to_contain_text("≈ −12.0 A (estimated)")
    expect(page.get_by_role("figure").first).to_contain_text(
        re.compile(r"String voltage\s*490\.00")
    )


def test_every_page_and_report_fits_a_phone(browser, running):
    url, width = running[0].url, PHONE["viewport"]["width"]
    with visit(browser, url, **PHONE) as page:
        for path in [*(f"#/{path}" for path in PAGES), "reports", "reports/ups1/inspection"]:
            page.goto(url + path)
            if path.startswith("#"):
                current = page.locator("[aria-current]")
                expect(current).to_have_attribute("href", path)
                expect(page.get_by_text("Loading…")).to_have_count(0)
            if path.endswith("trends"):
                expect(page.locator(".canvas svg").last).to_be_attached()
            assert page.evaluate("document.documentElement.scrollWidth") <= width, path
        assert page.errors == []
