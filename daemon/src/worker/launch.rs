//! Prepares everything that a new worker starts with: descriptors, variables and limits.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::fchown;
use std::os::unix::net::UnixStream;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use pmr_core::plan::SocketPassing;
use pmr_core::store::home::Home;
use pmr_core::{Context, Result};
use pmr_engine::WorkerLaunch;

use super::handle::WorkerFds;
use super::preload::Preload;
use super::sd_notify::NotifySocket;
use crate::ports::{WorkerSockets, activation, intercept};
use crate::process::Mark;
use crate::sys::spawn::SpawnSpec;

/// A worker's recipe, and the daemon's ends of its descriptors.
pub(crate) struct Prepared {
    pub(crate) recipe: SpawnSpec,
    pub(crate) stdout: io::PipeReader,
    pub(crate) stderr: io::PipeReader,
    pub(crate) ends: WorkerFds,
}

pub(crate) fn prepare(
    launch: &WorkerLaunch,
    worker_sockets: &WorkerSockets,
    mark: Mark,
    home: &Home,
    preload: &Preload,
) -> Result<Prepared> {
    let (spec, plan) = (&launch.generation.spec, &launch.generation.plan);
    let command = &plan.command;
    let mut env = plan.env.clone();
    spec.settings.set_worker_variables(&mut env, launch.slot, launch.instance);
    if !plan.declared.iter().any(|name| name == "name") {
        env.set("name", &spec.name);
    }
    if command.logs_rejections {
        env.set("PMR_LOG_REJECTIONS", "1");
    }
    preload.add_to(&mut env, command);

    let pipe = || io::pipe().cannot("make a pipe");
    let ((their_stdin, stdin), (stdout, their_stdout), (stderr, their_stderr)) =
        (pipe()?, pipe()?, pipe()?);
    let mut descriptors: Vec<OwnedFd> =
        vec![their_stdin.into(), their_stdout.into(), their_stderr.into()];

    if let Some(identity) = &command.identity {
        // Or the worker could not open its own `/dev/stdout`.
        descriptors
            .iter()
            .for_each(|pipe| _ = fchown(pipe, Some(identity.uid), Some(identity.gid)));
    }
    fcntl(&stdin, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).cannot("set up a pipe")?;

    let ports = spec.settings.listen.as_deref().unwrap_or_default();
    let (declared, sockets): (Vec<_>, Vec<_>) =
        activation::open(worker_sockets, ports)?.into_iter().unzip();
    descriptors.extend(sockets);
    if !ports.is_empty() {
        let names: Vec<&str> = ports.iter().map(|port| port.name.as_str()).collect();
        env.set("LISTEN_FDS", ports.len().to_string());
        env.set("LISTEN_FDNAMES", names.join(":"));
    }

    let mut channel = None;
    if command.channel {
        let (ours, theirs) = UnixStream::pair().cannot("make a channel")?;
        env.set("NODE_CHANNEL_FD", descriptors.len().to_string());
        descriptors.push(theirs.into());
        channel = Some(ours);
    }
    if command.hand_over == SocketPassing::NodeCluster {
        // This becomes `cluster.worker.id`, which counts from 1.
        env.set("NODE_UNIQUE_ID", (launch.instance + 1).to_string());
    }

    let mut notify = None;
    if spec.settings.wait_ready() {
        let (socket, name) = NotifySocket::open(home, mark, command.identity.as_ref())
            .cannot("make a socket for NOTIFY_SOCKET")?;
        env.set("NOTIFY_SOCKET", name);
        notify = Some(socket);
    }

    let recipe = SpawnSpec::new(&command.argv, &env, &command.cwd, &spec.caller, mark.as_limit());
    let recipe = SpawnSpec {
        with_listen_pid: !ports.is_empty(),
        descriptors,
        identity: command.identity.clone(),
        filter: (command.hand_over == SocketPassing::Intercept).then(intercept::seccomp_filter),
        ..recipe.cannot("pass text that holds a NUL byte")?
    };
    Ok(Prepared { recipe, stdout, stderr, ends: WorkerFds { stdin, channel, notify, declared } })
}
