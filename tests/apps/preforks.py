"""A server that starts as gunicorn does.

It calls listen() unless the socket already listens, and only then loads the app. Loading fails if
the file `bad-release` exists.
"""

import os
import socket
import time

import web

server = web.ThreadingHTTPServer(
    ("127.0.0.1", int(os.environ["PORT"])), web.Handler, bind_and_activate=False
)
server.server_bind()
if not server.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
    server.server_activate()
if os.path.exists("bad-release"):
    time.sleep(1)
    raise RuntimeError("the import failed")
server.serve_forever()
