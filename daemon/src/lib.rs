//! pmr's daemon, and the [`keeper`] that it runs under.
//!
//! The [`engine`] makes every decision and touches nothing. The [`supervisor`] task owns it, feeds
//! it commands from the [`control`] socket and facts about workers, and carries out its effects
//! through [`process`], [`ports`] and [`logs`]. Each keeps what it knows in the [`journal`].
//!
//! That all happens on one thread, which never blocks. Processes have a thread of their own, and
//! so have logs. Anything else that may block goes to tokio's blocking pool.

mod channel;
mod clock;
mod control;
pub mod debugger;
mod engine;
mod errand;
#[cfg(test)]
#[path = "../../tests/format_check/mod.rs"]
mod format_check;
#[cfg(test)]
mod format_tests;
mod health;
mod journal;
mod keeper;
mod launch;
mod logs;
mod ports;
mod preload;
mod process;
mod procfs;
mod readiness;
mod residence;
mod rights;
mod supervisor;
mod sys;
mod triggers;

use std::convert::Infallible;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use pmr_core::home::Home;
use pmr_core::plan::Plan;
use pmr_core::protocol::Control;
use pmr_core::spec::Spec;
use pmr_core::{Context, Result};
use serde::{Deserialize, Serialize};

pub use keeper::Departure;
use keeper::{Commission, Parting, Word};
pub use ports::trial;
pub use supervisor::rehearse;

/// What a daemon is there for.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Role {
    /// Started in the background by a command. It restores the live list only if the daemon before
    /// it did not end in good order.
    Detached,
    /// The same, in the foreground.
    Foreground,
    /// Started by an init. It always restores the live list.
    Boot,
    /// Runs the apps that it is given, shows their output, and keeps no list.
    Runtime { json: bool, auto_exit: bool },
    /// Serves one `pmr dev`, and keeps no list.
    Dev,
}

impl Role {
    fn keeps_list(self) -> bool {
        matches!(self, Self::Detached | Self::Foreground | Self::Boot)
    }
}

/// Finds the faults that the daemon would in `spec`, and has no side effect.
pub fn check(spec: &Spec, home: &Home) -> Result<Plan> {
    let plan = Plan::resolve(spec, home, None)?;
    // A transport may name a variable that only running the command would give.
    if spec.settings.env_command.is_none() {
        logs::check_transports(spec, &plan)?;
    }
    Ok(plan)
}

/// Stops the workers that have outlived both their daemon and its keeper, and counts them.
pub fn stop_survivors(home: &Home) -> Result<usize> {
    if home.roster().exists() { keeper::clear_home(home) } else { Ok(0) }
}

/// Makes this process the keeper of `home` until it is told to stop. It begins with the commands
/// of `opening`, each once the one before has succeeded. It calls `on_ready` when clients can connect.
///
/// This takes over the process: its signals, its children, and every descriptor but the standard
/// three. The process must have no other thread, and no file open.
pub fn run(home: &Home, role: Role, opening: &[Control], on_ready: impl FnOnce()) -> Departure {
    nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o022));
    // Each worker takes a handful of descriptors, and the journal counts as a file. Workers get
    // their caller's limits back.
    for resource in [Resource::RLIMIT_NOFILE, Resource::RLIMIT_FSIZE] {
        let _ = getrlimit(resource).and_then(|(_, most)| setrlimit(resource, most, most));
    }
    let daemon = |commission| {
        let commission: &Commission = Box::leak(Box::new(commission));
        let Err(error) = be_daemon(home, commission, opening);
        commission.link.say(&Word::Last(Parting::Failed(error)));
        1
    };
    let (Ok(departure) | Err(departure)) = keeper::run(home, role, on_ready, &daemon);
    departure
}

/// Returns only if it cannot begin, and then it has claimed nothing that a successor needs.
fn be_daemon(
    home: &Home,
    commission: &'static Commission,
    opening: &[Control],
) -> Result<Infallible> {
    residence::die_on_panic(home);
    sys::tune_heap();
    // A terminal's signals are for the keeper, which passes them on.
    let _ = (nix::unistd::setsid(), nix::sys::prctl::set_name(c"pmr"));
    let estate = supervisor::Estate::read(&commission.holdings.journal);
    let estate = estate.inspect(|_| sys::table::close_unnamed())?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(40)
        .thread_keep_alive(Duration::from_secs(2))
        .build()
        .cannot("start the runtime")?;
    tokio::task::LocalSet::new()
        .block_on(&runtime, supervisor::serve(home, commission, estate, opening))
}
