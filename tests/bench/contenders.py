"""How to configure and start each supervisor so that they all run the same apps."""

import json
import os
import shlex
from dataclasses import dataclass
from pathlib import Path

from arena import Arena


@dataclass
class App:
    name: str
    argv: list[str]
    # If this is not 0, the app is a Node script that runs as a cluster of this many workers.
    workers: int = 0
    timestamps: bool = False


class Contender:
    """A supervisor that the benchmark measures."""

    name: str
    list_command: list[str]
    # Whether the start command returns and leaves a daemon running.
    detaches = True
    # Whether the benchmarks of a single app run that app among many sleeping apps.
    is_crowded = False

    def configure(self, arena: Arena, apps: list[App]) -> list[str]:
        """Writes the configuration, and returns the command that starts the supervisor and apps."""
        raise NotImplementedError

    def log(self, arena: Arena, app: App) -> Path:
        return arena.folder / f"{app.name}.log"


class Pm2(Contender):
    name = "pm2"
    list_command = ["pm2", "list"]
    pid_file = ".pm2/pm2.pid"
    no_rotation_settings: dict[str, object] = {}

    def configure(self, arena: Arena, apps: list[App]) -> list[str]:
        entries = [self.entry(arena, app) for app in apps]
        (arena.folder / "apps.json").write_text(json.dumps({"apps": entries}))
        return [self.list_command[0], "start", "apps.json"]

    def entry(self, arena: Arena, app: App) -> dict[str, object]:
        entry: dict[str, object] = {"name": app.name, "script": app.argv[0], "args": app.argv[1:]}
        if app.workers:
            return entry | {"instances": app.workers, "exec_mode": "cluster"}
        if app.argv[1] == "print":
            entry |= {"out_file": str(self.log(arena, app)), "merge_logs": True}
            entry |= {"time": app.timestamps} | self.no_rotation_settings
        return entry | {"interpreter": "none"}


class Pmr(Pm2):
    name = "pmr"
    list_command = ["pmr", "list"]
    pid_file = ".pmr/pmr.pid"
    no_rotation_settings = {"log_max_size": 0}


class CrowdedPmr(Pmr):
    name = "pmr, crowded"
    is_crowded = True


class Supervisor(Contender):
    name = "supervisor"
    list_command = ["supervisorctl", "-c", "supervisord.conf", "status"]

    def configure(self, arena: Arena, apps: list[App]) -> list[str]:
        socket = arena.folder / "supervisor.sock"
        sections = [
            f"[supervisord]\nchildlogdir={arena.folder}",
            f"[unix_http_server]\nfile={socket}\n[supervisorctl]\nserverurl=unix://{socket}",
            "[rpcinterface:supervisor]\nsupervisor.rpcinterface_factory="
            "supervisor.rpcinterface:make_main_rpcinterface",
        ] + [
            f"[program:{app.name}]\ncommand={shlex.join(app.argv)}\nautorestart=true\n"
            f"stdout_logfile={self.log(arena, app)}\nstdout_logfile_maxbytes=0"
            for app in apps
        ]
        (arena.folder / "supervisord.conf").write_text("\n".join(sections))
        return ["supervisord", "-c", "supervisord.conf"]


class Runit(Contender):
    """Only an app that prints gets an svlogd. The other apps write directly to their files."""

    name = "runit"
    detaches = False

    def configure(self, arena: Arena, apps: list[App]) -> list[str]:
        for app in apps:
            service = arena.folder / "services" / app.name
            line = shlex.join(app.argv)
            if app.argv[1] == "print":
                self.write_service(service, line)
                self.write_service(service / "log", f"svlogd {'-tt' if app.timestamps else ''} .")
                (service / "log/config").write_text("s0\n")
            else:
                self.write_service(service, f"{line} >>output 2>&1")
        # runsvdir waits for a second if the folder has just been modified.
        os.utime(arena.folder / "services", (0, 0))
        self.list_command = ["sv", "status"] + [f"./services/{app.name}" for app in apps]
        return ["runsvdir", "services"]

    def log(self, arena: Arena, app: App) -> Path:
        return arena.folder / "services" / app.name / "log/current"

    @staticmethod
    def write_service(folder: Path, line: str) -> None:
        folder.mkdir(parents=True)
        (folder / "run").write_text(f"#!/bin/sh\nexec {line}\n")
        (folder / "run").chmod(0o755)


class Bare(Contender):
    """The baseline without a supervisor: a spawn loop, `cat`, or workers with SO_REUSEPORT."""

    name = "bare"
    detaches = False

    def configure(self, arena: Arena, apps: list[App]) -> list[str]:
        app = apps[0]
        if app.workers:
            *server, port = app.argv
            worker = shlex.join(["bench-app", "share", port, "node", *server])
            return ["sh", "-c", f"{worker} & " * app.workers]
        if app.argv[1] == "print":
            return ["sh", "-c", f"{shlex.join(app.argv)} | cat >>{app.name}.log"]
        return ["bench-app", "loop", str(len(apps)), *app.argv]


class Nodemon(Contender):
    name = "nodemon"
