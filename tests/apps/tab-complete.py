"""Usage: tab-complete.py SHELL SETUP LINE...

Starts a real shell on a pseudo-terminal and runs SETUP in it. Then types each LINE followed by a
tab, and prints the words of the completed line in the form `[pmr][stop][web]`.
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
    """Types a command, and returns what it prints between the bytes 0x02 and 0x03.

    The terminal's echo of the command does not contain those bytes.
    """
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
