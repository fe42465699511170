"""Time and peak memory of `jarwatch analyze` as the rows grow to a million.

Run from the repository's root: python -m tests.benchmarks.analyze
"""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.logs import write_long_log


def measure(log):
    command = [sys.executable, "-m", "jarwatch", "analyze", log, "--capacity-ah", "17", "--json"]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"analyze failed on {log}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


if __name__ == "__main__":
    print(f"{'rows':>10} {'CPU s':>7} {'µs a row':>9} {'peak MB':>8}")
    with TemporaryDirectory() as folder:
        for rows in (10_000, 100_000, 1_000_000):
            cpu_s, peak_mb = measure(write_long_log(Path(folder) / "long.csv", rows))
            print(f"{rows:10,} {cpu_s:7.1f} {1e6 * cpu_s / rows:9.0f} {peak_mb:8.0f}", flush=True)
