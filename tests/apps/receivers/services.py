"""The limits that services document for their web hooks. Each check returns an HTTP status."""

import json
import re
import time


def length(text):
    """Counts an emoji as two characters, which is the stricter way."""
    return len(text.encode("utf-16-le")) // 2


def json_service(is_valid, success):
    def check(headers, body):
        try:
            if headers["content-type"] == "application/json" and is_valid(json.loads(body)):
                return success
        except (ValueError, LookupError, TypeError):
            pass
        return 400

    return check


def is_slack_message(message):
    texts = [block["text"]["text"] for block in message["blocks"]]
    return 1 <= len(texts) <= 50 and all(1 <= length(text) <= 3000 for text in texts)


def is_discord_message(message):
    return 1 <= length(message["content"]) <= 2000


def is_loki_label(name, value):
    is_name = re.fullmatch("[a-zA-Z_][a-zA-Z0-9_]*", name)
    return is_name and isinstance(value, str) and len(value) <= 2048


def is_loki_entry(nanoseconds, line):
    age = time.time() - int(nanoseconds) / 1e9
    is_recent = -600 < age < 7 * 86400
    return isinstance(nanoseconds, str) and is_recent and len(line.encode()) <= 256_000


def is_loki_push(push):
    return push["streams"] and all(
        1 <= len(stream["stream"]) <= 15
        and all(is_loki_label(*label) for label in stream["stream"].items())
        and all(is_loki_entry(*entry) for entry in stream["values"])
        for stream in push["streams"]
    )


SERVICES = {
    "slack": json_service(is_slack_message, 200),
    "discord": json_service(is_discord_message, 204),
    "loki": json_service(is_loki_push, 204),
    "small": lambda _, body: 200 if len(body.encode()) <= 10_000 else 413,
}
