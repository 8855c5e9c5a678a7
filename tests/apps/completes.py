"""completes.py SHELL SETUP TYPED...: types each line and a tab into a real shell.

Prints the words that each line has become, as `[pmr][stop][web]`.
"""

import os
import pty
import re
import sys

shell, setup, *lines = sys.argv[1:]
flags = {"bash": ["--norc"], "zsh": ["-f"], "fish": ["--no-config"]}[shell]
pid, terminal = pty.fork()
if pid == 0:
    os.execvpe(shell, [shell, *flags, "-i"], {**os.environ, "TERM": "xterm"})


def enter(keys):
    """Returns what the command prints between two marks that its echo does not show."""
    os.write(terminal, keys.encode() + b"\r")
    seen = b""
    while not (found := re.search(rb"\x02(.*)\x03", seen)):
        seen += os.read(terminal, 4096)
    return found[1].decode()


enter(setup + r"; printf '\002\003'")
for line in lines:
    # Ctrl-A and Ctrl-E go to the start and the end of the line.
    print(enter(line + "\t\x01" + r"printf '\002'; printf '[%s]' " + "\x05" + r"; printf '\003'"))
os.close(terminal)
os.waitpid(pid, 0)
