"""What each role may do, in headless Chromium. The page refuses, and so does the controller."""

import signal

import pytest
from playwright.sync_api import expect

from tests.support.browser import MARKUP, press, region, visit
from tests.support.console import FLOATING_V, PASSWORD, USERS, controlling, with_users
from tests.support.frames import make_frame
from tests.support.servers import mosquitto
from tests.support.waiting import wait_until

POST = """async ([path, body]) => {
    const headers = { Authorization: `Bearer ${localStorage["jarwatch.token"]}` };
    return (await fetch(`api/${path}`, { method: "POST", headers, body })).status;
}"""
ENTRY = '{"cabinet": "ups1", "string": "a", "jar": 1, "serial": "S1"}'


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("roles")
    http = with_users(folder) | {"private": True}
    with mosquitto(folder) as broker, controlling(folder, broker, http=http) as (process, seen):
        for uptime_s in (10, 20, 30, 40):
            hot = make_frame(uptime_s, FLOATING_V, 0.01, mains=True, jar_c=[44, 47, 44, 44])
            seen.publish("telemetry", hot)
        yield process, seen


@pytest.fixture
def page(browser, running):
    with visit(browser, running[0].url + "#/cabinet/ups1") as page:
        press(page, "Sign in to continue")
        yield page


def sign_in(page, role, password=PASSWORD):
    page.get_by_label("Name").fill(USERS[role])
    page.get_by_label("Password").fill(password)
    page.keyboard.press("Enter")


def expect_refusal(page, button, role):
    page.get_by_role("button", name=button, exact=True).first.click()
    toast = page.get_by_role("status").get_by_text(f"needs the role {role}")
    expect(page.get_by_role("dialog")).to_have_count(0)
    toast.click()


def recorded(seen, role, count):
    """The commands and results in the events of this role's user, once there are so many."""

    def results():
        own = [e for e in seen.all("event") if e["detail"].get("user") == USERS[role]]
        return len(own) >= count and [(e["code"], e["detail"]["result"]) for e in own]

    return wait_until(results, "the events")


def test_a_viewer_reads_and_changes_nothing(page, running):
    sign_in(page, "viewer", "a wrong password")
    expect(page.get_by_role("dialog")).to_contain_text("The name or the password is wrong")
    sign_in(page, "viewer")
    expect(region(page, "Jars")).to_contain_text("13.61")
    for button in ("Acknowledge", "Maintenance", "Float", "Replace jar"):
        expect_refusal(page, button, "operator")
    expect_refusal(page, "Shutdown", "administrator")
    page.get_by_role("link", name="Register").click()
    for button in ("Edit", "Upload", "Choose a baseline"):
        expect_refusal(page, button, "operator")

    attempts = {
        "acknowledge": ["cabinets/ups1/commands/acknowledge", "{}"],
        "shutdown": ["cabinets/ups1/commands/shutdown", "{}"],
        "edit_register": ["register", ENTRY],
        "import_register": ["cabinets/ups1/register.csv", "jar,serial\n1,S1\n"],
        "set_baseline": ["cabinets/ups1/baseline", '{"day": "2026-01-01"}'],
    }
    assert [page.evaluate(POST, attempt) for attempt in attempts.values()] == [403] * 5
    assert recorded(running[1], "viewer", 5) == [(name, "forbidden") for name in attempts]

    press(page, "Sign out")
    expect(page.get_by_role("heading", level=1)).to_have_text("This console needs a sign-in")


def test_an_operator_acknowledges_with_a_note_and_cannot_drop_the_load(page, running):
    sign_in(page, "operator")
    hot = region(page, "Alarms").get_by_role("listitem").filter(has_text="Too hot")
    press(hot, "Acknowledge")
    page.get_by_label("Note").fill(MARKUP)
    page.keyboard.press("Enter")
    expect(hot).to_contain_text("Acknowledged by operator1")
    expect(hot).to_contain_text(MARKUP)
    for button in ("Shutdown", "Restore"):
        expect_refusal(page, button, "administrator")
        assert page.evaluate(POST, [f"cabinets/ups1/commands/{button.lower()}", "{}"]) == 403
    expected = [("acknowledge", "ok"), ("shutdown", "forbidden"), ("restore", "forbidden")]
    assert recorded(running[1], "operator", 3) == expected
    assert running[1].all("shutdown") == []

    page.goto(running[0].url + "#/alarms")
    expect(region(page, "Active alarms").get_by_text(MARKUP)).to_be_visible()


def test_an_administrator_may_shut_down(page, running):
    sign_in(page, "administrator")
    press(page, "Shutdown")
    page.get_by_label("Delay").fill("600")
    page.get_by_label("to confirm").fill("ups1")
    page.keyboard.press("Enter")
    assert recorded(running[1], "administrator", 1) == [("shutdown", "ok")]


def test_the_token_still_signs_in(page, running):
    press(page, "Use the token instead")
    page.get_by_label("Token").fill(running[0].token)
    page.keyboard.press("Enter")
    expect(page.get_by_text("Token · administrator")).to_be_visible()


def test_a_reload_changes_a_role_and_signs_no_one_out(browser, tmp_path, broker):
    with (
        controlling(tmp_path, broker, http=with_users(tmp_path)) as (process, _),
        visit(browser, process.url) as page,
    ):
        press(page, "Sign in")
        sign_in(page, "operator")
        expect(page.get_by_text("operator1 · operator")).to_be_visible()
        site_file = tmp_path / "site.toml"
        site_file.write_text(site_file.read_text().replace('"operator"', '"viewer"'))
        process.child.send_signal(signal.SIGHUP)
        expect(page.get_by_text("operator1 · viewer")).to_be_visible()
