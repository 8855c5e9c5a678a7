"""Usage: type-in-terminal.py FIFO COMMAND...

Runs a command on a pseudo-terminal, and types whatever a test writes to FIFO. Prints the terminal's
output, and finally the command's exit code.
"""

import os
import pty
import sys

# The FIFO is opened for writing too, so that reads do not see EOF when a writer closes it.
os.dup2(os.open(sys.argv[1], os.O_RDWR), 0)
os.environ["TERM"] = "xterm"
status = pty.spawn(sys.argv[2:])
print(f"\nended with {os.waitstatus_to_exitcode(status)}")
