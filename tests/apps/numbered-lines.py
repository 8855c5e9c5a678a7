"""Usage: numbered-lines.py TOTAL

Writes the lines `PID 1` to `PID TOTAL`, in blocks that end in the middle of a line.

After half of the lines it slows down, so that it is sure to be writing during a reload. It writes
the rest at full speed once it receives SIGINT or the file `release` exists.
"""

import os
import signal
import sys
import time

total = int(sys.argv[1])
pid = os.getpid()
written = 0
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
os.write(2, b"begun\n")


def write_up_to(last):
    global written
    while written < last:
        numbers = range(written + 1, min(written + 20_000, last) + 1)
        text = (f"{pid} " + f"\n{pid} ".join(map(str, numbers)) + "\n").encode()
        while text:
            text = text[os.write(1, text[:30_011]) :]
        written = numbers[-1]


write_up_to(total // 2)
while written < total and not signal.sigpending() and not os.path.exists("release"):
    write_up_to(written + 1)
    time.sleep(0.005)
write_up_to(total)
os.write(2, b"done\n")
signal.sigwait([signal.SIGINT])
