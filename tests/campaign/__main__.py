"""Play many scenarios: `python -m tests.campaign COUNT [FIRST_SEED]`, or tell one with `--seed`."""

import statistics
import sys
from collections import Counter
from dataclasses import fields
from functools import partial

from tests.campaign.draw import draw, draw_slow
from tests.campaign.judge import ViolationError, play
from tests.campaign.runner import make_parser, play_all, switch_release
from tests.campaign.scenario import SENSOR_FAULTS
from tests.campaign.warning_time import WarningTimes, summary

NOTABLE = (*SENSOR_FAULTS, "open_cell", "open_breaker", "pulsing", "flapping", "self_test")
NOTABLE += ("wrong_settings", "edge_down")


def outcome(drawn, seed):
    """The invariant that broke and how; or the shares of their warning time that servers got."""
    scenario = drawn(seed)
    timed = WarningTimes()
    try:
        judge = play(scenario, watch=timed)
    except ViolationError as violation:
        message = f"{violation} [{outline(scenario, violation.world.now_s)}]"
        return violation.invariant, message, [], timed.cutoffs
    wanted_s = scenario.settings["shutdown_lead_s"]
    shares = [given_s / wanted_s if wanted_s else None for given_s in judge.warnings_s]
    return None, None, shares, timed.cutoffs


def outline(scenario, until_s):
    strings = scenario.settings["strings"]
    parts = [f"{len(strings)} x {strings['a']} x {2 * scenario.profile['cells']} V"]
    if source := scenario.source:
        parts.append(f"{source.kind} every {source.period_s:.0f} s")
    parts += [
        f"{h.kind} {h.shape or ''}".strip()
        for h in scenario.happenings
        if h.kind in NOTABLE and h.from_s <= until_s
    ]
    return ", ".join(parts)


def tell(scenario, table):
    print({f.name: getattr(scenario, f.name) for f in fields(scenario) if f.name != "happenings"})
    story = [
        (h.from_s, f"{h.kind} until {h.until_s:.0f} s: {h.string}{h.jar} {h.shape or ''} {h.value}")
        for h in scenario.happenings
    ]

    def note_frame(world):
        for name, true in world.plant.terminals.strings.items():
            read = world.sensors.strings.get(name, {}) if world.gate else {}
            true_values = [true.current_a, true.across_v, *true.jar_v]
            values = [read.get("current_a"), read.get("voltage_v"), *read.get("jar_v", [])]
            line = f"    {name}: A, V, jars {_numbers(true_values)}  read {_numbers(values)}"
            story.append((world.now_s, line))

    try:
        world, status = play(scenario, watch=note_frame if table else None).world, 0
    except ViolationError as violation:
        if violation.invariant == "crash":
            raise
        world, status = violation.world, 1
        story.append((world.now_s, f"VIOLATED {violation}"))
    story += [
        (at_s, f"  {event.kind} {event.message}")
        for at_s, event in world.events
        if event.code != "acknowledge"
    ]
    for at_s, line in sorted(story, key=lambda entry: entry[0]):
        print(f"{at_s:7.0f} s  {line}")
    return status


def _numbers(values):
    return " ".join("-" if value is None else f"{value:.2f}" for value in values)


def main():
    parser = make_parser("tests.campaign", 10_000)
    parser.add_argument(
        "--faults",
        type=int,
        choices=[1, 2],
        default=1,
        help="1: at most one sensor fault; 2: two that overlap in one string",
    )
    parser.add_argument("--slow", action="store_true", help="behind slow, coarse and stale sources")
    options = parser.parse_args()
    switch_release("tests.campaign", options)
    drawn = draw_slow if options.slow else partial(draw, faults=options.faults)
    if options.seed is not None:
        return tell(drawn(options.seed), options.table)
    violated, warnings, cutoffs = Counter(), [], []
    for invariant, message, given, timed in play_all(partial(outcome, drawn), options):
        warnings += given
        cutoffs += timed
        if invariant:
            violated[invariant] += 1
            print(message, flush=True)
    dropped = violated.pop("dropped", 0)
    print(f"{options.count} simulated scenarios")
    print(f"healthy loads dropped: {dropped}")
    print(f"other invariants broken: {violated.total()} {dict(violated)}")
    if shares := [share for share in warnings if share is not None]:
        print(
            f"{len(warnings)} disconnects at the cutoff; with a warning time set, servers had a "
            f"median of {statistics.median(shares):.0%} of it, and all of it in "
            f"{sum(share >= 1 for share in shares) / len(shares):.0%}"
        )
    print(*summary(cutoffs), sep="\n")
    return 1 if dropped or violated else 0


if __name__ == "__main__":
    sys.exit(main())
