"""A FUSE server that mirrors the folder in its argument. Its standard input must be /dev/fuse.

The kernel may cache no name and no attribute, so every use of a path waits while this server is
stopped. While the file `never-answer` exists, the server takes requests and drops them. Not even
SIGKILL ends such a wait.
"""

import errno
import os
import resource
import struct
import sys

ROOT = 1
HEADER = struct.Struct("IIQQ16x")
MAX_WRITE = 1 << 17
# FORGET, INTERRUPT and BATCH_FORGET get no reply.
UNANSWERED = {2, 36, 42}

# An O_PATH descriptor for each node. A node's id is its inode number.
nodes = {ROOT: os.open(sys.argv[1], os.O_PATH)}


def path(node, name=None):
    own = b"/proc/self/fd/%d" % nodes[node]
    return own if name is None else own + b"/" + name.split(b"\0")[0]


def attributes(node):
    s = os.fstat(nodes[node])
    times = [divmod(time, 10**9) for time in (s.st_atime_ns, s.st_mtime_ns, s.st_ctime_ns)]
    seconds, nanoseconds = [time[0] for time in times], [time[1] for time in times]
    rest = (s.st_mode, s.st_nlink, s.st_uid, s.st_gid, 0, 4096, 0)
    return struct.pack("6Q10I", s.st_ino, s.st_size, s.st_blocks, *seconds, *nanoseconds, *rest)


def lookup(node, name):
    fd = os.open(path(node, name), os.O_PATH | os.O_NOFOLLOW)
    child = os.fstat(fd).st_ino
    if nodes.setdefault(child, fd) != fd:
        os.close(fd)
    return struct.pack("Q32x", child) + attributes(child)


def get_attributes(node, _):
    return bytes(16) + attributes(node)


def set_attributes(node, body):
    valid, size, mode = struct.unpack_from("I12xQ44xI", body)
    if valid & 1:
        os.chmod(path(node), mode & 0o7777)
    if valid & 8:
        os.truncate(path(node), size)
    return get_attributes(node, body)


def make_node(node, body):
    os.mknod(path(node, body[16:]), struct.unpack_from("I", body)[0])
    return lookup(node, body[16:])


def make_folder(node, body):
    os.mkdir(path(node, body[8:]), struct.unpack_from("I", body)[0])
    return lookup(node, body[8:])


def rename(node, body):
    old, new, _ = body[8:].split(b"\0")
    os.rename(path(node, old), path(struct.unpack_from("Q", body)[0], new))


def link(node, body):
    source = path(struct.unpack_from("Q", body)[0])
    name = body[8:].split(b"\0")[0]
    os.link(source, name, dst_dir_fd=nodes[node], follow_symlinks=True)
    return lookup(node, name)


def open_file(node, body):
    flags = struct.unpack_from("I", body)[0] & (os.O_ACCMODE | os.O_APPEND)
    return struct.pack("Q8x", os.open(path(node), flags))


def read(_, body):
    fd, offset, size = struct.unpack_from("QQI", body)
    return os.pread(fd, size, offset)


def write(_, body):
    fd, offset = struct.unpack_from("QQ", body)
    return struct.pack("I4x", os.pwrite(fd, body[40:], offset))


def read_folder(node, body):
    _, offset, size = struct.unpack_from("QQI", body)
    reply = b""
    for position, name in enumerate(sorted(os.listdir(path(node)))[offset:], offset + 1):
        entry = struct.pack("QQII", position, position, len(name), 0) + name + bytes(-len(name) % 8)
        if len(reply + entry) > size:
            break
        reply += entry
    return reply


def file_system_status(node, _):
    s = os.statvfs(path(node))
    counts = (s.f_blocks, s.f_bfree, s.f_bavail, s.f_files, s.f_ffree)
    return struct.pack("5Q3I28x", *counts, s.f_bsize, s.f_namemax, s.f_frsize)


# The keys are the opcodes in linux/fuse.h.
HANDLERS = {
    1: lookup,
    3: get_attributes,
    4: set_attributes,
    5: lambda node, _: os.readlink(b"", dir_fd=nodes[node]),
    8: make_node,
    9: make_folder,
    10: lambda node, name: os.unlink(path(node, name)),
    11: lambda node, name: os.rmdir(path(node, name)),
    12: rename,
    13: link,
    14: open_file,
    15: read,
    16: write,
    17: file_system_status,
    18: lambda _, body: os.close(struct.unpack_from("Q", body)[0]),  # RELEASE
    20: lambda *_: None,  # FSYNC
    25: lambda *_: None,  # FLUSH, so that closing a file waits too
    26: lambda *_: struct.pack("4I2HI", 7, 19, 0, 1 << 5, 0, 0, MAX_WRITE),  # INIT, with big writes
    27: lambda *_: bytes(16),  # OPENDIR
    28: read_folder,
    29: lambda *_: None,  # RELEASEDIR
}

os.umask(0)
resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
print("mounted", flush=True)
while True:
    request = os.read(0, MAX_WRITE + 4096)
    _, opcode, request_id, node_id = HEADER.unpack_from(request)
    if opcode in UNANSWERED or os.path.exists("never-answer"):
        continue
    error, result = errno.ENOSYS, b""
    if opcode in HANDLERS:
        try:
            error, result = 0, HANDLERS[opcode](node_id, request[HEADER.size :]) or b""
        except OSError as failure:
            error = failure.errno
    try:
        os.write(0, struct.pack("IiQ", 16 + len(result), -error, request_id) + result)
    except FileNotFoundError:
        pass  # The caller has been killed.
