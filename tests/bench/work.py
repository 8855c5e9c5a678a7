"""The benchmarks.

Each function in `ALL` runs one contender once, and yields its samples as (row, value). The names of
those functions are the values of `--work`.
"""

import http.client
import os
import re
import shutil
import signal
import subprocess
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from arena import TIMEOUT_SECONDS, Arena, free_port
from contenders import App, Bare, Contender, Nodemon, Pm2, Runit, Supervisor

Samples = Iterator[tuple[str, float]]


@dataclass
class Scale:
    apps: int = 100
    crowd: int = 1000
    rounds: int = 5
    # How often a quick measurement is repeated in each round.
    repeats: int = 5
    lines: int = 1_000_000
    load_seconds: int = 3
    idle_seconds: float = 60
    # The pause after a start. Supervisors treat an app that has just started differently, and have
    # their own work to finish.
    rest_seconds: float = 3


def sleeping_apps(arena: Arena, count: int) -> list[App]:
    argv = [shutil.which("bench-app") or "", "sleep", arena.fifo]
    return [App(f"app{number}", argv) for number in range(count)]


def start(arena: Arena, contender: Contender, apps: list[App]) -> tuple[list[int], float]:
    """Starts the apps. Returns the workers' pids, and the seconds until the last worker ran."""
    command = contender.configure(arena, apps)
    os.sync()
    start_time = time.monotonic()
    starter = arena.spawn(*command)
    reports = arena.read_reports(sum(app.workers or 1 for app in apps))
    if contender.detaches and starter.wait():
        raise arena.failure(f"{command} failed")
    return [pid for pid, _ in reports], max(moment for _, moment in reports) - start_time


def start_one(arena: Arena, contender: Contender, app: App, scale: Scale) -> list[int]:
    if contender.is_crowded:
        start(arena, contender, sleeping_apps(arena, scale.crowd - 1))
    pids, _ = start(arena, contender, [app])
    time.sleep(scale.rest_seconds if contender.is_crowded else 0.1)
    return pids


def start_many(arena: Arena, contender: Contender, scale: Scale) -> tuple[list[int], float]:
    count = scale.crowd if contender.is_crowded else scale.apps
    started = start(arena, contender, sleeping_apps(arena, count))
    time.sleep(scale.rest_seconds)
    return started


def many_apps(arena: Arena, contender: Contender, scale: Scale) -> Samples:
    pids, seconds = start_many(arena, contender, scale)
    yield "start", 1000 * seconds
    if not isinstance(contender, Bare):
        yield "memory", arena.memory("Pss") / 2**20
        yield "data", arena.memory("Pss_Anon") / 2**20
        for _ in range(2 * scale.repeats):
            start_time = time.monotonic()
            arena.run(*contender.list_command)
            yield "list", 1000 * (time.monotonic() - start_time)
    for pid in pids[: scale.repeats]:
        time.sleep(0.1)
        start_time = time.monotonic()
        os.kill(pid, signal.SIGKILL)
        yield "respawn", 1000 * (arena.read_reports()[0][1] - start_time)


def idle(arena: Arena, contender: Contender, scale: Scale) -> Samples:
    start_many(arena, contender, scale)
    before = arena.cpu_seconds()
    time.sleep(scale.idle_seconds)
    yield "idle", 100 * (arena.cpu_seconds() - before) / scale.idle_seconds


def warm_memory(arena: Arena, size: int) -> None:
    """Touches `size` bytes of memory. In a VM, pages that have been free for a while are slow."""
    scratch = arena.folder / "scratch"
    with scratch.open("wb") as file:
        file.writelines([bytes(1 << 16)] * (size >> 16))
    scratch.unlink()


def print_lines(arena: Arena, contender: Contender, scale: Scale, timestamps: bool) -> Samples:
    argv = [shutil.which("bench-app") or "", "print", arena.fifo, str(scale.lines)]
    app = App("printer", argv, timestamps=timestamps)
    [pid] = start_one(arena, contender, app, scale)
    log = contender.log(arena, app)
    with log.open("rb") as file:
        for _ in range(min(3, scale.repeats)):
            warm_memory(arena, 150 * scale.lines)
            size = file.seek(0, os.SEEK_END)
            start_time = time.monotonic()
            os.kill(pid, signal.SIGUSR1)
            arena.read_reports()
            # The last line is the only one that ends in "$".
            while (
                file.seek(0, os.SEEK_END) == size
                or os.pread(file.fileno(), 2, file.tell() - 2) != b"$\n"
            ):
                if time.monotonic() > start_time + TIMEOUT_SECONDS:
                    raise arena.failure("the last line has not reached the file")
                time.sleep(0.0005)
            rate = scale.lines / 1e6 / (time.monotonic() - start_time)
            yield "stamped" if timestamps else "lines", rate
    with log.open("rb") as file:
        found = sum(block.count(b"\n") for block in iter(lambda: file.read(1 << 20), b""))
    if found < scale.lines * min(3, scale.repeats):
        raise arena.failure(f"only {found} lines are in the file")


