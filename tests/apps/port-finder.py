"""Binds and closes $SPARE_PORT and $PORT before it serves, as a port-finding library does."""

import os
import signal
import socket

import web

for name in ("SPARE_PORT", "PORT"):
    socket.create_server(("127.0.0.1", int(os.environ[name]))).close()
web.serve()
signal.pause()
