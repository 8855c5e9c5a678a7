"""Does what the file NAME-INSTANCE.cue says, and removes it once pmr has read the output.

The first line of a cue is `out`, `err`, `run` or `exit`. The rest is the bytes to write, a shell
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
cue = Path(f"{os.environ['name']}-{os.environ['NODE_APP_INSTANCE']}.cue")


def is_unread(pipe):
    return any(fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)))


while True:
    while not cue.exists():
        time.sleep(0.004)
    verb, rest = cue.read_bytes().split(b"\n", 1)
    if verb == b"run":
        subprocess.run(rest, shell=True, check=True)
    elif verb == b"exit":
        cue.unlink()
        sys.exit(int(rest))
    else:
        while rest:
            rest = rest[os.write(1 if verb == b"out" else 2, rest) :]
    while is_unread(1) or is_unread(2):
        time.sleep(0.001)
    cue.unlink()
