"""Usage: proxy.py PORT

An HTTP proxy that appends each request's first line to received-PORT.jsonl.

It requires the login `me` with the password `hunter2@proxy`. Whichever host a request names, it
connects to that port of 127.0.0.1. Like Squid, it refuses a tunnel that does not carry TLS.
"""

import asyncio
import base64
import json
import sys
from urllib.parse import urlsplit

port = int(sys.argv[1])
LOGIN = "Proxy-Authorization: Basic " + base64.b64encode(b"me:hunter2@proxy").decode()
TLS_HANDSHAKE = b"\x16"


async def copy(reader, writer):
    while data := await reader.read(65536):
        writer.write(data)
    writer.close()


async def serve(client_reader, client):
    line, *headers = (await client_reader.readuntil(b"\r\n\r\n")).decode().split("\r\n")
    with open(f"received-{port}.jsonl", "a") as file:
        file.write(json.dumps({"body": line}) + "\n")
    if LOGIN not in headers:
        client.write(b"HTTP/1.1 407 Proxy Authentication Required\r\nContent-Length: 0\r\n\r\n")
        await client_reader.read()
        return client.close()

    method, target, version = line.split()
    if method == "CONNECT":
        url = urlsplit("//" + target)
        client.write(b"HTTP/1.1 200 Connection established\r\n\r\n")
        start = await client_reader.readexactly(1)
        if start != TLS_HANDSHAKE:
            return client.close()
    else:
        url = urlsplit(target)
        headers.remove(LOGIN)
        start = "\r\n".join([f"{method} {url.path}?{url.query} {version}", *headers]).encode()

    server_reader, server = await asyncio.open_connection("127.0.0.1", url.port)
    server.write(start)
    await asyncio.gather(copy(client_reader, server), copy(server_reader, client))


async def main():
    server = await asyncio.start_server(serve, "127.0.0.1", port)
    print("ready", flush=True)
    await server.serve_forever()


asyncio.run(main())
