"""Adds its socket to epoll before it binds, as Asio does, and then answers HTTP with its pid."""

import os
import select
import signal
import socket

signal.signal(signal.SIGINT, signal.SIG_DFL)
listener = socket.socket()
epoll = select.epoll()
epoll.register(listener, select.EPOLLIN)
listener.bind(("127.0.0.1", int(os.environ["PORT"])))
listener.listen()

while epoll.poll():
    # This fails unless the registration has the descriptor's own number.
    epoll.modify(listener, select.EPOLLIN)
    with listener.accept()[0] as connection:
        if connection.recv(4096):
            pid = str(os.getpid())
            response = f"HTTP/1.1 200 OK\r\nContent-Length: {len(pid)}\r\n\r\n{pid}"
            connection.send(response.encode())
