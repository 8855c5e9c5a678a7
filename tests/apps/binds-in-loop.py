"""Binds UDP sockets in a tight loop, as a DNS resolver does, and writes the count to `rounds`."""

import itertools
import os
import signal
import socket

signal.signal(signal.SIGINT, signal.SIG_DFL)
rounds = os.open("rounds", os.O_WRONLY | os.O_CREAT)
for count in itertools.count():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
    os.pwrite(rounds, str(count).encode(), 0)
