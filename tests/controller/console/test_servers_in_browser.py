"""The cabinet's page shows its shutdown stages and its servers."""

from playwright.sync_api import expect

from tests.support.browser import region, visit
from tests.support.console import controlling
from tests.support.frames import make_frame
from tests.support.live_site import secret
from tests.support.nut import upsmon
from tests.support.servers import free_port


def test_the_page_shows_who_is_logged_in_and_who_has_stopped(browser, tmp_path, broker):
    port, login = free_port(), {"password": secret(tmp_path, "nut", "s3cret")}
    nut = {"port": port, "users": {"lab": login | {"shutdown_after_s": 100}, "core": login}}
    with (
        controlling(tmp_path, broker, cabinets=["ups1"], nut=nut) as (process, seen),
        upsmon(port, "lab", "s3cret"),
        upsmon(port, "core", "s3cret"),
        visit(browser, f"{process.url}#/cabinet/ups1") as page,
    ):
        lab, core = (region(page, "Servers").get_by_role("group", name=n) for n in nut["users"])
        expect(lab).to_contain_text("Running")
        expect(lab).to_contain_text("Logged in")
        for uptime_s in range(10, 120, 10):
            seen.publish("telemetry", make_frame(uptime_s, [12.4] * 4, -5.0, mains=False))
        expect(lab).to_contain_text("the outage has lasted 100")
        expect(lab).to_contain_text("Stopped")
        expect(core).to_contain_text("Logged in")
        assert page.errors == []
