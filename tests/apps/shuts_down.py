"""A server that shuts its listener down as it stops: instance 0 on the cue `go`. Ends on `end`."""

import os
import signal
import socket
from pathlib import Path
from threading import Thread

import web

signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
server = web.bind(os.environ["LISTEN"])
Thread(target=server.serve_forever, daemon=True).start()
signal.sigwait([signal.SIGINT])
if os.environ["NODE_APP_INSTANCE"] == "0":
    Path("told").touch()
    web.until(lambda: Path("go").exists() or Path("end").exists())
    server.socket.shutdown(socket.SHUT_RDWR)
    Path("shut").touch()
web.until(Path("end").exists)
