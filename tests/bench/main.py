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
MAX_STEAL_RATIO = 0.05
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


def run_undisturbed(task: Task, contender: Contender, scale: work.Scale) -> list[tuple[str, float]]:
    """Runs one round, and returns its samples.

    If the hypervisor steals too much CPU time, the round is repeated, and the attempt with the
    least stolen time counts.
    """
    attempts = []
    for _ in range(1 if task in work.ONCE or scale is QUICK else ATTEMPTS):
        busy, stolen = cpu_ticks()
        with Arena() as arena:
            samples = list(task(arena, contender, scale))
        busy_now, stolen_now = cpu_ticks()

        steal_ratio = (stolen_now - stolen) / max(100, busy_now - busy)
        attempts.append((steal_ratio, samples))
        if steal_ratio <= MAX_STEAL_RATIO:
            break
        print(f"  the host has taken {steal_ratio:.0%} of the time", file=sys.stderr)

    _, best_samples = min(attempts)
    return best_samples


def run_in_rounds(task: Task, contenders: list[Contender], scale: work.Scale) -> Turns:
    """Runs the contenders in turn, so that other load on the machine affects them all alike."""
    for contender in contenders * (1 if task in work.ONCE else scale.rounds):
        print(f"{task.__name__}: {contender.name}", file=sys.stderr)
        for sample in run_undisturbed(task, contender, scale):
            yield contender, sample


def run_together(task: Task, contenders: list[Contender], scale: work.Scale) -> Turns:
    """Keeps all contenders running at once, and takes one sample from each in turn."""
    print(f"{task.__name__}: all", file=sys.stderr)
    with ExitStack() as arenas:
        runs = [task(arenas.enter_context(Arena()), contender, scale) for contender in contenders]
        yield from zip(cycle(contenders), chain.from_iterable(zip(*runs, strict=True)))


def main() -> None:
    names = [contender.name for contender in CONTENDERS]
    parser = argparse.ArgumentParser(prog="tests/bench/run", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    parser.add_argument("--work", nargs="+", choices=[task.__name__ for task in work.ALL])
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--rounds", type=int)
    options = parser.parse_args()
    scale = QUICK if options.quick else work.Scale()
    scale.rounds = options.rounds or scale.rounds

    adopt_orphans()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    results: table.Results = {}
    for task in work.ALL:
        if options.work and task.__name__ not in options.work:
            continue
        selected = [contender for contender in CONTENDERS if contender.name in options.only]
        contenders = [contender for contender in selected if work.can_run(contender, task)]
        take_turns = run_together if task in work.TOGETHER else run_in_rounds
        for contender, (row, sample) in take_turns(task, contenders, scale):
            results.setdefault((row, contender.name), []).append(sample)
    print(*table.figures(results, names, scale), "", *table.verdicts(results), sep="\n")


if __name__ == "__main__":
    main()
