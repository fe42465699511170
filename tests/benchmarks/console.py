"""What the console costs a controller of 500 cabinets. Run: python -m tests.benchmarks.console"""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

from jarwatch_controller.cabinet.result import Now
from jarwatch_controller.clock import now
from jarwatch_controller.console.metrics import Scrape
from jarwatch_controller.console.page_data import PageData, encode
from jarwatch_controller.service.controller import Controller
from tests.support.console import console_site
from tests.support.frames import make_frame

CABINETS, JARS, SECONDS = 500, 40, 20


def measure(controller):
    pages, cabinets = PageData(controller.views), controller.cabinets
    jobs = {
        "the fleet": lambda moment: pages.fleet(moment.monotonic_s),
        "one cabinet": lambda moment: encode(
            pages.cabinet(controller.views["ups1"], moment.monotonic_s)
        ),
        "metrics": lambda moment: Scrape(controller, healthy=True, refusals={}).render(),
    }
    spent_s, sizes = dict.fromkeys(jobs, 0.0), {}
    for second in range(SECONDS):
        moment = Now(float(second), now().wall)
        frame = make_frame(second, [13.6123] * JARS, 0.01, mains=True)
        for cabinet in cabinets.values():
            cabinet.on_frame(frame, moment)
        for name, job in jobs.items():
            began_s = time.process_time()
            sizes[name] = len(job(moment))
            spent_s[name] += time.process_time() - began_s
    for name in jobs:
        print(f"{name}: {1000 * spent_s[name] / SECONDS:.1f} ms and {sizes[name] / 1000:.0f} kB")


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        names = [f"ups{number}" for number in range(1, CABINETS + 1)]
        measure(Controller(console_site(Path(folder), 1, cabinets=names, strings={"a": JARS})))
