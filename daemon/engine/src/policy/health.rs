//! Tracks the results of each worker's probes, and replaces the workers that keep failing them.
//!
//! One failed probe takes a worker out of service, and `healthy_threshold` passes in a row bring it
//! back. After `unhealthy_threshold` failures the worker is replaced. When every worker fails, the
//! app is in an *outage*. The cause is then most likely outside the workers, so they all stay in
//! service and are replaced only one at a time, at growing intervals.

use pmr_core::event::{Address, EventKind};
use pmr_core::protocol::report::HealthStatus;
use pmr_core::spec::HealthCheck;
use serde::{Deserialize, Serialize};

use super::backoff::replacement_delay;
use crate::context::UpdateContext;
use crate::rollout::RolloutCause;
use crate::slot::Slot;
use crate::worker::Worker;
use crate::{App, Effect, ProbeFailure, Tick};

/// What is known of one worker's health.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct HealthState {
    #[serde(rename = "since")]
    probing_since: Option<Tick>,
    verdict: HealthVerdict,
    #[serde(rename = "passes")]
    consecutive_passes: u32,
    /// The failures since the verdict was last `Passing`. Occasional passes do not reset the count.
    failures: u32,
    /// The latest of those failures.
    #[serde(rename = "ailment")]
    last_failure: Option<ProbeFailure>,
    /// Whether connections have waited a long time for the worker to accept one. This is known
    /// without a health check.
    pub(crate) is_stalled: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum HealthVerdict {
    /// The worker has never reached `healthy_threshold`, or has no health check.
    #[default]
    Unproven,
    Passing,
    /// The worker was passing, and has failed a probe since.
    Failing,
}

impl HealthState {
    pub(crate) fn has_started_probing(&self) -> bool {
        self.probing_since.is_some()
    }

    fn is_passing(&self) -> bool {
        self.verdict == HealthVerdict::Passing
    }

    /// Whether the worker passed its health check at first, and now does not.
    pub(crate) fn is_failing(&self) -> bool {
        self.verdict == HealthVerdict::Failing
    }

    /// Whether the worker should get connections only if no other worker can take them.
    pub(crate) fn is_failing_or_stalled(&self) -> bool {
        self.is_failing() || self.is_stalled
    }

    /// Returns text that completes "worker 3 ...".
    pub(crate) fn failure_message(&self) -> String {
        let cause = self.last_failure.as_ref().map_or("", |failure| &failure.cause);
        format!("fails its health check: {cause}")
    }

    pub(crate) fn status(&self) -> Option<HealthStatus> {
        if let Some(failure) = &self.last_failure {
            Some(HealthStatus::Failing { cause: failure.cause.clone() })
        } else if self.is_stalled {
            Some(HealthStatus::Stalled)
        } else if self.is_passing() {
            Some(HealthStatus::Passing)
        } else {
            None
        }
    }

    /// Records a passed probe. Returns an event if the worker has recovered.
    fn record_pass(&mut self, check: &HealthCheck) -> Option<EventKind> {
        self.consecutive_passes = self.consecutive_passes.saturating_add(1);
        if self.consecutive_passes < check.healthy_threshold {
            return None;
        }

        let was_failing = self.is_failing();
        self.verdict = HealthVerdict::Passing;
        self.failures = 0;
        self.last_failure = None;
        was_failing.then_some(EventKind::Healthy)
    }

    /// Records a failed probe. Returns an event if the worker was passing until now.
    fn record_failure(&mut self, failure: ProbeFailure) -> Option<EventKind> {
        let cause = failure.cause.clone();
        self.consecutive_passes = 0;
        self.failures = self.failures.saturating_add(1);
        self.last_failure = Some(failure);
        if !self.is_passing() {
            return None;
        }

        self.verdict = HealthVerdict::Failing;
        Some(EventKind::Unhealthy { cause })
    }

    /// Records whether the worker is stalled. Returns an event if that changes its health.
    fn record_stall(&mut self, is_stalled: bool) -> Option<EventKind> {
        let was_stalled = std::mem::replace(&mut self.is_stalled, is_stalled);
        if is_stalled == was_stalled || self.is_failing() {
            None
        } else if is_stalled {
            let cause = "connections wait for it, and it accepts none".to_owned();
            Some(EventKind::Unhealthy { cause })
        } else {
            Some(EventKind::Healthy)
        }
    }
}

