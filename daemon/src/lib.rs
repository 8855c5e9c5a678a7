//! pmr's daemon.
//!
//! The [`engine`] makes every decision and touches nothing. The [`supervisor`] task owns it, feeds
//! it commands from the [`control`] socket and facts about workers, and carries out its effects
//! through [`process`], [`ports`] and [`logs`].
//!
//! That all happens on one thread, which never blocks. Processes have a thread of their own, and
//! so have logs. Anything else that may block goes to tokio's blocking pool.

mod channel;
mod clock;
mod control;
mod engine;
mod errand;
mod launch;
mod logs;
mod ports;
mod process;
mod procfs;
mod residence;
mod rights;
mod supervisor;
mod sys;
mod triggers;

use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::SigSet;
use pmr_core::home::Home;
use pmr_core::plan::Plan;
use pmr_core::spec::Spec;
use pmr_core::{Context, Result};

use residence::Residence;
use supervisor::Supervisor;

/// Finds the faults that the daemon would in `spec`, and has no side effect.
pub fn check(spec: &Spec, home: &Home) -> Result<Plan> {
    let plan = Plan::resolve(spec, home, None)?;
    // A transport may name a variable that only running the command would give.
    if spec.settings.env_command.is_none() {
        logs::check_transports(spec, &plan)?;
    }
    Ok(plan)
}

/// Runs the daemon of `home` until it is told to stop. It calls `on_ready` once clients can connect.
///
/// This takes over the process: its signals, its children, and every descriptor but the standard
/// three. It must be called before the process opens a file or starts a thread.
pub fn run(home: &Home, on_ready: impl FnOnce()) -> Result<()> {
    sys::close_inherited_descriptors().cannot("read /proc/self/fd")?;
    SigSet::empty().thread_set_mask().cannot("unblock signals")?;
    nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o022));
    // Each worker takes a handful of descriptors. Workers get their caller's limit back.
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    let residence = Residence::take(home)?;
    std::env::set_current_dir("/").cannot("leave the current folder")?;

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(16)
        .thread_keep_alive(Duration::from_secs(2))
        .build()
        .cannot("start the runtime")?;
    let result = tokio::task::LocalSet::new().block_on(&runtime, async {
        let (supervisor, handle) = Supervisor::new(home, &residence)?;
        let server = control::Server::bind(home)?;
        tracing::info!("pmr {} started, pid {}", env!("CARGO_PKG_VERSION"), std::process::id());
        on_ready();
        server.serve_during(handle, supervisor.run()).await;
        tracing::info!("stopped");
        Ok(())
    });
    // A blocking task may be stuck on a dead file system.
    runtime.shutdown_background();
    drop(residence);
    result
}
