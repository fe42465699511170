"""Run many scenarios: `python -m tests.campaign COUNT [FIRST_SEED]`, or tell one with `--seed`."""

import argparse
import statistics
import sys
from collections import Counter
from multiprocessing import Pool

from tests.campaign.judge import ViolationError, play
from tests.campaign.scenario import draw


def outcome(seed):
    scenario = draw(seed)
    try:
        judge = play(scenario)
    except ViolationError as violation:
        return violation.invariant, str(violation), []
    lead_s = scenario.spec.settings.shutdown_lead_s
    return None, None, [given_s / lead_s if lead_s else None for given_s in judge.leads_s]


def tell(seed):
    scenario = draw(seed)
    print(scenario.spec.settings.model_dump(exclude_defaults=True), scenario.spec.capacity_ah, "Ah")
    print(
        {key: value for key, value in vars(scenario).items() if key not in ("spec", "happenings")}
    )
    story = [
        (h.from_s, f"{h.kind} until {h.until_s:.0f} s: {h.string}{h.jar} {h.value}")
        for h in scenario.happenings
    ]
    try:
        world = play(scenario).world
    except ViolationError as violation:
        world = violation.world
        story.append((world.now_s, f"VIOLATED {violation}"))
    story += [
        (at_s, f"  {event.kind} {event.message}")
        for at_s, event in world.events
        if event.code != "acknowledge"
    ]
    for at_s, line in sorted(story, key=lambda entry: entry[0]):
        print(f"{at_s:7.0f} s  {line}")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.campaign")
    parser.add_argument("count", type=int, nargs="?", default=10_000)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("--seed", type=int, help="tell the story of this one scenario")
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    if options.seed is not None:
        return tell(options.seed)
    violated, leads = Counter(), []
    with Pool(options.jobs) as pool:
        seeds = range(options.first, options.first + options.count)
        for invariant, message, given in pool.imap_unordered(outcome, seeds, chunksize=10):
            leads += given
            if invariant:
                violated[invariant] += 1
                print(message, flush=True)
    print(f"{options.count} simulated scenarios, {violated.total()} violations {dict(violated)}")
    if shares := [share for share in leads if share is not None]:
        print(
            f"{len(leads)} disconnects at the cutoff; with a lead set, hosts had a median of "
            f"{statistics.median(shares):.0%} of it, and all of it in "
            f"{sum(share >= 1 for share in shares) / len(shares):.0%}"
        )
    return 1 if violated else 0


if __name__ == "__main__":
    sys.exit(main())
