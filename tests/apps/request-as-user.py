"""Usage: request-as-user.py UID REQUEST

Sends one line to the daemon's control socket as another user, and prints the reply.
"""

import contextlib
import os
import socket
import sys

os.setuid(int(sys.argv[1]))
with socket.socket(socket.AF_UNIX) as daemon:
    daemon.connect(os.path.join(os.environ["PMR_HOME"], "pmr.sock"))
    # The daemon may reply and close the connection without reading the request.
    with contextlib.suppress(BrokenPipeError):
        daemon.sendall(f"{sys.argv[2]}\n".encode())
    print(daemon.makefile().readline(), end="")
