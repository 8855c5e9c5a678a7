"""How each supervisor is told to run the same apps."""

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
    # A Node script is run as a cluster of so many.
    workers: int = 0
    timestamps: bool = False


class Contender:
    name: str
    listing: list[str]
    # Whether the command that starts it returns, and leaves a daemon.
    detaches = True
    # Whether the rows for one app run it among a crowd of sleeping ones.
    is_crowded = False

    def configure(self, arena: Arena, apps: list[App]) -> list[str]:
        """Writes its configuration, and returns the command that starts it and the apps."""
        raise NotImplementedError

    def log(self, arena: Arena, app: App) -> Path:
        return arena.folder / f"{app.name}.log"


class Pm2(Contender):
    name = "pm2"
    listing = ["pm2", "list"]
    pid_file = ".pm2/pm2.pid"
    without_rotation: dict[str, object] = {}

    def configure(self, arena: Arena, apps: list[App]) -> list[str]:
        entries = [self.entry(arena, app) for app in apps]
        (arena.folder / "apps.json").write_text(json.dumps({"apps": entries}))
        return [self.listing[0], "start", "apps.json"]

    def entry(self, arena: Arena, app: App) -> dict[str, object]:
        entry: dict[str, object] = {"name": app.name, "script": app.argv[0], "args": app.argv[1:]}
        if app.workers:
            return entry | {"instances": app.workers, "exec_mode": "cluster"}
        if app.argv[1] == "print":
            entry |= {"out_file": str(self.log(arena, app)), "merge_logs": True}
            entry |= {"time": app.timestamps} | self.without_rotation
        return entry | {"interpreter": "none"}


class Pmr(Pm2):
    name = "pmr"
    listing = ["pmr", "list"]
    pid_file = ".pmr/pmr.pid"
    without_rotation = {"log_max_size": 0}


class CrowdedPmr(Pmr):
    name = "pmr, crowded"
    is_crowded = True


class Supervisor(Contender):
    name = "supervisor"
    listing = ["supervisorctl", "-c", "supervisord.conf", "status"]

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
    """Only an app that prints gets an svlogd. The others write to their files themselves."""

    name = "runit"
    detaches = False

    def configure(self, arena: Arena, apps: list[App]) -> list[str]:
        for app in apps:
            service, line = arena.folder / "services" / app.name, shlex.join(app.argv)
            if app.argv[1] == "print":
                self.script(service, line)
                self.script(service / "log", f"svlogd {'-tt' if app.timestamps else ''} .")
                (service / "log/config").write_text("s0\n")
            else:
                self.script(service, f"{line} >>output 2>&1")
        # Or runsvdir waits a second for the folder to come to rest.
        os.utime(arena.folder / "services", (0, 0))
        self.listing = ["sv", "status"] + [f"./services/{app.name}" for app in apps]
        return ["runsvdir", "services"]

    def log(self, arena: Arena, app: App) -> Path:
        return arena.folder / "services" / app.name / "log/current"

    @staticmethod
    def script(folder: Path, line: str) -> None:
        folder.mkdir(parents=True)
        (folder / "run").write_text(f"#!/bin/sh\nexec {line}\n")
        (folder / "run").chmod(0o755)


class Bare(Contender):
    """No supervisor: a spawn loop, `cat`, or workers that each set SO_REUSEPORT."""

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
