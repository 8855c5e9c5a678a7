"""Usage: run-in-terminal.py COLUMNS COMMAND...

Runs a command on a pseudo-terminal of that width, and prints the terminal's output.
"""

import contextlib
import fcntl
import os
import struct
import subprocess
import sys
import termios

screen, terminal = os.openpty()
fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 50, int(sys.argv[1]), 0, 0))
command = subprocess.Popen(
    sys.argv[2:],
    stdin=terminal,
    stdout=terminal,
    stderr=terminal,
    env={**os.environ, "TERM": "xterm"},
    start_new_session=True,
)
os.close(terminal)
# Reading fails once the command has closed the terminal.
with contextlib.suppress(OSError):
    while output := os.read(screen, 4096):
        os.write(1, output)
sys.exit(command.wait())