def lines(arena: Arena, contender: Contender, scale: Scale) -> Samples:
    return print_lines(arena, contender, scale, timestamps=False)


def stamped_lines(arena: Arena, contender: Contender, scale: Scale) -> Samples:
    return print_lines(arena, contender, scale, timestamps=True)


def server_app(arena: Arena) -> tuple[App, int]:
    script = shutil.copy(Path(__file__).with_name("server.js"), arena.folder)
    port = free_port()
    return App("server", [str(script), arena.fifo, str(port)], workers=2), port


def requests(arena: Arena, contender: Contender, scale: Scale) -> Samples:
    app, port = server_app(arena)
    start_one(arena, contender, app, scale)

    def rate(seconds: int, *options: str) -> float:
        argv = ["wrk", "-t1", "-c64", f"-d{seconds}s", *options, f"http://127.0.0.1:{port}/"]
        report = subprocess.run(argv, check=True, capture_output=True, text=True).stdout
        return float(re.findall(r"Requests/sec:\s*(\S+)", report)[0]) / 1000

    for row, options in ("connections", ["-H", "Connection: close"]), ("keep-alive", []):
        # The first run is a warm-up, because Node takes seconds to compile the hot code.
        rate(scale.load_seconds, *options)
        for _ in range(scale.rounds * scale.repeats):
            yield row, rate(1, *options)


@contextmanager
def clients(port: int) -> Iterator[Counter[bool]]:
    """Runs clients, and counts their requests by whether they were answered.

    Half of the clients use keep-alive. The counts are complete when the `with` block ends.
    """
    tallies: list[Counter[bool]] = [Counter() for _ in range(8)]
    total: Counter[bool] = Counter()
    done = threading.Event()

    def send_requests(number: int) -> None:
        headers = {"Connection": "close"} if number % 2 else {}
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=5)) as connection:
            while not done.wait(0.005):
                try:
                    connection.request("GET", "/", headers=headers)
                    tallies[number][connection.getresponse().read() == b"ok\n"] += 1
                except (OSError, http.client.HTTPException):
                    tallies[number][False] += 1
                    connection.close()

    threads = [
        threading.Thread(target=send_requests, args=[number]) for number in range(len(tallies))
    ]
    for thread in threads:
        thread.start()
    try:
        yield total
    finally:
        done.set()
        for thread, tally in zip(threads, tallies, strict=True):
            thread.join()
            total += tally


def mishaps(arena: Arena, contender: Contender, scale: Scale) -> Samples:
    """Counts the requests that fail during reloads, a bad release and a kill of the daemon."""
    assert isinstance(contender, Pm2)
    app, port = server_app(arena)
    start_one(arena, contender, app, scale)
    tool = contender.list_command[0]
    script = Path(app.argv[0])
    with clients(port) as tally:
        for _ in range(scale.repeats):
            arena.run(tool, "reload", app.name)
    yield "reloads", tally[False]

    good = script.read_text()
    with clients(port) as tally:
        script.write_text("throw new Error('a bad release');")
        arena.spawn(tool, "reload", app.name).wait()
        time.sleep(scale.load_seconds)
    yield "bad release", tally[False]

    script.write_text(good)
    arena.run(tool, "restart", app.name)
    time.sleep(scale.rest_seconds)
    with clients(port) as tally:
        os.kill(int((arena.folder / contender.pid_file).read_text()), signal.SIGKILL)
        time.sleep(scale.load_seconds)
    yield "daemon kill", tally[False]


def saves(arena: Arena, contender: Contender, scale: Scale) -> Samples:
    """Measures the time from saving a file until the restarted app serves."""
    app, _ = server_app(arena)
    script = Path(app.argv[0])
    tool = ["nodemon"] if isinstance(contender, Nodemon) else ["pmr", "dev"]
    arena.spawn(*tool, script.name, *app.argv[1:])
    arena.read_reports()
    for _ in range(scale.repeats):
        time.sleep(scale.rest_seconds / 2)
        start_time = time.monotonic()
        script.write_text(script.read_text() + "\n")
        yield "save", 1000 * (arena.read_reports()[0][1] - start_time)


def can_run(contender: Contender, work: object) -> bool:
    if work is saves:
        return contender.name in ("pmr", "nodemon")
    excluded = {
        idle: (Bare,),
        stamped_lines: (Bare, Supervisor),
        requests: (Supervisor, Runit),
        mishaps: (Supervisor, Runit, Bare),
    }
    return not isinstance(contender, (Nodemon, *excluded.get(work, ())))


ALL = [many_apps, requests, lines, stamped_lines, idle, mishaps, saves]
# These benchmarks run for only one round, because they take long and vary little.
ONCE = [idle, mishaps, saves]
# In these benchmarks all contenders stay running and take short turns, because the machine's speed
# drifts by more than the contenders differ.
TOGETHER = [requests]
