"""Usage: mail_server.py PORT starttls|tls|plain

An SMTP server that appends each mail to received-PORT.jsonl.

With encryption, it requires the login `alerts` with the password in $SMTP_PASSWORD. Without
encryption, it accepts any login or none, as a server that tries to capture the password would.
"""

import asyncio
import email
import email.policy
import json
import os
import ssl
import sys

from aiosmtpd.smtp import SMTP, AuthResult

port, mode = int(sys.argv[1]), sys.argv[2]
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("server.pem", "server.key")


def authenticate(_server, _session, _envelope, _mechanism, credentials):
    expected = (b"alerts", os.environb[b"SMTP_PASSWORD"])
    is_valid = (credentials.login, credentials.password) == expected
    return AuthResult(success=is_valid or mode == "plain", handled=False)


class Handler:
    async def handle_DATA(self, server, session, envelope):
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        mail = {
            "from": envelope.mail_from,
            "to": envelope.rcpt_tos,
            "encrypted": server.transport.get_extra_info("ssl_object") is not None,
            "logged_in": bool(session.authenticated),
            "headers": {name.lower(): str(value) for name, value in message.items()},
            "body": message.get_content(),
        }
        with open(f"received-{port}.jsonl", "a") as file:
            file.write(json.dumps(mail) + "\n")
        return "250 OK"


def session():
    return SMTP(
        Handler(),
        hostname="localhost",
        tls_context=context if mode == "starttls" else None,
        require_starttls=mode == "starttls",
        authenticator=authenticate,
        auth_required=mode != "plain",
        auth_require_tls=mode == "starttls",
    )


async def main():
    server = await asyncio.get_running_loop().create_server(
        session, "127.0.0.1", port, ssl=context if mode == "tls" else None
    )
    print("ready", flush=True)
    await server.serve_forever()


asyncio.run(main())
