//! The table of the causes for replacing workers, and of the rules for each.
//!
//! Code elsewhere never compares causes. It reads a field of the cause's [`RolloutPolicy`].
//!
//! To add a cause:
//!
//! 1. Add an [`ExitReason`] for it. The journal stores a rollout's cause as that reason.
//! 2. Add a [`RolloutCause`] and its row. The compiler points to each `match` that needs an arm.
//! 3. Start the rollout with [`App::begin_rollout`](crate::App::begin_rollout) from a queued
//!    command, or with [`App::begin_rollout_now`](crate::App::begin_rollout_now) from a policy.
//!
//! To make causes differ in a new way, add a field to [`RolloutPolicy`] and fill it in every row.

use pmr_core::event::ExitReason;
use pmr_core::spec::Millis;

use crate::resolve::ResolveIntent;

/// Why workers are replaced or added.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum RolloutCause {
    /// `pmr start`, `pmr restart`, or the restoring of a saved list.
    Restart,
    /// `pmr reload`, or the signal that stands for it.
    Reload,
    /// A watched file changed.
    FileChanged,
    /// The `cron_restart` schedule is due.
    Schedule,
    /// `pmr scale` or autoscaling added slots.
    ScaleUp,
    /// A worker uses more than `max_memory_restart`.
    MemoryLimit,
    /// Workers keep failing their health check.
    HealthCheck,
}

/// The rules for the rollouts of one cause.
pub(crate) struct RolloutPolicy {
    /// What the exits of the old workers are recorded as. No two causes share a reason.
    pub(crate) exit_reason: ExitReason,
    pub(crate) slots: SlotScope,
    pub(crate) generation: GenerationSource,
    pub(crate) overlap: OverlapRule,
    pub(crate) priority: RolloutPriority,
    pub(crate) waits_for: WaitScope,
    /// Whether the rollout stops waiting for its new workers when another rollout of the same cause
    /// is queued.
    pub(crate) superseded_by_next: bool,
    /// The longest delay between replacements in one slot. `None` means that there is no backoff.
    pub(crate) max_slot_backoff: Option<Millis>,
    /// Whether a success resets the app's backoff for replacing unhealthy workers.
    pub(crate) resets_health_backoff: bool,
}

impl RolloutCause {
    pub(crate) fn policy(self) -> RolloutPolicy {
        match self {
            Self::Restart => RolloutPolicy {
                exit_reason: ExitReason::Restart,
                slots: SlotScope::Requested,
                generation: GenerationSource::New(ResolveIntent::Restart),
                overlap: OverlapRule::Never,
                priority: RolloutPriority::Normal,
                waits_for: WaitScope::AllSlots,
                superseded_by_next: false,
                max_slot_backoff: None,
                resets_health_backoff: false,
            },
            Self::Reload => RolloutPolicy {
                exit_reason: ExitReason::Reload,
                slots: SlotScope::Requested,
                generation: GenerationSource::New(ResolveIntent::Reload),
                overlap: OverlapRule::InBatches,
                priority: RolloutPriority::Normal,
                waits_for: WaitScope::AllSlots,
                superseded_by_next: false,
                max_slot_backoff: None,
                resets_health_backoff: false,
            },
            Self::FileChanged => RolloutPolicy {
                exit_reason: ExitReason::Watch,
                slots: SlotScope::StartedAndNotStoppedByUser,
                generation: GenerationSource::New(ResolveIntent::FileChanged),
                overlap: OverlapRule::Never,
                priority: RolloutPriority::Normal,
                waits_for: WaitScope::AllSlots,
                // Nobody wants to wait for code that has been changed again since.
                superseded_by_next: true,
                max_slot_backoff: None,
                resets_health_backoff: false,
            },
            Self::Schedule => RolloutPolicy {
                exit_reason: ExitReason::Cron,
                slots: SlotScope::NotStoppedByUser,
                generation: GenerationSource::Serving,
                overlap: OverlapRule::Never,
                priority: RolloutPriority::Normal,
                waits_for: WaitScope::AllSlots,
                superseded_by_next: false,
                max_slot_backoff: None,
                resets_health_backoff: false,
            },
            Self::ScaleUp => RolloutPolicy {
                exit_reason: ExitReason::Scale,
                slots: SlotScope::Requested,
                generation: GenerationSource::Serving,
                // The slots are new, so they have no old workers.
                overlap: OverlapRule::Never,
                priority: RolloutPriority::Normal,
                waits_for: WaitScope::AllSlots,
                superseded_by_next: false,
                max_slot_backoff: None,
                resets_health_backoff: false,
            },
            Self::MemoryLimit => RolloutPolicy {
                exit_reason: ExitReason::Memory,
                slots: SlotScope::Requested,
                generation: GenerationSource::SameAsOldWorker,
                overlap: OverlapRule::AllAtOnce,
                priority: RolloutPriority::Urgent,
                waits_for: WaitScope::OwnSlots,
                superseded_by_next: false,
                // A leak cannot wait for minutes.
                max_slot_backoff: Some(Millis(30_000)),
                resets_health_backoff: false,
            },
            Self::HealthCheck => RolloutPolicy {
                exit_reason: ExitReason::Health,
                slots: SlotScope::Requested,
                generation: GenerationSource::SameAsOldWorker,
                overlap: OverlapRule::AllAtOnceIfAccepting,
                priority: RolloutPriority::Urgent,
                waits_for: WaitScope::OwnSlots,
                superseded_by_next: false,
                max_slot_backoff: Some(Millis(300_000)),
                resets_health_backoff: true,
            },
        }
    }

