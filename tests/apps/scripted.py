"""An app that a test controls through files. See tests/e2e/harness/scripted_app.rs.

It waits for the file NAME-INSTANCE.command, carries out the command in it, and removes the file
once pmr has read the output.

The first line of the file is `out`, `err`, `run` or `exit`. The rest is the bytes to write, a shell
line, or an exit code.
"""

import fcntl
import os
import signal
import subprocess
import sys
import termios
import time
from pathlib import Path

signal.signal(signal.SIGINT, signal.SIG_DFL)
command_file = Path(f"{os.environ['name']}-{os.environ['NODE_APP_INSTANCE']}.command")


def has_unread_bytes(pipe):
    return any(fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)))


while True:
    while not command_file.exists():
        time.sleep(0.004)
    command, argument = command_file.read_bytes().split(b"\n", 1)
    if command == b"run":
        subprocess.run(argument, shell=True, check=True)
    elif command == b"exit":
        command_file.unlink()
        sys.exit(int(argument))
    else:
        fd = 1 if command == b"out" else 2
        while argument:
            written = os.write(fd, argument)
            argument = argument[written:]
    while has_unread_bytes(1) or has_unread_bytes(2):
        time.sleep(0.001)
    command_file.unlink()
