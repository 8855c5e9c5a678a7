"""keyboard.py FIFO COMMAND...: runs a command on a terminal, and types what comes through FIFO.

It prints what the terminal shows, and last how the command ended.
"""

import os
import pty
import sys

# Open for writing too, so that it does not end with each writer.
os.dup2(os.open(sys.argv[1], os.O_RDWR), 0)
os.environ["TERM"] = "xterm"
status = pty.spawn(sys.argv[2:])
print(f"\nended with {os.waitstatus_to_exitcode(status)}")
