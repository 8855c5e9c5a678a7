"""Keeps four HTTP/1.1 connections to 127.0.0.1:PORT busy while a command runs, and never retries.

Usage: keep-alive-clients.py PORT COMMAND...

It fails if the command or any request fails, or if a client was never asked to reconnect.
"""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from threading import Event

CLIENTS = 4
command_ended = Event()


def get(connection):
    """Makes one request, and returns whether the server asked the client to reconnect."""
    connection.request("GET", "/idle.sh")
    response = connection.getresponse()
    response.read()
    assert response.status == 200, response.status
    return response.will_close


def keep_busy(connection):
    requests = reconnections = 0
    while not command_ended.is_set():
        reconnections += get(connection)
        requests += 1
        time.sleep(0.05)
    assert reconnections > 0, "the client was never asked to reconnect"
    return requests


connections = [HTTPConnection("127.0.0.1", int(sys.argv[1]), timeout=60) for _ in range(CLIENTS)]
for connection in connections:
    assert not get(connection), "the server does not keep connections alive"

with ThreadPoolExecutor(CLIENTS) as pool:
    counts = pool.map(keep_busy, connections)
    try:
        subprocess.run(sys.argv[2:], check=True)
    finally:
        command_ended.set()
    print(f"none of {sum(counts)} requests failed")
