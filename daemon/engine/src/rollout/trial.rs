//! Decides whether a candidate in an overlapping rollout may take over its slot's traffic.
//!
//! A candidate passes when it has met all of these conditions for `settle_time`:
//!
//! - It listens on the ports that its slot has.
//! - It has reported that it is ready, if the spec has `wait_ready`.
//! - It passes its health check, if the spec has one.
//!
//! It must also have finished [loading](crate::policy::loading).
//!
//! A candidate fails if it exits, if it fails its health check, or if it misses one of the first
//! two conditions after `listen_timeout`.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fmt::{self, Display};
use std::path::Path;

use pmr_core::event::Address;
use pmr_core::plan::CODE_PATH_VARIABLES;
use pmr_core::spec::{ListenAddress, Millis};
use serde::{Deserialize, Serialize};

use crate::context::UpdateContext;
use crate::queue::OperationFailure;
use crate::slot::Slot;
use crate::worker::Worker;
use crate::{Generation, Tick};

/// How long a candidate has to become ready once it listens on a served port on another interface.
///
/// The daemon's socket pool may hold back new connections in that time, which must not go on for a
/// whole `listen_timeout`.
const INTERFACE_MOVE_TIMEOUT: Millis = Millis(5000);

/// What a rollout has seen of one candidate.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct CandidateTrial {
    /// Since when the candidate has met every condition.
    ready_since: Option<Tick>,
    /// When the candidate was first seen on one of the slot's ports, but on another interface.
    moved_interface_at: Option<Tick>,
}

/// Something that a candidate has yet to do. Its `Display` form completes "did not ...".
#[derive(Clone, Copy)]
enum UnmetCondition<'a> {
    Listen(&'a Address),
    ReportReady,
}

impl Display for UnmetCondition<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Listen(address) => write!(f, "listen on {address}"),
            Self::ReportReady => f.write_str("send \"ready\""),
        }
    }
}

/// Returns whether every candidate has passed, or else the first failure.
pub(super) fn check_all(
    trials: &mut BTreeMap<u32, CandidateTrial>,
    slots: &[Slot],
    ctx: &mut UpdateContext,
) -> Result<bool, OperationFailure> {
    // The loop goes on past a candidate that has not passed yet, so as not to miss a later
    // candidate's failure or deadline.
    let mut all_passed = true;
    for slot in slots {
        if let Some(trial) = trials.get_mut(&slot.id)
            && !trial.check(slot, ctx)?
        {
            all_passed = false;
        }
    }
    Ok(all_passed)
}

impl CandidateTrial {
    /// Starts `settle_time` again, because the time in which no daemon watched proves nothing.
    pub(super) fn resume(&mut self) {
        self.ready_since = None;
    }

    /// Returns whether the slot's candidate has passed, or why it has failed.
    fn check(&mut self, slot: &Slot, ctx: &mut UpdateContext) -> Result<bool, OperationFailure> {
        let Some(candidate) = &slot.candidate else { return Ok(false) };
        let failure = |problem: &str| OperationFailure::of_worker(slot, candidate, problem);

        if let Some(exit) = &candidate.exit {
            return Err(failure(&exit.ending.to_string()));
        }
        if candidate.health.is_failing() || candidate.exceeded_failure_threshold(ctx) {
            return Err(failure(&candidate.health.failure_message()));
        }

        let unmet = unmet_condition(slot, candidate, ctx);
        if candidate.pid.is_none() {
            return Ok(false);
        }
        if let Some(unmet) = unmet {
            self.ready_since = None;
            return match self.timeout_message(unmet, slot, candidate, ctx) {
                Some(message) => Err(failure(&message)),
                None => Ok(false),
            };
        }
        if !candidate.is_healthy() {
            return Ok(false);
        }

        let ready_since = *self.ready_since.get_or_insert(ctx.now.tick);
        let has_settled = ctx.reached(ready_since + candidate.settings().settle_time());
        Ok(has_settled && candidate.has_loaded())
    }

