"""Tries $SPARE_PORT and its own port before it serves, as libraries that find a free port do."""

import os
import signal
import socket

import web

for name in ("SPARE_PORT", "PORT"):
    socket.create_server(("127.0.0.1", int(os.environ[name]))).close()
web.serve()
signal.pause()
