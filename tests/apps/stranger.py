"""stranger.py UID REQUEST: sends a line to the daemon as another user, and prints the answer."""

import contextlib
import os
import socket
import sys

os.setuid(int(sys.argv[1]))
with socket.socket(socket.AF_UNIX) as daemon:
    daemon.connect(os.path.join(os.environ["PMR_HOME"], "pmr.sock"))
    # The daemon may answer and hang up without reading.
    with contextlib.suppress(BrokenPipeError):
        daemon.sendall(f"{sys.argv[2]}\n".encode())
    print(daemon.makefile().readline(), end="")
