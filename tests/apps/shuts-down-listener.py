"""A server that calls shutdown() on its listener while it stops.

After SIGINT, instance 0 creates the file `signalled`, waits for the file `go`, shuts its listener
down, and creates the file `shut`. Every instance exits once the file `end` exists.
"""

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
    Path("signalled").touch()
    web.until(lambda: Path("go").exists() or Path("end").exists())
    server.socket.shutdown(socket.SHUT_RDWR)
    Path("shut").touch()
web.until(Path("end").exists)
