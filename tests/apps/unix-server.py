"""Answers each connection to a Unix socket with its pid, and treats the path as real servers do.

It refuses a path that answers, removes the file, binds, sets the mode in the file `mode`, and
removes the file when it stops. If `bad-release` exists, it exits soon after it listens. With socket
activation it only accepts. The files `shut-down-at-once` and `shut-down-on-stop` make it call
`shutdown` on its listener.
"""

import os
import signal
import socket
import sys


def bind(path):
    if os.path.exists(path):
        if socket.socket(socket.AF_UNIX).connect_ex(path) == 0:
            sys.exit("another server listens there")
        os.unlink(path)
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(path)
    with open("mode") as mode:
        os.chmod(path, int(mode.read(), 8))
    if os.path.exists("shut-down-at-once"):
        listener.shutdown(socket.SHUT_RDWR)
    listener.listen()
    return listener


def stop(*_):
    if os.path.exists("shut-down-on-stop"):
        listener.shutdown(socket.SHUT_RDWR)
    if not is_activated:
        os.unlink(sys.argv[1])
    os._exit(0)


is_activated = "LISTEN_FDS" in os.environ
listener = socket.socket(fileno=3) if is_activated else bind(sys.argv[1])
signal.signal(signal.SIGINT, stop)
signal.signal(signal.SIGALRM, stop)
answer = str(os.getpid()).encode()
if os.path.exists("bad-release"):
    answer = b"bad release"
    signal.setitimer(signal.ITIMER_REAL, 0.2)

while True:
    try:
        connection, _ = listener.accept()
    except OSError:
        # The listener has been shut down.
        signal.pause()
        continue
    with connection:
        if connection.recv(1):
            connection.send(answer)
