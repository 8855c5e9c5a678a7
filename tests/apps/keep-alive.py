"""An HTTP/1.1 server that keeps connections open and has no shutdown code.

README.md lists its pages. Several of them send bodies that look like HTTP messages.
"""

import os
import signal
import socket
import ssl
import time
from threading import Thread

from web import until

IMITATION = b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n7"


def head(length):
    return b"HTTP/1.1 200 Fine, thanks\r\nContent-Length: %d\r\n\r\n" % length


def read_request(reader):
    """Returns the path and the length of the body, or None at the end of the connection."""
    line = reader.readline()
    length = 0
    while (header := reader.readline().lower()).strip():
        if header.startswith(b"content-length:"):
            length = int(header.split(b":")[1])
    return (line.split()[1].decode(), length) if line else None


def respond(client, reader, path, length):
    pid = str(os.getpid()).encode()
    if path == "/hold":
        print("holding", flush=True)
        until(lambda: os.path.exists("release"))
    elif path == "/slow":
        time.sleep(0.05)

    if path == "/writev":
        os.writev(client.fileno(), [b"", head(len(pid))[:5], head(len(pid))[5:], pid])
    elif path == "/sendmsg":
        client.sendmsg([b"", head(len(pid)), pid])
    elif path == "/one-write":
        # A program without signal handlers may rely on a blocking write never being short.
        client.sendall(head(20 << 20))
        client.send(bytes(20 << 20))
    elif path == "/imitate":
        client.sendall(head(2 * len(IMITATION)))
        until(lambda: os.path.exists("release"))
        client.sendall(IMITATION)
        client.sendall(IMITATION)
    elif path == "/echo":
        client.sendall(head(length))
        while length > 0:
            data = reader.read1(length)
            client.sendall(data)
            length -= len(data)
    elif path == "/upgrade":
        client.sendall(b"HTTP/1.1 101 Switching Protocols\r\n\r\n")
        while read_request(reader):
            client.sendall(IMITATION)
    elif path == "/frames":
        # Each message is one byte with its length, and then the payload in a call of its own.
        client.sendall(b"HTTP/1.1 101 Switching Protocols\r\n\r\n")
        while size := client.recv(1):
            client.recv(size[0], socket.MSG_WAITALL)
            client.sendall(bytes([len(IMITATION)]))
            client.sendall(IMITATION)
    else:
        client.sendall(head(len(pid)) + pid)


def serve(client):
    if "CERTIFICATE" in os.environ:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(os.environ["CERTIFICATE"])
        client = context.wrap_socket(client, server_side=True)
    with client, client.makefile("rb") as reader:
        while request := read_request(reader):
            respond(client, reader, *request)


signal.signal(signal.SIGINT, signal.SIG_DFL)
signal.signal(signal.SIGUSR1, lambda *_: print("got SIGUSR1", flush=True))
host, port = os.environ["LISTEN"].rsplit(":", 1)
listener = socket.create_server((host, int(port)))
while True:
    connection, _ = listener.accept()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    Thread(target=serve, args=[connection], daemon=True).start()
