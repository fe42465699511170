"""When the demo's scenario reaches each point. Run: python -m tests.benchmarks.demo [CABINETS]"""

import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from tests.support.demo import Demo

POINTS = {
    "mains fails": "On battery",
    "servers are signalled": "Shutdown: ",
    "the load is disconnected": "Disconnect: ",
    "the recharge begins": "Bulk: ",
    "all float again": "The scenario has ended",
}

if __name__ == "__main__":
    flags = ["--cabinets", sys.argv[1]] if sys.argv[1:] else []
    started_s = time.monotonic()
    with TemporaryDirectory() as folder, Demo(Path(folder), *flags) as demo:
        print(f"{time.monotonic() - started_s:5.1f} s  the addresses are printed")
        for point, pattern in POINTS.items():
            demo.wait_for(pattern)
            print(f"{time.monotonic() - started_s:5.1f} s  {point}")
        used_s = sum(psutil.Process(demo.child.pid).cpu_times()[:2])
        share = used_s / (time.monotonic() - started_s)
        print(f"{share:.0%} of a core, at a load average of {os.getloadavg()[0]:.1f}")
