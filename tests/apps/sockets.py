"""Binds several kinds of socket, and then prints their options as JSON."""

import fcntl
import json
import os
import signal
import socket
from socket import IPPROTO_TCP, SO_KEEPALIVE, SO_REUSEPORT, SOL_SOCKET, TCP_NODELAY


def listener(port, tuned):
    tcp = socket.socket()
    tcp.setblocking(not tuned)
    tcp.set_inheritable(not tuned)
    tcp.setsockopt(SOL_SOCKET, SO_KEEPALIVE, tuned)
    tcp.setsockopt(IPPROTO_TCP, TCP_NODELAY, tuned)
    tcp.bind(("127.0.0.1", port))
    tcp.listen()
    return tcp


def options_of(sock):
    return {
        "nonblocking": bool(fcntl.fcntl(sock, fcntl.F_GETFL) & os.O_NONBLOCK),
        "cloexec": not sock.get_inheritable(),
        "keepalive": bool(sock.getsockopt(SOL_SOCKET, SO_KEEPALIVE)),
        "nodelay": bool(sock.getsockopt(IPPROTO_TCP, TCP_NODELAY)),
        "shared": bool(sock.getsockopt(SOL_SOCKET, SO_REUSEPORT)),
    }


port = int(os.environ["PORT"])
spare_port = int(os.environ["SPARE_PORT"])
tcp = {
    "tuned": listener(port, tuned=True),
    "plain": listener(spare_port, tuned=False),
    "any_port": listener(0, tuned=False),
}
udp = socket.socket(type=socket.SOCK_DGRAM)
udp.bind(("127.0.0.1", port))
unix = socket.socket(socket.AF_UNIX)
unix.bind("app.sock")
unix.listen()

report = {name: options_of(sock) for name, sock in tcp.items()}
report["udp_is_udp"] = udp.getsockopt(SOL_SOCKET, socket.SO_TYPE) == socket.SOCK_DGRAM
report["unix_path"] = unix.getsockname()
print(json.dumps(report))
signal.pause()
