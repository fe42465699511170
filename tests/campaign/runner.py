"""What the campaign's and the sweep's command lines share."""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import partial
from multiprocessing import Pool
from pathlib import Path

RELEASE_1 = "4d42095e4a57062486e1af3a1a152e9271e5ed33"
RELEASE_1_VARIABLE = "JARWATCH_CAMPAIGN_RELEASE_1"
"""Set in a process that imports release 1's edge and controller."""
ROOT = Path(__file__).parents[2]


def make_parser(module, count):
    parser = argparse.ArgumentParser(prog=f"python -m {module}")
    parser.add_argument("count", type=int, nargs="?", default=count)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("--seed", type=int, help="tell the story of this one seed")
    parser.add_argument("--table", action="store_true", help="with --seed: print every frame")
    parser.add_argument("--jobs", type=int, help="processes; one for each core if left out")
    parser.add_argument(
        "--release-1", action="store_true", help="test release 1's edge and controller"
    )
    return parser


def switch_release(module, options):
    """For `--release-1`, run this command again on that release's source, and exit."""
    if not options.release_1 or os.environ.get(RELEASE_1_VARIABLE):
        return
    parts = ["schemas", "edge", "controller"]
    archive = subprocess.check_output(["git", "archive", RELEASE_1, *parts], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extraction_filter = getattr(tarfile, "data_filter", None)  # From Python 3.11.4.
            tar.extractall(folder)
        path = [*(Path(folder, part) for part in parts), ROOT / "simulator", ROOT]
        variables = {"PYTHONPATH": os.pathsep.join(map(str, path)), RELEASE_1_VARIABLE: "1"}
        command = [sys.executable, "-m", module, *sys.argv[1:]]
        sys.exit(subprocess.call(command, env=os.environ | variables))


def play_all(play, options):
    """Yield what `play` gives for each seed, in order. Then print what a seed cost."""
    seeds, cpu_s = range(options.first, options.first + options.count), 0.0
    with Pool(options.jobs) as pool:
        for result, took_s in pool.imap(partial(_timed, play), seeds, chunksize=5):
            cpu_s += took_s
            yield result
    print(f"{cpu_s / max(options.count, 1):.3f} s of CPU a seed")


def _timed(play, seed):
    began_s = time.process_time()
    return play(seed), time.process_time() - began_s
