"""The CPU time of `jarwatch analyze`, beside that of turning the same file into numbers.

python -m tests.benchmarks.analyze [ROWS]

The reference is `csv.reader` with `float` on each field, or `fromisoformat` on a timestamp. The
start-up is measured on a log of ten rows. "A row" leaves it out, and "whole" includes it.
"""

import csv
import os
import subprocess
import sys
import time
from datetime import datetime, timedelta
from pathlib import Path
from random import Random
from statistics import mean
from tempfile import TemporaryDirectory

from tests.support.logs import CYCLE, START

WEEK = [*CYCLE, *[CYCLE[0]] * (7 * 24 * 60 - len(CYCLE))]
"""One-minute readings on float, with one discharge and recharge."""
KINDS = {
    "1 jar, seconds": (1, False),
    "1 jar, ISO times": (1, True),
    "10 jars, ISO times": (10, True),
}


def write_log(path, rows, jars, dated):
    """Each voltage has 2 mV of noise, so that a row does not repeat the one before."""
    random = Random(1)
    voltages = ["voltage_v"] if jars == 1 else [f"jar{jar + 1}_v" for jar in range(jars)]
    with path.open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["time" if dated else "time_s", *voltages, "current_a", "temperature_c"])
        for minute in range(rows):
            point = WEEK[minute % len(WEEK)]
            when = (START + timedelta(minutes=minute)).isoformat() if dated else 60 * minute
            jar_v = [f"{random.gauss(point.v, 0.002):.3f}" for _ in range(jars)]
            table.writerow([when, *jar_v, point.a, point.c])
    return path


def csv_cpu_s(log, dated):
    began = time.process_time()
    with log.open(newline="") as file:
        rows = csv.reader(file)
        next(rows)
        for row in rows:
            if dated:
                row[0] = datetime.fromisoformat(row[0]).timestamp()
            _ = [float(field) for field in row]
    return time.process_time() - began


def analyze(log):
    """The command's CPU seconds, and its peak memory in MB."""
    command = [sys.executable, "-m", "jarwatch", "analyze", log, "--capacity-ah", "17", "--json"]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"analyze failed on {log}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main(rows=50_000):
    with TemporaryDirectory() as folder:
        log = Path(folder) / "log.csv"
        start_s = min(analyze(write_log(log, 10, 1, dated=False))[0] for _ in range(2))
        print(f"{rows:,} rows. The start-up takes {start_s:.2f} s of CPU.")
        print(f"{'':18}  CPU s  peak MB  µs a row  csv µs a row  ratio a row  ratio, whole")
        for kind, (jars, dated) in KINDS.items():
            write_log(log, rows, jars, dated)
            # A shared machine's speed drifts, so the reference is measured before and after.
            csv_runs_s = [csv_cpu_s(log, dated) for _ in range(4)]
            cpu_s, peak_mb = analyze(log)
            csv_runs_s += [csv_cpu_s(log, dated) for _ in range(4)]
            rows_s, csv_s = cpu_s - start_s, mean(csv_runs_s)
            print(
                f"{kind:18} {cpu_s:6.1f} {peak_mb:8.0f} {1e6 * rows_s / rows:9.0f} "
                f"{1e6 * csv_s / rows:13.2f} {rows_s / csv_s:12.0f} {cpu_s / csv_s:13.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
