"""The switched bank's figures, all simulated: python -m tests.benchmarks.bank"""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.bank import PAPERS_ROLES, RANKED, Loop, settled
from tests.support.demo import Demo
from tests.support.observer import Observer
from tests.support.waiting import wait_until


def demo():
    papers = {str(battery): role for battery, role in PAPERS_ROLES.items()}
    began_s = time.monotonic()
    with (
        TemporaryDirectory() as folder,
        Demo(Path(folder), "--scenario", "bank") as running,
        Observer(running.mqtt_port, "demo") as seen,
    ):

        def is_the_papers():
            return (seen.last("state", "bank1") or {}).get("bank") == papers

        wait_until(is_the_papers)
        print(f"demo: the paper's arrangement after {time.monotonic() - began_s:.1f} s")
        wait_until(lambda: not is_the_papers())
        print(f"demo: the swap after {time.monotonic() - began_s:.1f} s")


def bus_time():
    loop = settled()
    began_s = loop.rig.bus.now_s()
    loop.step()
    print(f"a scan of ten batteries and 25 relays: {loop.rig.bus.now_s() - began_s:.2f} s of bus")


def rotation():
    loop, errors = settled(soc=RANKED, load_a=1.8), []
    for _ in range(300):
        loop.step(120.0)
        shown = loop.cabinet.logic.charge_pct
        errors.append([shown[n] - 100 * jar.soc for n, jar in loop.plant.jars.items()])
    print(
        f"ten hours at 1.8 A: {len(loop.moves)} relay moves; charge off by "
        f"{min(map(min, errors)):.0f} to {max(map(max, errors)):.0f} points, and by at most "
        f"{max(max(e) - min(e) for e in errors):.0f} between two batteries"
    )


def runtime(load_a):
    loop = Loop(soc=RANKED, load_a=load_a)
    loop.plant.mains = False
    predicted_s = loop.run(5).state.runtime_s
    loop.run_until(lambda: loop.drops, 120.0)
    print(f"runtime at {load_a:g} A: {predicted_s / loop.plant.time_s:.0%} of what the bank gave")


if __name__ == "__main__":
    demo()
    bus_time()
    rotation()
    runtime(2.0)
    runtime(5.0)
