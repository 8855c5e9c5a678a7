"""Usage: scripted_mail.py PORT

An SMTP server with no encryption, which appends each command and each mail to received-PORT.jsonl.

The file status-PORT changes one reply. It holds the start of a command, or `.` for the end of a
mail, and then a reply code, `hang`, `close`, or `sleep` and a number of seconds.
"""

import email
import email.policy
import json
import sys
import time
from pathlib import Path
from socketserver import StreamRequestHandler, ThreadingTCPServer

port = int(sys.argv[1])
REPLIES = {"EHLO": "250-localhost\r\n250 AUTH PLAIN", "AUTH": "235 OK", "DATA": "354 Go on"}


def action_for(command):
    file = Path(f"status-{port}")
    prefix, *action = file.read_text().split() if file.exists() else ["none"]
    return action if command.replace("<", "").replace(" TO:", ":").startswith(prefix) else []


class Session(StreamRequestHandler):
    def handle(self):
        self.wfile.write(b"220 localhost\r\n")
        for line in self.rfile:
            command = line.decode().strip()
            reply = self.answer(command, "")
            if reply.startswith("354"):
                text = b"".join(iter(self.rfile.readline, b".\r\n"))
                mail = email.message_from_bytes(text, policy=email.policy.default)
                reply = self.answer(".", mail.get_content())
            if not reply:
                return

    def answer(self, command, body):
        action = action_for(command)
        with open(f"received-{port}.jsonl", "ab", buffering=0) as file:
            file.write(json.dumps({"command": command, "body": body}).encode() + b"\n")

        reply = REPLIES.get(command[:4], "250 OK")
        if action == ["close"]:
            return ""
        if action == ["hang"]:
            self.rfile.read()
            return ""
        if action[:1] == ["sleep"]:
            time.sleep(float(action[1]))
        elif action:
            reply = f"{action[0]} As the test says"
        self.wfile.write(reply.encode() + b"\r\n")
        return reply


ThreadingTCPServer.allow_reuse_address = True
server = ThreadingTCPServer(("127.0.0.1", port), Session)
print("ready", flush=True)
server.serve_forever()
