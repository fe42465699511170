"""The console in headless Chromium, used as an operator would."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.browser import MARKUP, PHONE, press, region, visit
from tests.support.console import controlling
from tests.support.demo import Demo
from tests.support.frames import make_frame
from tests.support.waiting import wait_until


def commands(seen):
    return [event for event in seen.all("event") if event["kind"] == "command"]


def test_a_user_watches_an_outage_finds_the_weak_jar_and_opens_the_report(browser, tmp_path):
    with Demo(tmp_path, "--scenario", "quiet", "--cabinets", 4, "--speed", 400) as demo:
        demo.wait_for("The scenario has ended")
        with visit(browser, f"{demo.url}#token={demo.token}") as page:
            heading, dialog = page.get_by_role("heading", level=1), page.get_by_role("dialog")
            expect(heading).to_have_text("All 4 cabinets are normal")
            assert demo.token not in page.url

            press(page, "Weaken a jar")
            dialog.get_by_role("combobox").select_option(label="ups4: Jar 3")
            press(dialog, "Weaken")
            expect(dialog).to_be_hidden()
            press(page, "Fail mains")
            expect(page.get_by_text("4 of 4 on battery")).to_be_visible()
            dropped = page.get_by_role("link").filter(has_text="Load off").filter(has_text="ups4")
            dropped.click()
            press(page, "Restore mains")

            weak = region(page, "Jars").get_by_role("button").filter(has_not_text="Good")
            expect(weak).to_have_count(1)
            expect(weak).to_contain_text(re.compile(r"Jar 3\d+\.\d\d\sV.*°C\d+\.\d\smΩ"))
            expect(region(page, "Discharges")).to_contain_text("Jar 3 of string a")

            alarms = region(page, "Alarms").get_by_role("listitem")
            cutoff = alarms.filter(has_text="Reached cutoff")
            expect(cutoff).to_contain_text(re.compile("jar 3 of string a.*Recharge fully"))
            press(cutoff, "Acknowledge")
            press(dialog, "Acknowledge")
            expect(cutoff).to_have_count(0)
            expect(alarms.filter(has_text="Capacity lost").get_by_role("button")).to_be_visible()

            history = region(page, "History")
            expect(history.get_by_role("figure").first).to_contain_text("Jar 3")
            press(history, "Table")
            for span in ("By the second", "By the minute"):
                press(history, span)
                expect(history.get_by_role("cell", name="no", exact=True).first).to_be_visible()

            with page.expect_popup() as opened:
                region(page, "Discharges").get_by_role("link", name="Report", exact=True).click()
            expect(opened.value.locator("body")).to_contain_text("Replace 1 of 6 jars")

            press(page, "Overheat a jar")
            press(dialog, "Overheat")
            expect(page.locator(".heading .badge").first).to_have_text(
                re.compile("^Critical · (Jar 1 is too hot|Load off)$")
            )
            expect(alarms.filter(has_text="Too hot")).to_contain_text("Jar 1 of string a")
            assert page.errors == []
            assert all(url.startswith(demo.url) for url in page.asked)


def test_by_keyboard_on_a_phone_markup_stays_text_and_danger_is_confirmed(
    browser, tmp_path, broker
):
    with (
        controlling(tmp_path, broker, cabinets=["ups1"], description=MARKUP) as (process, seen),
        visit(browser, process.url, **PHONE) as page,
    ):
        keys, dialog = page.keyboard, page.get_by_role("dialog")

        def tab_to(target):
            expect(target).to_be_visible()
            for _ in range(60):
                keys.press("Tab")
                if target.evaluate("element => element === document.activeElement"):
                    return
            pytest.fail(f"{target} cannot be reached by keyboard")

        def fits():
            return page.evaluate("document.documentElement.scrollWidth") <= 360

        tab_to(page.get_by_role("link").filter(has_text=MARKUP))
        assert fits()
        keys.press("Enter")
        tab_to(shutdown := page.get_by_role("button", name="Shutdown", exact=True))
        live = page.get_by_text(re.compile(r"Live \d"))
        expect(live).not_to_have_text(live.inner_text())
        expect(shutdown).to_be_focused()
        assert fits()

        keys.press("Enter")
        dialog.get_by_label("Token").fill("a wrong token")
        keys.press("Enter")
        expect(dialog).to_contain_text("not the console's token")
        dialog.get_by_label("Token").fill(process.token)
        keys.press("Enter")
        dialog.get_by_label("Delay").fill("600")
        assert dialog.get_by_label("Stay off").input_value() == "true"
        dialog.get_by_label("Stay off").select_option(label="No")
        dialog.get_by_label("Note").fill(MARKUP)
        dialog.get_by_label("to confirm").fill("ups2")
        keys.press("Enter")
        expect(dialog).to_contain_text("Nothing has been sent")
        dialog.get_by_label("to confirm").fill("ups1")
        keys.press("Enter")
        expect(region(page, "Events")).to_contain_text(MARKUP)
        [sent] = wait_until(lambda: commands(seen))
        assert (sent["code"], sent["detail"]["arguments"]["delay_s"]) == ("shutdown", 600)
        assert sent["detail"]["arguments"]["stay_off"] is False

        press(page, "Battery test")
        dialog.get_by_label("I understand").check()
        press(dialog, "Battery test")
        expect(dialog.get_by_role("alert")).to_contain_text("Test refused: a shutdown is due")
        keys.press("Escape")

        with page.expect_popup() as opened:
            page.get_by_role("link", name="Open the battery report").click()
        expect(opened.value.locator("header")).to_contain_text(MARKUP)
        assert page.locator("main img").count() == 0
        assert page.errors == []


def test_a_card_shows_its_whole_description(browser, tmp_path, broker):
    description = "Server room on the second floor of the east building, beside the lift"
    with (
        controlling(tmp_path, broker, cabinets=["ups1"], description=description) as (process, _),
        visit(browser, process.url, **PHONE) as page,
    ):
        line = page.get_by_text(description)
        expect(line).to_be_visible()
        assert line.evaluate("element => element.scrollWidth <= element.clientWidth")


def test_the_history_of_single_cells_is_in_millivolts(browser, tmp_path, broker):
    with (
        controlling(tmp_path, broker, cells=1) as (process, seen),
        visit(browser, process.url + "#/cabinet/ups1") as page,
    ):
        seen.publish("telemetry", make_frame(10, [2.271, 2.274, 2.268, 2.27], 0.01, mains=True))
        history = region(page, "History")
        expect(history.get_by_role("figure").first).to_contain_text("Lowest 2.268")
        press(history, "Table")
        expect(history.get_by_role("cell", name="2.274").first).to_be_visible()


def test_stale_data_a_lost_broker_and_a_lost_controller_are_plain(browser, tmp_path, broker):
    with (
        controlling(tmp_path, broker, stale_after_s=1, http={"private": True}) as (process, _),
        visit(browser, process.url + "#/cabinet/ups1") as page,
    ):
        press(page, "Sign in to continue")
        page.get_by_label("Token").fill(process.token)
        page.keyboard.press("Enter")
        alerts = page.get_by_role("alert")
        expect(alerts).to_contain_text(re.compile(r"No data for \d+ s"))
        expect(region(page, "Jars").get_by_text("No reading")).to_have_count(4)
        expect(region(page, "Jars")).not_to_contain_text("13.6")

        broker.kill()
        expect(alerts.first).to_contain_text("not connected to the MQTT broker")
        process.kill()
        expect(alerts.first).to_contain_text("No connection to the controller")
        expect(page).to_have_title(re.compile("^Not live"))
        process.start()
        expect(page.get_by_text("No connection to the controller")).to_be_hidden()


def test_one_of_five_hundred_cabinets_is_found_by_name_or_by_level(browser, tmp_path, broker):
    names = [f"ups{number}" for number in range(1, 501)]
    with (
        controlling(tmp_path, broker, cabinets=names) as (process, _),
        visit(browser, process.url) as page,
    ):
        cabinets = page.locator("a.card, a.tile")
        expect(page.get_by_role("heading", level=1)).to_have_text("499 cabinets send no data")
        expect(cabinets).to_have_count(500)
        page.get_by_role("searchbox").fill("UPS432")
        expect(cabinets).to_have_text([re.compile("ups432")])
        page.get_by_role("searchbox").clear()
        press(page, "1 Normal")
        expect(cabinets).to_have_text([re.compile("ups1.*Float")])
        assert page.errors == []


def test_a_switched_bank_shows_each_batterys_role(browser, tmp_path):
    with Demo(tmp_path, "--scenario", "bank", "--speed", 1) as demo:
        demo.wait_for("Load on")
        with visit(browser, demo.url) as page:
            page.locator("a.card").click()
            batteries = region(page, "Batteries").get_by_role("button")
            role = re.compile(r"Battery \d+(On load|Charging|Spare|Isolated)")
            expect(batteries).to_have_text([role] * 10)
            expect(batteries.nth(1)).to_contain_text("Battery 2Isolated")
            expect(region(page, "Discharges")).to_have_count(0)
            page.get_by_role("link", name="Trends").click()
            press(page, "Day")
            expect(page.get_by_role("figure").first).to_contain_text("Battery 1")
            for tab in ("Jars", "Register"):
                page.get_by_role("link", name=tab).click()
                expect(page.get_by_role("rowheader")).to_have_count(10)
            with page.expect_popup() as opened:
                page.get_by_role("link", name="Inspection report").click()
            expect(opened.value.locator("header")).to_contain_text("10 switched batteries")
            assert page.errors == []
