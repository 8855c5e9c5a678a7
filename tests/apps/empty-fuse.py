"""A minimal FUSE server with an empty root folder. Its standard input must be /dev/fuse."""

import errno
import os
import stat
import struct

LOOKUP, FORGET, GETATTR, STATFS, INIT, OPENDIR, READDIR, RELEASEDIR = 1, 2, 3, 17, 26, 27, 28, 29
ROOT = struct.pack("6Q10I", 1, *[0] * 8, stat.S_IFDIR | 0o755, 2, *[0] * 5)
REPLIES = {
    INIT: struct.pack("4I2HI", 7, 19, 0, 0, 0, 0, 4096),
    GETATTR: bytes(16) + ROOT,
    STATFS: bytes(80),
    OPENDIR: bytes(16),
    READDIR: b"",
    RELEASEDIR: b"",
}

while True:
    _, operation, request = struct.unpack_from("IIQ", os.read(0, 1 << 17))
    if operation == FORGET:
        continue
    unsupported = errno.ENOENT if operation == LOOKUP else errno.ENOSYS
    error = 0 if operation in REPLIES else -unsupported
    body = REPLIES.get(operation, b"")
    os.write(0, struct.pack("IiQ", 16 + len(body), error, request) + body)
