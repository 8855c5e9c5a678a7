//! Tries on loopback what the hand-overs need of the kernel, for `pmr doctor`. A version number
//! would not tell: containers and security modules take away what the kernel has.

use std::io::{
    Read, Write, {self},
};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::{AsFd, RawFd};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::waitpid;
use pmr_core::spec::{CallerContext, Environment};
use rustix::fs::{MemfdFlags, memfd_create};

use super::bpf::{
    Steering, {self},
};
use super::diag;
use super::endpoint::Endpoint;
use crate::keeper_link::ProcResource;
use crate::process::Mark;
use crate::sys::seccomp::{NotificationBuffer, SeccompListener, SyscallResponse};
use crate::sys::socket::attach_reuseport_program;
use crate::sys::spawn::{SpawnSpec, spawn};

const PATIENCE_MILLIS: u16 = 5000;

/// Whether connections go to the socket that we choose. Every hand-over relies on it.
pub fn steering() -> io::Result<()> {
    let first = Endpoint::new((Ipv4Addr::LOCALHOST, 0).into(), false).bind_tcp(true)?;
    let address = first.local_addr()?.as_socket().ok_or(io::ErrorKind::AddrNotAvailable)?;
    let second = Endpoint::new(address, false).bind_tcp(true)?;
    first.listen(1).and_then(|()| second.listen(1))?;
    // Often enough that chance does not pass for steering.
    for (index, chosen) in [(0, &first), (1, &second)].repeat(8) {
        attach_reuseport_program(
            &first,
            &Steering { targets: vec![index], ..Steering::default() }.program(),
        )?;
        let _client =
            TcpStream::connect_timeout(&address, Duration::from_millis(PATIENCE_MILLIS.into()))?;
        await_input(chosen, "a connection went to the wrong socket")?;
        chosen.accept()?;
    }
    Ok(())
}

/// Whether sockets can be listed, which tells when a worker has drained.
pub fn counting() -> io::Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let address = listener.local_addr()?;
    let found = diag::tcp_sockets(&[diag::LISTEN], |socket| socket.local == address)?;
    if found.is_empty() { Err(io::Error::other("the kernel's list is incomplete")) } else { Ok(()) }
}

/// Whether a socket of ours can be put under another program's `bind`. `server` is a command line
/// that calls [`be_server`].
pub fn interception(server: &[&str]) -> io::Result<()> {
    let (mut report, writer) = io::pipe()?;
    let mark = Mark::unique().as_limit();
    let recipe = SpawnSpec {
        descriptors: vec![writer.try_clone()?.into(), writer.try_clone()?.into(), writer.into()],
        filter: Some(bpf::interception(false)),
        ..SpawnSpec::new(
            server,
            &Environment::from_iter(std::env::vars_os()),
            "/".as_ref(),
            &CallerContext::plain(),
            mark,
        )?
    };
    let (child, calls) = spawn(&recipe).map_err(|(_, errno)| errno)?;
    drop(recipe);

    let (ours, mut reported) = (TcpListener::bind((Ipv4Addr::LOCALHOST, 0)), String::new());
    let expected = ours.and_then(|ours| {
        hand_over(&calls.ok_or(io::ErrorKind::Unsupported)?, &ours)?;
        await_input(&report, "the server has not got its socket")?;
        report.read_to_string(&mut reported)?;
        ours.local_addr()
    });
    let _ = (kill(child, Signal::SIGKILL), waitpid(child, None));
    match expected?.to_string() == reported {
        true => Ok(()),
        false => Err(io::Error::other("the server kept its own socket")),
    }
}

/// Listens on any port, and prints the address that it has got.
pub fn be_server() -> io::Result<()> {
    let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    write!(io::stdout(), "{address}")
}

/// Answers a `bind` and a `listen` as the daemon would.
fn hand_over(calls: &SeccompListener, socket: &TcpListener) -> io::Result<()> {
    let tray = NotificationBuffer::map(memfd_create("tray", MemfdFlags::CLOEXEC)?)?;
    loop {
        await_input(calls, "the server's calls are not held up")?;
        let call = calls.receive(tray)?;
        if call.number == libc::SYS_listen {
            return Ok(calls.respond(&call, SyscallResponse::Continue)?);
        }
        let memory = std::fs::File::from(ProcResource::Memory { thread: call.thread }.open()?);
        memory.read_exact_at(&mut [0; size_of::<libc::sockaddr_in>()], call.args[1])?;
        calls.replace_descriptor(&call, call.args[0] as RawFd, socket.as_fd(), true)?;
        calls.respond(&call, SyscallResponse::Return(Ok(())))?;
    }
}

fn await_input(source: &impl AsFd, or_else: &str) -> io::Result<()> {
    let mut state = [PollFd::new(source.as_fd(), PollFlags::POLLIN)];
    poll(&mut state, PATIENCE_MILLIS)?;
    let has_input = state[0].revents().is_some_and(|events| events.contains(PollFlags::POLLIN));
    if has_input { Ok(()) } else { Err(io::Error::other(or_else)) }
}
