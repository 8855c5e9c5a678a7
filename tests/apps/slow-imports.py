"""Computes for as many seconds as the file `seconds` says, as slow imports do. Then it fails if the
file `fail` exists, and otherwise runs the script in its arguments, or waits."""

import runpy
import sys
import time
from pathlib import Path

seconds = float(Path("seconds").read_text())
print("importing", flush=True)
while time.process_time() < seconds:
    pass
if Path("fail").exists():
    sys.exit("an import has failed")
if len(sys.argv) > 1:
    sys.argv.pop(0)
    runpy.run_path(sys.argv[0], run_name="__main__")
time.sleep(600)
