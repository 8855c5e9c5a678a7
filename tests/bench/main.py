"""Runs pmr and its peers in turn on the same work, and prints medians, spread and ratios."""

import argparse
import signal
import sys

import table
import work
from arena import Arena, adopt_orphans
from contenders import Bare, CrowdedPmr, Nodemon, Pm2, Pmr, Runit, Supervisor

CONTENDERS = [Pmr(), Pm2(), Supervisor(), Runit(), Nodemon(), Bare(), CrowdedPmr()]
QUICK = work.Scale(
    apps=3,
    crowd=6,
    rounds=1,
    repeats=1,
    lines=1000,
    load_seconds=1,
    idle_seconds=0.1,
    rest_seconds=1.2,
)


def main() -> None:
    names = [contender.name for contender in CONTENDERS]
    parser = argparse.ArgumentParser(prog="tests/bench/run", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    parser.add_argument("--work", nargs="+", choices=[it.__name__ for it in work.ALL])
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--rounds", type=int)
    options = parser.parse_args()
    scale = QUICK if options.quick else work.Scale()

    adopt_orphans()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    results: table.Results = {}
    for task in (it for it in work.ALL if not options.work or it.__name__ in options.work):
        field = [it for it in CONTENDERS if it.name in options.only and work.takes_part(it, task)]
        # They take turns, so that whatever else the machine does meets them all.
        for contender in field * (1 if task in work.ONCE else options.rounds or scale.rounds):
            print(f"{task.__name__}: {contender.name}", file=sys.stderr)
            with Arena() as arena:
                for row, sample in task(arena, contender, scale):
                    results.setdefault((row, contender.name), []).append(sample)
    print(*table.figures(results, names, scale), "", *table.verdicts(results), sep="\n")


if __name__ == "__main__":
    main()
