"""Take the manual's pictures from the demo: `python -m tests.docs.screenshots`."""

from pathlib import Path
from tempfile import TemporaryDirectory

from tests.docs.pages import DOCS
from tests.support.browser import chromium, visit
from tests.support.demo import Demo


def view(height):
    return {"viewport": {"width": 1440, "height": height}, "color_scheme": "dark"}


def main():
    with (
        TemporaryDirectory() as folder,
        chromium() as browser,
        Demo(Path(folder), "--speed", "20") as demo,
        visit(browser, f"{demo.url}#token={demo.token}", **view(900)) as fleet,
        visit(browser, f"{demo.url}#token={demo.token}", **view(1130)) as cabinet,
    ):
        cabinet.get_by_role("link", name="ups1").first.click()
        for page, name in ((cabinet, "console"), (fleet, "fleet")):
            page.get_by_text("are signalled to shut down").first.wait_for(timeout=180_000)
            page.screenshot(path=DOCS / f"images/{name}.png")
        cabinet.emulate_media(color_scheme="light")
        cabinet.goto(f"{demo.url}#/cabinet/ups1/trends?jar=a/3")
        cabinet.locator(".canvas svg").last.wait_for(state="attached")
        cabinet.screenshot(path=DOCS / "images/trends.png")
        demo.stop()


if __name__ == "__main__":
    main()
