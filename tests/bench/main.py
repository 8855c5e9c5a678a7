"""Runs pmr and its peers in turn on the same work, and prints medians, spread and ratios."""

import argparse
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import chain, cycle

import table
import work
from arena import Arena, adopt_orphans, cpu_ticks
from contenders import Bare, Contender, CrowdedPmr, Nodemon, Pm2, Pmr, Runit, Supervisor

Task = Callable[[Arena, Contender, work.Scale], work.Samples]
Turns = Iterator[tuple[Contender, tuple[str, float]]]

CONTENDERS = [Pmr(), Pm2(), Supervisor(), Runit(), Nodemon(), Bare(), CrowdedPmr()]
ATTEMPTS = 3
MOST_STOLEN = 0.05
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


def undisturbed(task: Task, contender: Contender, scale: work.Scale) -> list[tuple[str, float]]:
    """Repeats a round during which the host of a virtual machine has given its cores to others."""
    attempts = []
    for _ in range(1 if task in work.ONCE or scale is QUICK else ATTEMPTS):
        busy, stolen = cpu_ticks()
        with Arena() as arena:
            samples = list(task(arena, contender, scale))
        busy_now, stolen_now = cpu_ticks()
        attempts.append(((stolen_now - stolen) / max(100, busy_now - busy), samples))
        if attempts[-1][0] <= MOST_STOLEN:
            break
        print(f"  the host has taken {attempts[-1][0]:.0%} of the time", file=sys.stderr)
    return min(attempts)[1]


def in_rounds(task: Task, field: list[Contender], scale: work.Scale) -> Turns:
    """They take turns, so that whatever else the machine does meets them all."""
    for contender in field * (1 if task in work.ONCE else scale.rounds):
        print(f"{task.__name__}: {contender.name}", file=sys.stderr)
        for sample in undisturbed(task, contender, scale):
            yield contender, sample


def together(task: Task, field: list[Contender], scale: work.Scale) -> Turns:
    """All are up at once, and take a turn for each sample."""
    print(f"{task.__name__}: all", file=sys.stderr)
    with ExitStack() as arenas:
        runs = [task(arenas.enter_context(Arena()), contender, scale) for contender in field]
        yield from zip(cycle(field), chain.from_iterable(zip(*runs, strict=True)))


def main() -> None:
    names = [contender.name for contender in CONTENDERS]
    parser = argparse.ArgumentParser(prog="tests/bench/run", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    parser.add_argument("--work", nargs="+", choices=[it.__name__ for it in work.ALL])
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--rounds", type=int)
    options = parser.parse_args()
    scale = QUICK if options.quick else work.Scale()
    scale.rounds = options.rounds or scale.rounds

    adopt_orphans()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    results: table.Results = {}
    for task in (it for it in work.ALL if not options.work or it.__name__ in options.work):
        field = [it for it in CONTENDERS if it.name in options.only and work.takes_part(it, task)]
        take_turns = together if task in work.TOGETHER else in_rounds
        for contender, (row, sample) in take_turns(task, field, scale):
            results.setdefault((row, contender.name), []).append(sample)
    print(*table.figures(results, names, scale), "", *table.verdicts(results), sep="\n")


if __name__ == "__main__":
    main()