    /// Describes the failure, if the candidate has run out of time to meet the condition.
    fn timeout_message(
        &mut self,
        unmet: UnmetCondition,
        slot: &Slot,
        candidate: &Worker,
        ctx: &mut UpdateContext,
    ) -> Option<String> {
        let timeout = candidate.settings().listen_timeout();
        if candidate.has_run_for(timeout, ctx) {
            let mut message = format!("did not {unmet} within {timeout}");
            if let UnmetCondition::Listen(old) = unmet
                && let Some(new) = new_port(slot, candidate)
            {
                let advice = if differ_only_in_folder(old, new) {
                    "so keep the socket outside the release folders"
                } else {
                    "and a port that moves in the code takes a restart"
                };
                message += &format!("; it listens on {new}, {advice}");
            }
            return Some(message);
        }

        if has_moved_interface(slot, candidate) {
            let moved_at = *self.moved_interface_at.get_or_insert(ctx.now.tick);
            if ctx.reached(moved_at + INTERFACE_MOVE_TIMEOUT) {
                return Some(format!(
                    "moved its port to another interface and did not {unmet} within \
                     {INTERFACE_MOVE_TIMEOUT} of that"
                ));
            }
        }
        None
    }
}

fn unmet_condition<'a>(
    slot: &'a Slot,
    candidate: &Worker,
    ctx: &mut UpdateContext,
) -> Option<UnmetCondition<'a>> {
    // An old worker that has no port after `listen_timeout` is not going to have one. The slot's
    // addresses are then left over from an earlier release.
    let old_worker_has_no_port = slot.live_worker().is_some_and(|old| {
        old.addresses.is_empty() && old.has_run_for(old.settings().listen_timeout(), ctx)
    });

    if !old_worker_has_no_port && let Some(address) = missing_port(slot, candidate) {
        return Some(UnmetCondition::Listen(address));
    }
    if candidate.settings().wait_ready() && !candidate.reported_ready {
        return Some(UnmetCondition::ReportReady);
    }
    None
}

/// Returns an address of the slot whose port the candidate lacks, unless the new spec explains why.
fn missing_port<'a>(slot: &'a Slot, candidate: &Worker) -> Option<&'a Address> {
    let missing = slot.last_addresses.iter().find(|old| !has_port(&candidate.addresses, old))?;
    let old_generation = slot.generation.as_ref()?;

    // If `listen` has changed, only the ports that it declares now are required.
    let listen = &candidate.settings().listen;
    if old_generation.spec.settings.listen != *listen && !candidate.addresses.is_empty() {
        let is_listening_on = |listen: &ListenAddress| match listen.path() {
            // The candidate reports the path with its folder resolved.
            Some(path) => candidate.addresses.iter().any(|address| {
                matches!(address, Address::Unix(own)
                    if Path::new(own).file_name() == Path::new(path).file_name())
            }),
            None => has_port(&candidate.addresses, &Address::Tcp(listen.address)),
        };
        if listen.iter().flatten().all(is_listening_on) {
            return None;
        }
    }

    if may_move_port(old_generation, &candidate.generation) && new_port(slot, candidate).is_some() {
        return None;
    }
    Some(missing)
}

/// Returns an address of the candidate whose port the slot does not have.
fn new_port<'a>(slot: &Slot, candidate: &'a Worker) -> Option<&'a Address> {
    candidate.addresses.iter().find(|new| !has_port(&slot.last_addresses, new))
}

/// Whether both addresses are Unix sockets with the same file name.
fn differ_only_in_folder(old: &Address, new: &Address) -> bool {
    matches!((old, new), (Address::Unix(old), Address::Unix(new))
        if Path::new(old).file_name() == Path::new(new).file_name())
}

/// Whether the candidate listens on one of the slot's ports, but on another interface.
fn has_moved_interface(slot: &Slot, candidate: &Worker) -> bool {
    let old = &slot.last_addresses;
    candidate.addresses.iter().any(|new| !old.contains(new) && has_port(old, new))
}

/// Whether one of `addresses` has the port of `wanted`, on any interface.
fn has_port(addresses: &[Address], wanted: &Address) -> bool {
    addresses.iter().any(|address| address.same_port(wanted))
}

/// Whether the generations differ in something from which an app may take its port.
fn may_move_port(old: &Generation, new: &Generation) -> bool {
    let old_settings = &old.spec.settings;
    let new_settings = &new.spec.settings;
    old_settings.args != new_settings.args
        || old_settings.script != new_settings.script
        || old_settings.increment_var != new_settings.increment_var
        || !variables_without_folders(old).eq(variables_without_folders(new))
}

/// Returns a generation's variables except those that change with every release folder.
fn variables_without_folders(generation: &Generation) -> impl Iterator<Item = (&OsStr, &OsStr)> {
    let names_folder =
        |name: &OsStr| name == "PWD" || CODE_PATH_VARIABLES.iter().any(|path| name == *path);
    generation.plan.env.iter().filter(move |(name, _)| !names_folder(name))
}
