//! Recognises the system calls that read or write a socket, and fetches their data.

use std::io::IoSliceMut;
use std::mem::offset_of;
use std::os::fd::RawFd;

use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;

/// How many buffers of a `readv` or `writev` are looked at.
const MAX_BUFFERS: usize = 64;
const WORD_BYTES: usize = size_of::<usize>();

#[derive(Clone, Copy, PartialEq)]
pub(super) enum TransferDirection {
    Read,
    Write,
}

/// A system call that reads or writes a descriptor.
#[derive(Clone, Copy)]
pub(super) struct Transfer {
    pub(super) direction: TransferDirection,
    pub(super) fd: RawFd,
    buffers: TransferBuffers,
}

/// Where a call's data is in the worker's memory.
#[derive(Clone, Copy)]
enum TransferBuffers {
    Single(RemoteIoVec),
    /// An array of `struct iovec`.
    Vector {
        address: usize,
        count: usize,
    },
    /// The address of a `struct msghdr`.
    Message(usize),
    /// The data does not pass through the worker's memory.
    InKernel,
}

impl Transfer {
    /// Returns `None` for any other system call.
    pub(super) fn decode(number: libc::c_long, args: [u64; 6]) -> Option<Self> {
        let args = args.map(|arg| arg as usize);
        let single = TransferBuffers::Single(RemoteIoVec { base: args[1], len: args[2] });
        let vector = TransferBuffers::Vector { address: args[1], count: args[2] };
        // A peek leaves its data to be read again.
        let consumes = |flags: usize| flags & libc::MSG_PEEK as usize == 0;

        let (direction, fd, buffers) = match number {
            libc::SYS_read => (TransferDirection::Read, args[0], single),
            libc::SYS_recvfrom if consumes(args[3]) => (TransferDirection::Read, args[0], single),
            libc::SYS_readv => (TransferDirection::Read, args[0], vector),
            libc::SYS_recvmsg if consumes(args[2]) => {
                (TransferDirection::Read, args[0], TransferBuffers::Message(args[1]))
            }
            libc::SYS_write | libc::SYS_sendto if args[2] > 0 => {
                (TransferDirection::Write, args[0], single)
            }
            libc::SYS_writev => (TransferDirection::Write, args[0], vector),
            libc::SYS_sendmsg => {
                (TransferDirection::Write, args[0], TransferBuffers::Message(args[1]))
            }
            libc::SYS_sendfile => (TransferDirection::Write, args[0], TransferBuffers::InKernel),
            libc::SYS_splice => (TransferDirection::Write, args[2], TransferBuffers::InKernel),
            _ => return None,
        };
        Some(Self { direction, fd: fd as RawFd, buffers })
    }

    /// Copies up to `limit` bytes of the call's data out of `thread`'s memory. The result is empty
    /// if they cannot be read.
    pub(super) fn data(&self, thread: Pid, limit: usize) -> Vec<u8> {
        let mut remaining = limit;
        let mut buffers = self.locate(thread);
        for buffer in &mut buffers {
            buffer.len = buffer.len.min(remaining);
            remaining -= buffer.len;
        }
        buffers.retain(|buffer| buffer.len > 0);
        read_memory(thread, &buffers)
    }

    fn locate(&self, thread: Pid) -> Vec<RemoteIoVec> {
        match self.buffers {
            TransferBuffers::Single(buffer) => vec![buffer],
            TransferBuffers::Vector { address, count } => read_iovecs(thread, address, count),
            TransferBuffers::Message(address) => {
                // `msg_iovlen` directly follows `msg_iov`.
                let fields = address.saturating_add(offset_of!(libc::msghdr, msg_iov));
                match read_words(thread, fields, 2)[..] {
                    [address, count] => read_iovecs(thread, address, count),
                    _ => Vec::new(),
                }
            }
            TransferBuffers::InKernel => Vec::new(),
        }
    }
}

fn read_iovecs(thread: Pid, address: usize, count: usize) -> Vec<RemoteIoVec> {
    let words = read_words(thread, address, 2 * count.min(MAX_BUFFERS));
    words.as_chunks().0.iter().map(|&[base, len]| RemoteIoVec { base, len }).collect()
}

fn read_words(thread: Pid, address: usize, count: usize) -> Vec<usize> {
    let bytes = read_memory(thread, &[RemoteIoVec { base: address, len: count * WORD_BYTES }]);
    bytes.as_chunks().0.iter().copied().map(usize::from_ne_bytes).collect()
}

fn read_memory(thread: Pid, buffers: &[RemoteIoVec]) -> Vec<u8> {
    let mut bytes = vec![0; buffers.iter().map(|buffer| buffer.len).sum()];
    let length = process_vm_readv(thread, &mut [IoSliceMut::new(&mut bytes)], buffers);
    bytes.truncate(length.unwrap_or(0));
    bytes
}
