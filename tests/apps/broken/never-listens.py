import signal
import sys

print("this release is broken", file=sys.stderr)
signal.pause()
