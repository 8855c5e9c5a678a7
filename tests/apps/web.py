"""The code that the Python servers share. README.md lists the pages."""

import os
import socket
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread


def until(condition):
    while not condition():
        time.sleep(0.01)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path == "/slow":
            time.sleep(0.2)
        elif self.path == "/hold":
            print("holding", flush=True)
            until(lambda: os.path.exists("release"))
        elif self.path == "/close":
            self.server.shutdown()
            self.server.socket.close()
        elif self.path == "/shutdown":
            self.server.shutdown()
            self.server.socket.shutdown(socket.SHUT_RDWR)
        body = str(os.getpid()).encode()
        self.send_response(200)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Ipv6Server(ThreadingHTTPServer):
    address_family = socket.AF_INET6

    def server_bind(self):
        self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, "V6ONLY" in os.environ)
        super().server_bind()


def bind(address):
    host, port = address.rsplit(":", 1)
    kind = Ipv6Server if host.startswith("[") else ThreadingHTTPServer
    return kind((host.strip("[]"), int(port)), Handler)


def inherit(fd):
    server = ThreadingHTTPServer(None, Handler, bind_and_activate=False)
    server.socket.close()
    server.socket = socket.socket(fileno=fd)
    return server


def serve():
    """Serves in the background, on the sockets of socket activation if there are any."""
    until(lambda: not os.path.exists("pause"))
    if os.environ.get("LISTEN_PID") == str(os.getpid()):
        servers = [inherit(3 + index) for index in range(int(os.environ["LISTEN_FDS"]))]
    else:
        servers = [bind(address) for address in os.environ["LISTEN"].split(",")]
    for server in servers:
        Thread(target=server.serve_forever, daemon=True).start()
    print("listening", flush=True)
