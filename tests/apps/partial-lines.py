"""Writes each line in pieces, to stdout and stderr, and exits without a final newline."""

import os
import time

for number in range(100):
    for piece in (f"{os.getpid()} ", f"{number} ", "end\n"):
        os.write(1, piece.encode())
        os.write(2, piece.upper().encode())
        time.sleep(0.001)
os.write(1, b"unfinished")
