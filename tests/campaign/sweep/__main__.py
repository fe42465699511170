"""Play many outages with one voltage fault: `python -m tests.campaign.sweep COUNT FIRST_SEED`."""

import statistics
import sys
from collections import Counter, defaultdict
from functools import partial

from tests.campaign.runner import make_parser, play_all, switch_release
from tests.campaign.sweep.draws import MODELS, draw
from tests.campaign.sweep.outage import play

VERDICTS = ("right", "dropped", "early", "late")
GROUPS = {
    "string": lambda drawn: f"{drawn.jars:2} x {2 * drawn.cells} V",
    "fault": lambda drawn: drawn.fault,
    "place": lambda drawn: drawn.place,
    "model": lambda drawn: drawn.model,
}


def outcome(options, seed, **telling):
    return play(draw(seed, options.model), whole_string=options.whole_string, **telling)


def describe(result):
    drawn = result.draw
    return (
        f"seed {drawn.seed}: {result.verdict}: {GROUPS['string'](drawn)}, {drawn.model}, "
        f"weak jar {drawn.weak_jar}; {drawn.fault} {drawn.size_v:+.4f} at {drawn.place} "
        f"({drawn.jar}) from {drawn.from_s:.0f} s; cutoff {result.cutoff_s}, "
        f"signal {result.signal_s}, disconnect {result.disconnect_s}"
    )


def summarise(results):
    for title, group in GROUPS.items():
        counts = defaultdict(Counter)
        for result in results:
            counts[group(result.draw)][result.verdict] += 1
        print(f"\n{title:12}", *(f"{verdict:>8}" for verdict in VERDICTS))
        for name, count in sorted(counts.items()):
            print(f"{name:12}", *(f"{count[verdict]:8}" for verdict in VERDICTS))
    weak = [result for result in results if result.draw.weak_jar]
    dropped = sum(result.verdict == "dropped" for result in results)
    print(f"\n{len(results)} simulated outages")
    print(f"healthy loads dropped: {dropped} of {len(results) - len(weak)}")
    if weak:
        right = sum(result.verdict == "right" for result in weak)
        print(f"weak jars cut off in time: {right} of {len(weak)} ({right / len(weak):.2%})")
    if warned_s := [r.disconnect_s - r.signal_s for r in weak if r.disconnect_s is not None]:
        print(
            f"warning time: median {statistics.median(warned_s):.0f} s; "
            f"120 s or more in {sum(s >= 120 for s in warned_s) / len(warned_s):.0%}"
        )


def main():
    parser = make_parser("tests.campaign.sweep", 5000)
    parser.add_argument("--model", choices=MODELS, help="the battery; drawn if left out")
    parser.add_argument(
        "--whole-string",
        action="store_true",
        help="scale the string channel's noise and faults by all the string's cells",
    )
    options = parser.parse_args()
    switch_release("tests.campaign.sweep", options)
    if options.seed is not None:
        result = outcome(options, options.seed, tell=True, table=options.table)
        print(result.draw, *(f"{at_s:5} s  {line}" for at_s, line in result.story), sep="\n")
        print(describe(result))
        return int(result.verdict != "right")
    results = []
    for result in play_all(partial(outcome, options), options):
        results.append(result)
        if result.verdict != "right":
            print(describe(result), flush=True)
    summarise(results)
    return int(any(result.verdict != "right" for result in results))


if __name__ == "__main__":
    sys.exit(main())
