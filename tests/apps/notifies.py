"""notifies.py [MESSAGE]: prints $NOTIFY_SOCKET, and sends READY=1 there once released.

With an argument it sends that at once, and ends.
"""

import os
import signal
import socket
import sys
import time

signal.signal(signal.SIGINT, signal.SIG_DFL)
name = os.environ["NOTIFY_SOCKET"]


def notify(text, descriptors=()):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as own:
        own.connect("\0" + name[1:] if name.startswith("@") else name)
        socket.send_fds(own, [text.encode()], descriptors)


if len(sys.argv) > 1:
    notify(sys.argv[1])
    sys.exit()

# More than the socket holds, and none of it says "ready".
for _ in range(1000):
    notify("STATUS=READY=1\nREADY=10")
print(name)
while not os.path.exists("release"):
    time.sleep(0.005)
notify("STATUS=up\nREADY=1\nFDSTORE=1", [0, 0])
signal.pause()
