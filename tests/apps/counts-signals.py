"""Usage: counts-signals.py [NAME] [fork|helper|job]

Prints "NAME up", and then a line for each SIGINT or SIGTERM. After the first signal it cleans up
until the file `release` exists, and then prints "NAME done".

With a second argument it has a single child, which it ends during the clean-up:

    fork    a copy of itself, as the master of a preforking server has
    helper  another program, which it talks to through a pipe
    job     a plain command, which shares its standard streams
"""

import os
import signal
import subprocess
import sys
import time

name = sys.argv[1] if len(sys.argv) > 1 else "app"
child_kind = sys.argv[2] if len(sys.argv) > 2 else None
signals = []


def say(text):
    os.write(1, f"{name} {text}\n".encode())


def on_signal(number, _frame):
    signals.append(number)
    say(signal.Signals(number).name)


# Like most programs, it leaves a signal ignored that its shell has ignored.
for number in (signal.SIGINT, signal.SIGTERM):
    if signal.getsignal(number) != signal.SIG_IGN:
        signal.signal(number, on_signal)

child_pid = None
if child_kind == "fork":
    child_pid = os.fork()
    if child_pid == 0:
        name = "child"
elif child_kind == "helper":
    child = subprocess.Popen([sys.executable, __file__, "child"], stdin=subprocess.PIPE)
    child_pid = child.pid
elif child_kind == "job":
    child = subprocess.Popen(["sleep", "600"])
    child_pid = child.pid

say("up")
while not (signals and os.path.exists("release")):
    time.sleep(0.01)
if child_pid:
    if os.waitpid(child_pid, os.WNOHANG) == (0, 0):
        os.kill(child_pid, signal.SIGKILL)
    else:
        say("lost its child")
say("done")
