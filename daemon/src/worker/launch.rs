//! Prepares everything that a new worker starts with: descriptors, variables and limits.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::fchown;
use std::os::unix::net::UnixStream;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::stat::fstat;
use pmr_core::plan::{SocketPassing, UserIdentity};
use pmr_core::spec::Environment;
use pmr_core::store::home::Home;
use pmr_core::{Context, Result};
use pmr_engine::WorkerLaunch;

use super::handle::WorkerFds;
use super::preload::Preload;
use super::sd_notify::NotifySocket;
use crate::ports::{WorkerSockets, activation, intercept};
use crate::process::Mark;
use crate::sys::pty;
use crate::sys::spawn::SpawnSpec;

/// A worker that is ready to be spawned, and the daemon's ends of its descriptors.
pub(super) struct PreparedLaunch {
    pub(super) spawn_spec: SpawnSpec,
    pub(super) stdout: io::PipeReader,
    pub(super) stderr: io::PipeReader,
    pub(super) fds: WorkerFds,
}

/// Opens a worker's descriptors and builds its environment.
///
/// The worker gets the three standard streams, then the sockets of its `listen` setting, and then
/// Node's channel. Socket activation requires that the sockets begin at descriptor 3.
pub(super) fn prepare(
    launch: &WorkerLaunch,
    worker_sockets: &WorkerSockets,
    mark: Mark,
    home: &Home,
    preload: &Preload,
) -> Result<PreparedLaunch> {
    let spec = &launch.generation.spec;
    let command = &launch.generation.plan.command;
    let mut env = base_environment(launch, preload);
    let StdioPipes { stdin, stdout, stderr, child_ends: mut descriptors } =
        StdioPipes::open(command.identity.as_ref(), spec.settings.tty())?;

    let ports = spec.settings.listen.as_deref().unwrap_or_default();
    let (declared, listeners) = activation::open(worker_sockets, ports, command)?;
    descriptors.extend(listeners);
    if !ports.is_empty() {
        let names: Vec<&str> = ports.iter().map(|port| port.fd_name()).collect();
        env.set("LISTEN_FDS", ports.len().to_string());
        env.set("LISTEN_FDNAMES", names.join(":"));
    }

    let mut channel = None;
    if command.channel {
        let (daemon_end, child_end) = UnixStream::pair().cannot("make a channel")?;
        env.set("NODE_CHANNEL_FD", descriptors.len().to_string());
        if command.may_run_node {
            // The preload recognises pmr's channel by its inode.
            let inode = fstat(&child_end).cannot("make a channel")?.st_ino;
            env.set("PMR_CHANNEL_INODE", inode.to_string());
        }
        descriptors.push(child_end.into());
        channel = Some(daemon_end);
    }
    if command.hand_over == SocketPassing::NodeCluster {
        // This becomes `cluster.worker.id`, which counts from 1.
        env.set("NODE_UNIQUE_ID", (launch.instance + 1).to_string());
    }

    let mut notify = None;
    if spec.settings.wait_ready() {
        let (socket, address) = NotifySocket::open(home, mark, command.identity.as_ref())
            .cannot("make a socket for NOTIFY_SOCKET")?;
        env.set("NOTIFY_SOCKET", address);
        notify = Some(socket);
    }

    let base = SpawnSpec::new(&command.argv, &env, &command.cwd, &spec.caller, mark.as_limit())
        .cannot("pass text that holds a NUL byte")?;
    let spawn_spec = SpawnSpec {
        with_listen_pid: !ports.is_empty(),
        descriptors,
        identity: command.identity.clone(),
        filter: (command.hand_over == SocketPassing::Intercept)
            .then(|| intercept::seccomp_filter(worker_sockets, command)),
        ..base
    };
    let fds = WorkerFds { stdin, channel, notify, declared };
    Ok(PreparedLaunch { spawn_spec, stdout, stderr, fds })
}

/// Returns the worker's environment, without the variables that describe its descriptors.
fn base_environment(launch: &WorkerLaunch, preload: &Preload) -> Environment {
    let spec = &launch.generation.spec;
    let plan = &launch.generation.plan;
    let mut env = plan.env.clone();
    spec.settings.set_worker_variables(&mut env, launch.slot, launch.instance);

    // As under pm2, the variable `name` holds the app's name, unless the app sets that variable.
    if !plan.declared.iter().any(|variable| variable == "name") {
        env.set("name", &spec.name);
    }
    if plan.command.logs_rejections {
        env.set("PMR_LOG_REJECTIONS", "1");
    }
    if !spec.settings.close_keep_alive() {
        env.set("PMR_CLOSE_KEEP_ALIVE", "false");
    }
    // Any program may turn out to be a wrapper or a launcher for Python.
    if env.get("PYTHONUNBUFFERED").is_none() {
        env.set("PYTHONUNBUFFERED", "1");
    }
    preload.add_to(&mut env, &plan.command);
    env
}

/// The pipes for a worker's standard input, output and error. With `tty`, the last two are a
/// pseudo-terminal each, so that their lines still go to different logs.
struct StdioPipes {
    stdin: io::PipeWriter,
    stdout: io::PipeReader,
    stderr: io::PipeReader,
    /// The worker's descriptors 0, 1 and 2.
    child_ends: Vec<OwnedFd>,
}

impl StdioPipes {
    /// `identity` is the user that the worker changes to, if any.
    fn open(identity: Option<&UserIdentity>, has_tty: bool) -> Result<Self> {
        let (child_stdin, stdin) = io::pipe().cannot("make a pipe")?;
        let (stdout, child_stdout) = open_output(has_tty)?;
        let (stderr, child_stderr) = open_output(has_tty)?;
        let child_ends = vec![child_stdin.into(), child_stdout, child_stderr];

        // The worker's user must own the pipes, or the worker could not open `/dev/stdout`.
        if let Some(identity) = identity {
            for child_end in &child_ends {
                let _ = fchown(child_end, Some(identity.uid), Some(identity.gid));
            }
        }
        // The main thread writes to this pipe, and must not wait for a worker that does not read.
        fcntl(&stdin, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).cannot("set up a pipe")?;
        Ok(Self { stdin, stdout, stderr, child_ends })
    }
}

/// Returns the daemon's end and the worker's end of one output stream.
fn open_output(has_tty: bool) -> Result<(io::PipeReader, OwnedFd)> {
    if has_tty {
        return pty::open_for_output().cannot("open a pseudo-terminal");
    }
    let (reader, writer) = io::pipe().cannot("make a pipe")?;
    Ok((reader, writer.into()))
}
