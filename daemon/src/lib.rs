//! pmr's daemon, and the [`keeper`] that it runs under.
//!
//! The [`engine`] makes every decision and touches nothing. The [`supervisor`] task owns it, feeds
//! it commands from the [`control`] socket and facts about workers, and carries out its effects
//! through [`process`], [`ports`] and [`logs`]. Each keeps what it knows in the [`journal`].
//!
//! That all happens on one thread, which never blocks. Processes have a thread of their own, and
//! so have logs. Anything else that may block goes to tokio's blocking pool.

mod control;
pub mod debugger;
#[cfg(test)]
#[path = "../../tests/format_check/mod.rs"]
mod format_check;
#[cfg(test)]
mod format_tests;
mod journal;
mod keeper;
mod keeper_link;
mod logs;
mod ports;
mod process;
mod reporter;
mod role;
mod run;
mod state_files;
mod supervisor;
mod support;
mod sys;
mod triggers;
mod worker;

pub use keeper::KeeperExit;
use pmr_core::Result;
use pmr_core::plan::Plan;
use pmr_core::spec::Spec;
use pmr_core::store::home::Home;
pub use ports::self_test;
pub use role::Role;
pub use run::run;
pub use supervisor::verify_takeover;
// The names that these items had in version 0.2.
#[doc(hidden)]
pub use {KeeperExit as Departure, self_test as trial, verify_takeover as rehearse};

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
    if home.running_workers_file().exists() { keeper::stop_survivors(home) } else { Ok(0) }
}
