"""A WSGI app that creates the file `holding`, and responds once the file `release` exists."""

import time
from pathlib import Path


def wait_for_release():
    Path("holding").touch()
    while not Path("release").exists():
        time.sleep(0.01)


def app(_environ, start_response):
    wait_for_release()
    start_response("200 OK", [("Content-Length", "0")])
    return []
