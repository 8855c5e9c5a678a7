"""The soak test's Python server. It behaves like server.js, with one request per connection."""

import contextlib
import itertools
import os
import signal
import socket
import threading
import time

signal.signal(signal.SIGINT, signal.SIG_DFL)
host, port = os.environ["LISTEN"].split(":")
numbers = itertools.count(int(time.time()) % 2000 * 10**6)
log_lock = threading.Lock()


def serve(client):
    with client, contextlib.suppress(OSError):
        client.sendall(b"%d\r\n" % os.getpid())
        request = client.recv(4096)
        if request:
            with log_lock:
                number = b"%d" % next(numbers)
                os.write(
                    1, b"%d %s is a line that has to be accounted for\n" % (os.getpid(), number)
                )
            time.sleep(0.2 if b"/slow" in request else 0)
            client.sendall(
                b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(number), number)
            )


with socket.create_server((host, int(port))) as listener:
    while True:
        threading.Thread(target=serve, args=[listener.accept()[0]]).start()
