"""Usage: web_hook.py PORT [tls] [slack|discord|loki|small]

An HTTP server that appends each POST to received-PORT.jsonl.

It responds with 200, or with the status in the file status-PORT. While that file contains `hang`,
it does not respond. A number after the status is sent as Retry-After, or as the date that many
seconds ahead if `date` follows it. With the name of a service, it enforces the limits in
services.py.
"""

import json
import ssl
import sys
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from socketserver import TCPServer, ThreadingMixIn

from services import SERVICES

port = int(sys.argv[1])


def configured_status():
    file = Path(f"status-{port}")
    status = file.read_text().strip() if file.exists() else ""
    return status or "200"


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        while (status := configured_status()) == "hang":
            time.sleep(0.02)
        headers = {name.lower(): value for name, value in self.headers.items()}
        status, *retry_after = status.split()
        for name in SERVICES.keys() & sys.argv:
            if status == "200":
                status = SERVICES[name](headers, body)
        request = {
            "path": self.path,
            "headers": headers,
            "body": body,
            "status": int(status),
            "time": time.monotonic(),
        }
        with open(f"received-{port}.jsonl", "ab", buffering=0) as file:
            file.write(json.dumps(request).encode() + b"\n")
        self.send_response(int(status))
        if "date" in retry_after:
            date = self.date_time_string(time.time() + int(retry_after[0]))
            self.send_header("Retry-After", date)
        elif retry_after:
            self.send_header("Retry-After", retry_after[0])
        self.send_header("Content-Length", "0")
        self.end_headers()


class Server(ThreadingMixIn, HTTPServer):
    # HTTPServer.server_bind would look up the host's name in DNS.
    server_bind = TCPServer.server_bind


server = Server(("127.0.0.1", port), Handler)
if "tls" in sys.argv:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("server.pem", "server.key")
    server.socket = context.wrap_socket(server.socket, server_side=True)
print("ready", flush=True)
server.serve_forever()
