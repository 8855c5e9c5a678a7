"""A bad release that exits shortly after it has started to listen."""

import sys
import time

import web

web.serve()
time.sleep(0.1)
sys.exit("this release is broken")
