//! Prepares everything that a new worker starts with: descriptors, variables and limits.

use std::ffi::{CString, OsString};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::fchown;
use std::os::unix::net::UnixStream;
use std::path::Path;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sched::CpuSet;
use nix::sys::stat::Mode;
use pmr_core::plan::HandOver;
use pmr_core::spec::Environment;
use pmr_core::{Context, Result};

use crate::engine::Launch;
use crate::ports::activation::{self, Declared};
use crate::ports::{Tenant, intercept};
use crate::process::Mark;
use crate::sys::spawn::{self, Recipe};

/// A worker's recipe, and the daemon's ends of its descriptors.
pub(crate) struct Prepared {
    pub(crate) recipe: Recipe,
    /// Kept open, as some servers exit when their input ends.
    pub(crate) stdin: io::PipeWriter,
    pub(crate) stdout: io::PipeReader,
    pub(crate) stderr: io::PipeReader,
    pub(crate) channel: Option<UnixStream>,
    pub(crate) declared: Vec<Declared>,
}

pub(crate) fn prepare(
    launch: &Launch,
    tenant: &Tenant,
    mark: Mark,
    preload: &Path,
) -> Result<Prepared> {
    let (spec, plan) = (&launch.generation.spec, &launch.generation.plan);
    let command = &plan.command;
    let mut env = plan.env.clone();
    spec.settings.number_worker(&mut env, launch.slot, launch.instance);
    if !plan.declared.iter().any(|name| name == "name") {
        env.set("name", &spec.name);
    }
    if command.logs_rejections {
        env.set("PMR_LOG_REJECTIONS", "1");
    }
    if command.may_run_node {
        add_preload(&mut env, preload);
    }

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
        activation::open(tenant, ports)?.into_iter().unzip();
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
    if command.hand_over == HandOver::NodeCluster {
        // This becomes `cluster.worker.id`, which counts from 1.
        env.set("NODE_UNIQUE_ID", (launch.instance + 1).to_string());
    }

    let mut affinity = CpuSet::new();
    spec.caller.affinity.iter().for_each(|&cpu| _ = affinity.set(cpu));
    let text = |bytes: &[u8]| CString::new(bytes).cannot("pass text that holds a NUL byte");
    let recipe = Recipe {
        argv: command.argv.iter().map(|word| text(word.as_bytes())).collect::<Result<_>>()?,
        env: spawn::variables(&env).cannot("pass the environment")?,
        with_listen_pid: !ports.is_empty(),
        cwd: text(command.cwd.as_os_str().as_bytes())?,
        descriptors,
        limits: spec.caller.limits().chain([mark.as_limit()]).collect(),
        umask: Mode::from_bits_truncate(spec.caller.umask),
        affinity,
        identity: command.identity.clone(),
        filter: (command.hand_over == HandOver::Intercept).then(intercept::filter),
    };
    Ok(Prepared { recipe, stdin, stdout, stderr, channel, declared })
}

fn add_preload(env: &mut Environment, preload: &Path) {
    let quoted = preload.to_string_lossy().replace('\\', r"\\").replace('"', "\\\"");
    let option = format!("--require \"{quoted}\"");
    let theirs = env.get("NODE_OPTIONS").unwrap_or_default().to_owned();
    // A worker that runs `pmr start` passes on its own.
    if !theirs.to_string_lossy().contains(&option) {
        let mut options = OsString::from(option);
        if !theirs.is_empty() {
            options.extend([" ".as_ref(), theirs.as_os_str()]);
        }
        env.set("NODE_OPTIONS", options);
    }
}
