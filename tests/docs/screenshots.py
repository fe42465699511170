"""Take the manual's pictures from the demo: `python -m tests.docs.screenshots`."""

from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from tests.docs.pages import DOCS
from tests.support.browser import chromium, visit
from tests.support.demo import Demo


def open_console(browser, demo, height, theme="dark"):
    size = {"width": 1440, "height": height}
    return visit(browser, f"{demo.url}#token={demo.token}", viewport=size, color_scheme=theme)


def save(png, name):
    """With 256 colours, the file has about a third of the size."""
    picture = Image.open(BytesIO(png)).convert("RGB")
    picture = picture.quantize(
        256, Image.Quantize.MAXCOVERAGE, kmeans=1000, dither=Image.Dither.NONE
    )
    picture.save(DOCS / f"images/{name}.png", optimize=True)


def outage(browser, folder):
    with (
        Demo(folder, "--speed", "20") as demo,
        open_console(browser, demo, 900) as fleet,
        open_console(browser, demo, 1140) as cabinet,
    ):
        cabinet.goto(f"{demo.url}#/cabinet/ups1")
        cabinet.get_by_text("Servers shutting down").wait_for(timeout=180_000)
        cabinet.get_by_text("are signalled to shut down").first.wait_for()
        of_cabinet = cabinet.screenshot()
        fleet.get_by_text("Shutdown: ").first.wait_for()
        of_fleet = fleet.screenshot()
        demo.stop()
    save(of_cabinet, "console")
    save(of_fleet, "fleet")


def trends(browser, folder):
    with (
        Demo(folder, "--scenario", "quiet") as demo,
        open_console(browser, demo, 1205, "light") as page,
    ):
        demo.wait_for("The scenario has ended")
        page.goto(f"{demo.url}#/cabinet/ups1/trends?jar=a/3")
        page.get_by_text("and the limit is").wait_for(timeout=180_000)
        page.locator(".canvas svg").last.wait_for(state="attached")
        save(page.screenshot(), "trends")
        demo.stop()


def main():
    with chromium() as browser:
        for take in (outage, trends):
            with TemporaryDirectory() as folder:
                take(browser, Path(folder))


if __name__ == "__main__":
    main()