impl Worker {
    /// Whether the worker passes its health check, or has none.
    pub(crate) fn is_healthy(&self) -> bool {
        self.settings().health_check().is_none() || self.health.is_passing()
    }

    /// Whether the health check connects to the port that the worker turns out to listen on.
    pub(crate) fn is_probed_on_own_port(&self) -> bool {
        self.settings().health_check().is_some_and(|check| check.probe.needs_own_port())
    }

    /// Whether the worker has stopped accepting connections.
    pub(crate) fn is_not_accepting(&self) -> bool {
        let probe_not_accepted =
            self.health.last_failure.as_ref().is_some_and(|failure| failure.not_accepting);
        // A probe of the worker's own port is better evidence than a stall, and so overrules it.
        probe_not_accepted || (self.health.is_stalled && !self.is_probed_on_own_port())
    }

    /// Whether the worker has failed so many probes that it is not expected to recover.
    ///
    /// A worker that has never passed also gets its `grace_period`, for which this sets a deadline.
    pub(crate) fn exceeded_failure_threshold(&self, ctx: &mut UpdateContext) -> bool {
        let Some(check) = self.settings().health_check() else { return false };
        let Some(probing_since) = self.health.probing_since else { return false };
        self.is_live()
            && self.health.consecutive_passes == 0
            && self.health.failures >= check.unhealthy_threshold
            && (self.health.is_failing() || ctx.reached(probing_since + check.grace_period))
    }

    pub(crate) fn start_probing_when_ready(&mut self, ctx: &mut UpdateContext) {
        if self.is_starting() && !self.health.has_started_probing() && self.can_be_probed(ctx) {
            self.health.probing_since = Some(ctx.now.tick);
            ctx.effects.push(Effect::StartProbing(self.id));
        }
    }

    fn can_be_probed(&self, ctx: &mut UpdateContext) -> bool {
        if self.settings().health_check().is_none() || !self.is_ready(ctx) {
            return false;
        }
        if !self.is_probed_on_own_port() {
            return true;
        }
        let port = self.port_from_env();
        let is_listening = self.addresses.iter().any(|address| match address {
            Address::Unix(_) => port.is_none(),
            Address::Tcp(_) | Address::Udp(_) => address.is_tcp_on(port),
        });
        // A worker that never listens is probed after `listen_timeout`, so that it is seen to fail.
        is_listening || self.has_run_for(self.settings().listen_timeout(), ctx)
    }

    /// Returns the value of `PORT`, if that is a port and is the same for all workers.
    fn port_from_env(&self) -> Option<u32> {
        if self.settings().increment_var.as_ref().is_some_and(|name| name.0 == "PORT") {
            return None;
        }
        self.generation.plan.env.number("PORT").filter(|&port| port > 0)
    }

    pub(crate) fn handle_probe(
        &mut self,
        result: Result<(), ProbeFailure>,
        ctx: &mut UpdateContext,
    ) {
        if !self.is_live() {
            return;
        }
        let Some(check) = self.generation.spec.settings.health_check() else { return };
        let event = match result {
            Ok(()) => self.health.record_pass(check),
            Err(failure) => self.health.record_failure(failure),
        };
        if let Some(event) = event {
            self.emit(event, ctx);
        }
    }

    pub(crate) fn handle_stall(&mut self, is_stalled: bool, ctx: &mut UpdateContext) {
        if !self.is_live() {
            return;
        }
        let event = self.health.record_stall(is_stalled);
        if let Some(event) = event
            && self.is_online()
        {
            self.emit(event, ctx);
        }
    }
}

/// An app's attempts to replace unhealthy workers, since an attempt last succeeded or all workers
/// were passing.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct HealthRestartBackoff {
    attempts: u32,
    /// When the need for the next attempt was first seen. The delay counts from then.
    needed_since: Option<Tick>,
}

impl App {
    /// Whether a worker that used to pass its health check fails it, and no worker passes.
    pub(crate) fn is_in_outage(&self) -> bool {
        self.live_workers().any(|worker| worker.health.is_failing()) && !self.has_passing_worker()
    }

    pub(crate) fn has_passing_worker(&self) -> bool {
        self.live_workers().any(|worker| worker.health.is_passing())
    }

    /// Gives every worker a fresh count when the first worker passes again after an outage. The
    /// others may have recovered too, and have just not been probed yet.
    pub(crate) fn reset_failures_after_outage(&mut self) {
        for worker in self.slots.iter_mut().filter_map(|slot| slot.worker.as_mut()) {
            worker.health.failures = 0;
        }
        self.health_backoff = HealthRestartBackoff::default();
    }

