//! Tests on loopback whether the kernel allows what cluster mode needs, for `pmr doctor`.
//!
//! The kernel's version would not tell, because containers and security modules can take features
//! away.

use std::fs::File;
use std::io;
use std::io::{PipeReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::{AsFd, OwnedFd, RawFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::thread::JoinHandle;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::waitpid;
use pmr_core::spec::{CallerContext, Environment};
use rustix::fs::{MemfdFlags, memfd_create};

use super::observe::sock_diag;
use super::pool::{Endpoint, SteeringProgram};
use super::provide::intercept::filter;
use crate::keep_alive::{WatchedSocket, attach_process};
use crate::keeper_link::ProcResource;
use crate::process::Mark;
use crate::sys::seccomp::{NotificationBuffer, SeccompListener, SyscallResponse};
use crate::sys::socket::attach_reuseport_program;
use crate::sys::spawn::SpawnSpec;
use crate::sys::spawn_fds::spawn;

const TIMEOUT_MILLIS: u16 = 5000;

/// How often each socket is steered to. This is enough that chance does not pass for steering.
const STEERING_ROUNDS: usize = 8;

/// Tests that connections go to the socket that a steering program chooses. Every cluster relies
/// on that.
pub fn steering() -> io::Result<()> {
    let first = Endpoint::new((Ipv4Addr::LOCALHOST, 0).into(), false).bind_tcp_reuseport()?;
    let address = first.local_addr()?.as_socket().ok_or(io::ErrorKind::AddrNotAvailable)?;
    let second = Endpoint::new(address, false).bind_tcp_reuseport()?;
    first.listen(1)?;
    second.listen(1)?;

    let timeout = Duration::from_millis(TIMEOUT_MILLIS.into());
    for _ in 0..STEERING_ROUNDS {
        for (index, target) in [(0, &first), (1, &second)] {
            let program = SteeringProgram { targets: vec![index], ..SteeringProgram::default() };
            attach_reuseport_program(&first, &program.compile())?;

            let _client = TcpStream::connect_timeout(&address, timeout)?;
            wait_until_readable(target, "a connection went to the wrong socket")?;
            target.accept()?;
        }
    }
    Ok(())
}

/// Tests that sockets can be listed. The daemon lists them to see when a worker has drained.
pub fn counting() -> io::Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let address = listener.local_addr()?;

    let found = sock_diag::tcp_sockets(&[sock_diag::LISTEN], |socket| socket.local == address)?;
    if found.is_empty() {
        return Err(io::Error::other("the kernel's list is incomplete"));
    }
    Ok(())
}

/// Tests that another program's `bind` can be intercepted, and its socket replaced.
///
/// `server` is a command line that calls [`be_server`].
pub fn interception(server: &[&str]) -> io::Result<()> {
    let (server_output, writer) = io::pipe()?;
    let mark = Mark::unique().as_limit();
    let spec = SpawnSpec {
        descriptors: vec![writer.try_clone()?.into(), writer.try_clone()?.into(), writer.into()],
        filter: Some(filter::bind_and_listen()),
        ..SpawnSpec::new(
            server,
            &Environment::from_iter(std::env::vars_os()),
            "/".as_ref(),
            &CallerContext::plain(),
            mark,
        )?
    };
    let (child, listener) = spawn(spec).map_err(|(_, errno)| errno)?;

    let result = check_socket_is_replaced(listener, server_output);
    let _ = kill(child, Signal::SIGKILL);
    let _ = waitpid(child, None);
    result
}

/// Tests that another program can be traced, which asking its keep-alive clients to reconnect needs.
///
/// `server` is a command line that calls [`be_server`]. The error is a reason for the user.
pub fn tracing(server: &[&str]) -> io::Result<()> {
    let (program, args) = server.split_first().ok_or(io::ErrorKind::InvalidInput)?;
    // The server's output is a full socket, so it cannot finish printing and exit.
    let (_reader, mut output) = UnixStream::pair()?;
    output.set_nonblocking(true)?;
    while output.write(&[0; 4096]).is_ok() {}
    output.set_nonblocking(false)?;
    let mut child = Command::new(program).args(args).stdout(OwnedFd::from(output)).spawn()?;

    let socket = WatchedSocket { inode: 0, pid: child.id() as i32, fd: libc::STDOUT_FILENO };
    // The end of the thread detaches it again.
    let attached = std::thread::Builder::new()
        .spawn(move || attach_process(&socket, &mut Vec::new()))
        .map(JoinHandle::join);
    let _ = child.kill();
    let _ = child.wait();
    attached?.unwrap_or_else(|_| Err("the test has failed".to_owned())).map_err(io::Error::other)
}

/// Acts as the server for [`interception`]: listens on any port, and prints the socket's address.
pub fn be_server() -> io::Result<()> {
    let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    write!(io::stdout(), "{address}")
}

/// Gives the server a socket, and checks that the server prints that socket's address.
fn check_socket_is_replaced(
    listener: Option<SeccompListener>,
    mut server_output: PipeReader,
) -> io::Result<()> {
    let socket = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    answer_bind_and_listen(listener.ok_or(io::ErrorKind::Unsupported)?, &socket)?;

    wait_until_readable(&server_output, "the server has not got its socket")?;
    let mut printed_address = String::new();
    server_output.read_to_string(&mut printed_address)?;

    if printed_address != socket.local_addr()?.to_string() {
        return Err(io::Error::other("the server kept its own socket"));
    }
    Ok(())
}

/// Answers the server's calls with the same operations that the daemon uses, until it listens.
fn answer_bind_and_listen(listener: SeccompListener, socket: &TcpListener) -> io::Result<()> {
    let buffer = NotificationBuffer::map(memfd_create("notification", MemfdFlags::CLOEXEC)?)?;
    loop {
        wait_until_readable(&listener, "the server's calls are not held up")?;
        let call = listener.receive(buffer)?;
        if call.number == libc::SYS_listen {
            listener.respond(&call, SyscallResponse::Continue)?;
            return Ok(());
        }

        // The address is not needed here, but the daemon must be allowed to read it.
        let [fd, address_pointer, ..] = call.args;
        let memory = File::from(ProcResource::Memory { thread: call.thread }.open()?);
        memory.read_exact_at(&mut [0; size_of::<libc::sockaddr_in>()], address_pointer)?;

        listener.replace_descriptor(&call, fd as RawFd, socket.as_fd(), true)?;
        listener.respond(&call, SyscallResponse::Return(Ok(())))?;
    }
}

/// Fails with `error_message` unless `source` becomes readable before the timeout.
fn wait_until_readable(source: &impl AsFd, error_message: &str) -> io::Result<()> {
    let mut fds = [PollFd::new(source.as_fd(), PollFlags::POLLIN)];
    poll(&mut fds, TIMEOUT_MILLIS)?;

    let is_readable = fds[0].revents().is_some_and(|events| events.contains(PollFlags::POLLIN));
    if is_readable { Ok(()) } else { Err(io::Error::other(error_message)) }
}
