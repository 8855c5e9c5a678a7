"""Usage: sd-notify.py [MESSAGE]

Prints $NOTIFY_SOCKET, and sends READY=1 to that socket once the file `release` exists.

With an argument, it sends MESSAGE at once and exits.
"""

import os
import signal
import socket
import sys
import time

signal.signal(signal.SIGINT, signal.SIG_DFL)
name = os.environ["NOTIFY_SOCKET"]


def notify(text, fds=()):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.connect("\0" + name[1:] if name.startswith("@") else name)
        socket.send_fds(sock, [text.encode()], fds)


if len(sys.argv) > 1:
    notify(sys.argv[1])
    sys.exit()

# These are more messages than the socket can queue, and none of them means "ready".
for _ in range(1000):
    notify("STATUS=READY=1\nREADY=10")
print(name)
while not os.path.exists("release"):
    time.sleep(0.005)
notify("STATUS=up\nREADY=1\nFDSTORE=1", [0, 0])
signal.pause()
