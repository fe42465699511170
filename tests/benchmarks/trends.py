"""How long five years of a cabinet take to draw. Run: python -m tests.benchmarks.trends

A real controller serves headless Chromium on the same machine. The time runs from pressing Life
until the browser has painted every plot, so it includes reading the file and the request.
"""

import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from tests.support.browser import chromium, visit
from tests.support.console import controlling
from tests.support.servers import mosquitto

DAYS, RUNS, LIMIT_MS = 1826, 7, 1000
REST_MS = 1500
"""The controller rests after each slow request, and a user looks at a plot for longer than that."""

PAINTED = """async (days) => {
    const frame = () => new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
    const plots = () => [...document.querySelectorAll(".canvas")];
    const isDrawn = (plot) => plot.data?.at(-1).y.length >= days;
    while (!(plots().length > 0 && plots().every(isDrawn))) await frame();
    await frame();
    return performance.now();
}"""
PRESS = """(label) => {
    [...document.querySelectorAll("button")].find((each) => each.textContent === label).click();
    return performance.now();
}"""


def measure(browser, folder, jars):
    with (
        mosquitto(folder) as broker,
        controlling(folder, broker, days=DAYS, strings={"a": jars}) as (process, _),
        visit(browser, process.url + "#/cabinet/ups1/trends") as page,
    ):
        first_ms, times_ms = page.evaluate(PAINTED, DAYS), []
        for _ in range(RUNS):
            page.evaluate(PRESS, "Month")
            page.wait_for_timeout(REST_MS)
            began_ms = page.evaluate(PRESS, "Life")
            times_ms.append(page.evaluate(PAINTED, DAYS) - began_ms)
            page.wait_for_timeout(REST_MS)
        print(
            f"{jars} jars, {DAYS} days, {page.locator('.canvas').count()} plots: "
            f"median {median(times_ms):.0f} ms, slowest of {RUNS} {max(times_ms):.0f} ms; "
            f"first visit, with the page and the library to load, {first_ms:.0f} ms"
        )
        return median(times_ms)


def main():
    with chromium() as browser, TemporaryDirectory() as usual, TemporaryDirectory() as large:
        usual_ms = measure(browser, Path(usual), 40)
        measure(browser, Path(large), 240)
    if usual_ms >= LIMIT_MS:
        sys.exit(f"40 jars took more than {LIMIT_MS} ms")


if __name__ == "__main__":
    main()
