"""Usage: runs-command.py forward|forward-and-exit|swallow|die|stay COMMAND...

A launcher. Its first argument says what it does with SIGINT and SIGTERM. With `stay` it outlives
the command, as a file watcher does, until it gets a signal itself.
"""

import os
import signal
import subprocess
import sys
import time

mode, *command = sys.argv[1:]


def on_signal(number, _frame):
    if mode != "swallow":
        child.send_signal(number)
    if mode in ("forward-and-exit", "stay"):
        os._exit(0)


for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, signal.SIG_DFL if mode == "die" else on_signal)

child = subprocess.Popen(command)
child.wait()
if mode == "stay":
    time.sleep(600)
