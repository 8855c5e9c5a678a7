"""A bad release that stays up but never listens."""

import signal
import sys

print("this release is broken", file=sys.stderr)
signal.pause()
