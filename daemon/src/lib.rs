//! pmr's daemon, and the keeper that it runs under.
//!
//! The engine ([`pmr_engine`]) makes every decision and does no I/O. The supervisor owns the engine,
//! feeds it commands from the control socket and events about workers, and carries out its effects.
//! Every part records its state in the journal, so that another daemon can take over at any moment.
//!
//! All of that runs on one thread, which must never block. Processes and logs each have a thread of
//! their own, and other blocking work goes to tokio's blocking pool.
//!
//! `docs/architecture.md` lists the modules in layers. A module imports only from lower layers.

mod control;
pub mod debugger;
#[cfg(test)]
#[path = "../../tests/format_check/mod.rs"]
mod format_check;
#[cfg(test)]
mod format_tests;
mod journal;
mod keep_alive;
mod keeper;
mod keeper_link;
mod logs;
mod ports;
mod process;
mod releases;
mod reporter;
mod role;
mod run;
mod stalls;
mod state_files;
mod supervisor;
mod support;
mod sys;
mod triggers;
mod worker;

use std::path::Path;

pub use keeper::KeeperExit;
use pmr_core::Result;
use pmr_core::plan::Plan;
use pmr_core::spec::{HookKind, Spec};
use pmr_core::store::home::Home;
pub use ports::self_test;
pub use role::Role;
pub use run::run;
pub use supervisor::verify_takeover;
// The names that these items had in version 0.2.
#[doc(hidden)]
pub use {KeeperExit as Departure, self_test as trial, verify_takeover as rehearse};

/// Resolves `spec` as the daemon would, to find its errors. This has no side effect.
///
/// If `pre_start` may have yet to build the program, the plan's command has no `argv`.
pub fn check(spec: &Spec, home: &Home) -> Result<Plan> {
    let plan = match Plan::resolve(spec, home, None) {
        Err(error) if spec.settings.hook(HookKind::PreStart).is_some() => {
            // The error may be that the program is missing, and the hook may build it.
            let mut plan = Plan::resolve(&spec.without_program(), home, None)?;
            let script = Path::new(spec.settings.script.as_deref().unwrap_or_default());
            plan.command.script = plan.command.cwd.join(script);
            plan.command.argv.clear();
            // The other notices are about the shell that has stood in for the program.
            plan.notices = vec![format!("unless pre_start changes that, {}", error.cause)];
            plan
        }
        result => result?,
    };
    // A transport may use a variable that is known only after `env_command` has run.
    if spec.settings.env_command.is_none() {
        logs::check_transports(spec, &plan)?;
    }
    Ok(plan)
}

/// Stops the workers that have outlived both their daemon and its keeper, and counts them.
pub fn stop_survivors(home: &Home) -> Result<usize> {
    if home.running_workers_file().exists() { keeper::stop_survivors(home) } else { Ok(0) }
}