    /// Returns the cause whose [`RolloutPolicy::exit_reason`] is `reason`.
    pub(super) fn from_exit_reason(reason: ExitReason) -> Self {
        match reason {
            ExitReason::Restart => Self::Restart,
            ExitReason::Reload => Self::Reload,
            ExitReason::Watch => Self::FileChanged,
            ExitReason::Cron => Self::Schedule,
            ExitReason::Scale => Self::ScaleUp,
            ExitReason::Memory => Self::MemoryLimit,
            ExitReason::Health => Self::HealthCheck,
            // A failed rollout in place goes back by restarting its slots.
            ExitReason::Rejected => Self::Restart,
            // No rollout is started with these reasons, but the journal's format allows them.
            ExitReason::Crash | ExitReason::Finished | ExitReason::Stop | ExitReason::Delete => {
                Self::Restart
            }
        }
    }
}

/// Which of the requested slots a rollout applies to.
#[derive(Clone, Copy)]
pub(crate) enum SlotScope {
    /// Every slot that the command or the policy named. A stopped slot is started.
    Requested,
    /// The slots that the user has not stopped.
    NotStoppedByUser,
    /// The slots that the user has not stopped, except those that `autostart = false` has kept from
    /// ever running.
    StartedAndNotStoppedByUser,
}

/// Which generation the new workers run.
#[derive(Clone, Copy)]
pub(crate) enum GenerationSource {
    /// The spec is resolved again, once the app's dependencies are ready. The result becomes the
    /// app's generation: at once in a rollout in place, and on success in an overlapping rollout.
    New(ResolveIntent),
    /// The app's current generation.
    Serving,
    /// The generation of the workers that are replaced, which must all have the same one. It
    /// differs from the app's generation after a restart or reload of only some slots.
    SameAsOldWorker,
}

/// Whether the new workers start before the old workers stop.
///
/// Workers overlap only if both generations are in cluster mode, because they must share ports.
/// Otherwise the rollout is in place.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OverlapRule {
    Never,
    /// Overlap in `surge` slots at a time, or else in as many as fit in memory. The user expects no
    /// downtime, and gets a notice if the rollout has to be in place.
    InBatches,
    /// Overlap in all of the rollout's slots at once.
    AllAtOnce,
    /// Overlap in all slots at once, if the old workers are online and accept connections.
    /// Otherwise the new workers take over the seats, and answer the connections that wait there.
    AllAtOnceIfAccepting,
}

/// When a rollout may start, relative to the app's other operations.
#[derive(Clone, Copy)]
pub(crate) enum RolloutPriority {
    /// The rollout starts after every earlier operation has finished.
    Normal,
    /// The rollout may go ahead of an operation that only waits for a dependency or for old workers
    /// to exit, because either can take a long time.
    Urgent,
}

/// The slots whose outgoing workers must end before a rollout takes its next step.
#[derive(Clone, Copy)]
pub(crate) enum WaitScope {
    /// Every slot of the app. A rollout in place also waits for the slots that are being removed,
    /// and an overlapping rollout waits for the retiring workers of every slot.
    AllSlots,
    /// Only the slots that the rollout is working on.
    OwnSlots,
}

#[cfg(test)]
mod tests {
    use super::RolloutCause::*;
    use super::*;

    const CAUSES: [RolloutCause; 7] =
        [Restart, Reload, FileChanged, Schedule, ScaleUp, MemoryLimit, HealthCheck];

    #[test]
    fn every_cause_can_be_read_back_from_its_exit_reason() {
        for cause in CAUSES {
            assert_eq!(RolloutCause::from_exit_reason(cause.policy().exit_reason), cause);
        }
    }

    #[test]
    fn a_cause_is_the_same_after_its_spec_has_resolved() {
        for cause in CAUSES {
            if let GenerationSource::New(intent) = cause.policy().generation {
                assert_eq!(intent.cause(), cause);
            }
        }
    }
}
