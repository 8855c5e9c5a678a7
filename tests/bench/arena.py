"""A private folder for one contender, and the processes that run in it."""

import ctypes
import os
import resource
import select
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

TIMEOUT_SECONDS = 120
PR_SET_CHILD_SUBREAPER = 36
# These variables give the environment the size that it has in an ordinary login shell. A supervisor
# keeps a copy of the environment for each app, so that size must be the same on every machine.
FILLER_ENV = {f"VARIABLE_{number}": "x" * 40 for number in range(24)}


def adopt_orphans() -> None:
    """Keeps daemons as descendants of this process, so that it can find, measure and kill them."""
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def descendants(root: int) -> Iterator[int]:
    for children in Path(f"/proc/{root}/task").glob("*/children"):
        with suppress(OSError):
            for child in map(int, children.read_text().split()):
                yield child
                yield from descendants(child)


def cpu_ticks() -> tuple[int, int]:
    """Returns how long the machine has been busy, and how long it has waited for a hypervisor."""
    user, nice, system, _, _, irq, soft_irq, steal = map(
        int, Path("/proc/stat").read_text().split()[1:9]
    )
    return user + nice + system + irq + soft_irq, steal


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Arena:
    """The folder, environment and processes of one run of one contender.

    An arena treats every descendant of the benchmark as its own. It measures them all, and kills
    them all when it is closed.
    """

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="pmr-bench-"))
        self.fifo = str(self.folder / "reports")
        os.mkfifo(self.fifo)
        self._reports = os.open(self.fifo, os.O_RDWR)
        self._unread = b""
        self._started: list[subprocess.Popen[bytes]] = []
        self.apps: set[int] = set()
        self.env = FILLER_ENV | {
            "PATH": os.environ["PATH"],
            "PYTHONPATH": os.environ["PYTHONPATH"],
            "HOME": str(self.folder),
            "LANG": "C.UTF-8",
            "NO_UPDATE_NOTIFIER": "1",
        }
        # Without these variables, pm2 asks its vendor's server for the latest version.
        self.env |= {"PM2_DISABLE_VERSION_CHECK": "true", "PM2_DISCRETE_MODE": "true"}
        _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(1024, hard_limit), hard_limit))

    def __enter__(self) -> "Arena":
        return self

    def __exit__(self, *_: object) -> None:
        # Parents are signalled before their children, so that no supervisor can replace a child.
        while remaining := list(descendants(os.getpid())):
            for signum in (signal.SIGSTOP, signal.SIGKILL):
                for pid in remaining:
                    with suppress(ProcessLookupError):
                        os.kill(pid, signum)
            for process in self._started:
                process.wait()
            with suppress(ChildProcessError):
                while os.waitpid(-1, os.WNOHANG)[0]:
                    pass
        os.close(self._reports)
        shutil.rmtree(self.folder)

    def spawn(self, *argv: str) -> subprocess.Popen[bytes]:
        with (self.folder / "output").open("ab") as output:
            process = subprocess.Popen(
                argv,
                cwd=self.folder,
                env=self.env,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
        self._started.append(process)
        return process

    def run(self, *argv: str) -> None:
        if self.spawn(*argv).wait():
            raise self.failure(f"{argv} failed")

    def failure(self, message: str) -> RuntimeError:
        """Returns an error that includes the end of the commands' output."""
        return RuntimeError(f"{message}:\n{(self.folder / 'output').read_text()[-2000:]}")

    def read_reports(self, count: int = 1) -> list[tuple[int, float]]:
        """Waits for the next `count` reports from apps, and returns the pid and time of each."""
        while self._unread.count(b"\n") < count:
            if not select.select([self._reports], [], [], TIMEOUT_SECONDS)[0]:
                raise self.failure("an app has not reported")
            self._unread += os.read(self._reports, 1 << 16)
            # Each report has its own timestamp, so it can be read late. Sleeping leaves the CPU to
            # the apps.
            if count > 1:
                time.sleep(0.02)
        *lines, self._unread = self._unread.split(b"\n", count)
        reports = [(int(pid), int(nanos) / 1e9) for pid, nanos in map(bytes.split, lines)]
        self.apps |= {pid for pid, _ in reports}
        return reports

    def supervisors(self) -> list[int]:
        """Returns every descendant that is not an app."""
        return [pid for pid in descendants(os.getpid()) if pid not in self.apps]

    def memory(self, field: str) -> int:
        """Returns the supervisors' memory in bytes.

        `field` names a kind of proportional set size in `smaps_rollup`. That figure leaves out
        memfds, so their size is added.
        """
        mapped = 0
        files = {}
        for pid in self.supervisors():
            with suppress(OSError):
                rollup = Path(f"/proc/{pid}/smaps_rollup").read_text()
                mapped += 1024 * int(rollup.partition(f"\n{field}:")[2].split()[0])
                for link in Path(f"/proc/{pid}/fd").iterdir():
                    if os.readlink(link).startswith("/memfd:"):
                        files[link.stat().st_ino] = 512 * link.stat().st_blocks
        return mapped + sum(files.values())

    def cpu_seconds(self) -> float:
        # This is the clock that clock_getcpuclockid(3) gives.
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in self.supervisors())