    /// Begins a rollout for the workers that keep failing their health check, if one is due.
    /// Returns whether it did.
    pub(crate) fn replace_unhealthy_workers(&mut self, ctx: &mut UpdateContext) -> bool {
        if !self.can_begin_rollout_now(RolloutCause::HealthCheck) {
            return false;
        }

        let unhealthy = unhealthy_workers(&self.slots, ctx);
        let Some(&(_, first)) = unhealthy.first() else {
            self.health_backoff.needed_since = None;
            if self.live_workers().all(|worker| worker.health.is_passing()) {
                self.health_backoff.attempts = 0;
            }
            return false;
        };

        let suspects_shared_cause = self.suspects_shared_cause(first);
        if !self.health_backoff.is_due(suspects_shared_cause, first, ctx) {
            return false;
        }

        let max_slots = if self.has_passing_worker() { usize::MAX } else { 1 };
        let slot_ids = slots_to_replace_with(first, &unhealthy, max_slots, ctx);
        if slot_ids.is_empty() {
            return false;
        }

        self.health_backoff.record_attempt();
        self.begin_rollout_now(RolloutCause::HealthCheck, slot_ids, ctx);
        true
    }

    /// Whether `worker` probably fails for a reason that a replacement would share, such as a
    /// database that is down.
    ///
    /// A worker that accepts no connections is at fault itself. So, as far as can be known, is an
    /// app's only worker if it was online before.
    fn suspects_shared_cause(&self, worker: &Worker) -> bool {
        let is_only_worker_and_online = self.live_workers().count() <= 1 && worker.is_online();
        !self.has_passing_worker() && !worker.is_not_accepting() && !is_only_worker_and_online
    }
}

impl HealthRestartBackoff {
    /// Whether it is time to replace `worker`. If not, this sets a deadline.
    fn is_due(
        &mut self,
        suspects_shared_cause: bool,
        worker: &Worker,
        ctx: &mut UpdateContext,
    ) -> bool {
        // A replacement does not mend a shared cause, so even the first attempt is delayed then.
        let attempts = if suspects_shared_cause { self.attempts + 1 } else { self.attempts };
        let delay = replacement_delay(attempts);

        let is_newly_needed = self.needed_since.is_none();
        let needed_since = *self.needed_since.get_or_insert(ctx.now.tick);
        if ctx.reached(needed_since + delay) {
            return true;
        }

        if is_newly_needed && suspects_shared_cause && worker.is_online() {
            ctx.emit_notice(format!(
                "every worker fails its health check, so all stay in service; one is replaced in \
                 {delay}"
            ));
        }
        false
    }

    fn record_attempt(&mut self) {
        self.attempts = self.attempts.saturating_add(1);
        self.needed_since = None;
    }
}

/// Returns the workers that have exceeded their failure threshold, each with its slot. The slots
/// whose backoff allows a replacement come first.
fn unhealthy_workers<'a>(
    slots: &'a [Slot],
    ctx: &mut UpdateContext,
) -> Vec<(&'a Slot, &'a Worker)> {
    let mut unhealthy = Vec::new();
    for slot in slots {
        if let Some(worker) = &slot.worker
            && worker.exceeded_failure_threshold(ctx)
        {
            unhealthy.push((slot, worker));
        }
    }
    unhealthy.sort_by_cached_key(|(slot, _)| !slot.may_be_replaced(RolloutCause::HealthCheck, ctx));
    unhealthy
}

/// Returns the ids of up to `max_slots` slots that one rollout can replace along with `first`,
/// whose own slot is included if its backoff allows.
///
/// A rollout has one generation and one strategy, so the other workers are left for a later one.
fn slots_to_replace_with(
    first: &Worker,
    unhealthy: &[(&Slot, &Worker)],
    max_slots: usize,
    ctx: &mut UpdateContext,
) -> Vec<u32> {
    let cause = RolloutCause::HealthCheck;
    let overlap = cause.policy().overlap;

    let mut slot_ids = Vec::new();
    for (slot, worker) in unhealthy {
        if slot_ids.len() == max_slots {
            break;
        }
        let fits_rollout = worker.generation.serial == first.generation.serial
            && overlap.allows(worker) == overlap.allows(first);
        if fits_rollout && slot.may_be_replaced(cause, ctx) {
            slot_ids.push(slot.id);
        }
    }
    slot_ids
}
