"""Formats the results, and how they compare with the targets, as Markdown tables."""

from collections.abc import Iterator
from statistics import median

from work import Scale

# The samples of each row and contender.
Results = dict[tuple[str, str], list[float]]

ROWS = {
    "memory": "Memory, sleeping apps (MiB)",
    "data": "Of that, not code (MiB)",
    "list": "`list` (ms)",
    "start": "No daemon to all apps running (ms)",
    "respawn": "SIGKILL to the new process running (ms)",
    "idle": "Idle CPU (% of a core)",
    "connections": "New connections (1,000/s)",
    "keep-alive": "Keep-alive requests (1,000/s)",
    "lines": "Lines to a file (million/s)",
    "stamped": "The same with timestamps",
    "reloads": "Failed requests: reloads",
    "bad release": "Failed requests: a bad release",
    "daemon kill": "Failed requests: a daemon kill",
    "save": "Save to serving again (ms)",
}

# Each target is (row, baseline, sign, limit). pmr's median in the row is divided by the median of
# the baseline, which is a row and a contender, and compared with the limit. With no baseline, pmr's
# median itself is compared.
TARGETS: list[tuple[str, tuple[str, str] | None, str, float]] = [
    ("memory", ("memory", "pm2"), "≤", 1 / 12),
    ("list", ("list", "pm2"), "≤", 1 / 50),
    ("list", ("list", "runit"), "≤", 1),
    ("start", ("start", "pm2"), "≤", 1 / 5),
    ("start", ("start", "bare"), "≤", 1.5),
    ("respawn", ("respawn", "pm2"), "≤", 1 / 3),
    ("respawn", ("respawn", "bare"), "≤", 1.5),
    ("idle", None, "≤", 0.05),
    ("connections", ("connections", "pm2"), "≥", 2),
    ("connections", ("connections", "bare"), "≥", 0.95),
    ("keep-alive", ("keep-alive", "pm2"), "≥", 0.95),
    ("lines", ("lines", "bare"), "≥", 0.9),
    ("stamped", ("lines", "bare"), "≥", 0.6),
    ("reloads", None, "≤", 0),
    ("bad release", None, "≤", 0),
    ("daemon kill", None, "≤", 0),
]


def format_number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def format_ratio(value: float) -> str:
    return f"1/{format_number(1 / value)}" if 0 < value < 0.5 else format_number(value)


def format_cell(samples: list[float]) -> str:
    """Formats the median, followed by the interquartile range if there are several samples."""
    if not samples:
        return ""
    ordered = sorted(samples)
    quarter = len(ordered) // 4
    spread = f" ({format_number(ordered[quarter])}–{format_number(ordered[-1 - quarter])})"
    return format_number(median(ordered)) + (spread if len(ordered) > 1 else "")


def format_row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def figures(results: Results, names: list[str], scale: Scale) -> Iterator[str]:
    names = [name for name in names if any(name == measured for _, measured in results)]
    titles = [name.replace("crowded", f"{scale.crowd:,} apps") for name in names]
    yield format_row(f"Work, with {scale.apps} apps or one", *titles)
    yield "|---" * (len(names) + 1) + "|"
    for row, title in ROWS.items():
        cells = [format_cell(results.get((row, name), [])) for name in names]
        if any(cells):
            yield format_row(title, *cells)


def verdicts(results: Results) -> Iterator[str]:
    yield format_row("pmr's figure", "Divided by", "Is", "Target", "Met")
    yield "|---" * 5 + "|"
    for row, baseline, sign, target in TARGETS:
        if (row, "pmr") not in results or (baseline and baseline not in results):
            continue

        value = median(results[row, "pmr"]) / (median(results[baseline]) if baseline else 1)
        is_met = value <= target if sign == "≤" else value >= target
        show = format_ratio if baseline else format_number
        title = ROWS[row].partition(" (")[0]
        divisor = baseline[1] if baseline else ""
        verdict = "yes" if is_met else "**no**"
        yield format_row(title, divisor, show(value), f"{sign} {show(target)}", verdict)
