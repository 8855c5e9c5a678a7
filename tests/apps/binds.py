"""Binds UDP sockets without a pause, as a resolver does, and counts the rounds in `rounds`."""

import itertools
import os
import signal
import socket

signal.signal(signal.SIGINT, signal.SIG_DFL)
rounds = os.open("rounds", os.O_WRONLY | os.O_CREAT)
for count in itertools.count():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as own:
        own.bind(("127.0.0.1", 0))
    os.pwrite(rounds, str(count).encode(), 0)
