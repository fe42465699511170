"""Change the protection and the gate in one small way at a time, and see whether a test fails.

A mutant that no test fails on has survived. Read each survivor: if it could move a relay, it needs
a test. Some cannot be killed, because they do the same as the source.
"""

import argparse
import ast
import json
import sys
from pathlib import Path
from random import Random

import pytest

from tests.mutation.mutants import find_mutants
from tests.mutation.runner import OPTIONS, Runner

TESTS = ["tests/protection", "tests/edge/gate"]
FOLDERS = ["schemas/jarwatch_protection", "edge/jarwatch_edge/gate"]
IN_FULL = ["cutoff.py", "knee.py", "policy.py", "timers.py", "load.py", "fallback.py"]
"""These decide what the relays do, so every one of their mutants is run."""
RESULTS = Path("build/mutation.json")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.mutation", description=__doc__)
    parser.add_argument("--sample", type=int, default=200, help="mutants from the other files")
    parser.add_argument("--seed", type=int, default=1, help="chooses that sample")
    parser.add_argument("--again", action="store_true", help="run only the last run's survivors")
    parser.add_argument("--tests", nargs="+", default=TESTS, help="run only these test files")
    parser.add_argument("files", nargs="*", help="run only mutants in these, such as knee.py")
    args = parser.parse_args()

    paths = [path.resolve() for folder in FOLDERS for path in sorted(Path(folder).glob("*.py"))]
    trees = {path: ast.parse(path.read_text()) for path in paths}
    mutants = [mutant for path in paths for mutant in find_mutants(path, trees[path])]
    others = [mutant for mutant in mutants if mutant.path.name not in IN_FULL]
    Random(args.seed).shuffle(others)
    chosen = [mutant for mutant in mutants if mutant.path.name in IN_FULL] + others[: args.sample]
    survived = json.loads(RESULTS.read_text()) if args.again else {}
    if args.again:
        chosen = [mutant for mutant in mutants if survived.get(mutant.name)]
    chosen = [mutant for mutant in chosen if not args.files or mutant.path.name in args.files]

    def play(runner):
        # The runner must not kill by itself: a mutant that changes nothing has to survive.
        for mutant in {bool(mutant.function): mutant for mutant in chosen}.values():
            assert runner.survives(mutant._replace(changed=mutant.node), trees[mutant.path])
        RESULTS.parent.mkdir(exist_ok=True)
        print(f"{len(mutants)} mutants exist, and {len(chosen)} are run. These survive:")
        for mutant in chosen:
            survived[mutant.name] = runner.survives(mutant, trees[mutant.path])
            RESULTS.write_text(json.dumps(survived, indent=0))
            if survived[mutant.name]:
                print(mutant.name)
        left = sum(survived[mutant.name] for mutant in chosen)
        print(f"{len(chosen) - left} were killed, and {left} survived.")

    return pytest.main([*args.tests, *OPTIONS], plugins=[Runner(play)])


if __name__ == "__main__":
    sys.exit(main())
