"""The system's Chromium, headless, and pages that remember every error."""

from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.servers import find_program
from tests.support.waiting import LIMIT_S

MARKUP = '<img src=x onerror="alert(1)"><b>bold</b>'
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}

_OFF_THE_NETWORK = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def chromium():
    expect.set_options(timeout=1000 * LIMIT_S)
    with sync_playwright() as playwright:
        program = find_program("chromium")
        browser = playwright.chromium.launch(executable_path=program, args=_OFF_THE_NETWORK)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def visit(browser, url, **options):
    """A page in a new profile. `errors` gathers those of every tab, and `asked` their requests."""
    with browser.new_context(**options) as context:
        context.set_default_timeout(1000 * LIMIT_S)
        page = context.new_page()
        page.errors, page.asked = [], []
        context.on("weberror", lambda thrown: page.errors.append(thrown.error.stack))
        context.on("console", lambda said: said.type == "error" and page.errors.append(said.text))
        context.on("request", lambda request: page.asked.append(request.url))
        page.goto(url)
        yield page


def press(within, name):
    within.get_by_role("button", name=name, exact=True).click()


def region(page, name):
    return page.get_by_role("region", name=name)
