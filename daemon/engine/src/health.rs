//! What a worker's probes add up to, and when one that fails them is replaced.

use pmr_core::event::{EventKind, ExitReason};
use pmr_core::protocol::report::HealthStatus;
use pmr_core::spec::{ExecMode, HealthCheck, Millis};
use serde::{Deserialize, Serialize};

use super::app::App;
use super::rollout::Rollout;
use super::slot::Slot;
use super::turn::Turn;
use super::worker::Worker;
use super::{ProbeFailure, Tick};

const FIRST_PAUSE: u64 = 15_000;
const LONGEST_PAUSE: u64 = 300_000;
/// A slot that needs no remedy for this long past its pause has recovered.
const PROBATION: Millis = Millis(60_000);

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Vitals {
    /// When the probes began.
    pub(super) since: Option<Tick>,
    verdict: Verdict,
    /// In a row.
    passes: u32,
    /// Since it was last in service. One pass among them is no recovery.
    failures: u32,
    ailment: Option<ProbeFailure>,
    pub(super) is_stalled: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum Verdict {
    #[default]
    Unproven,
    Passing,
    Failing,
}

impl Vitals {
    /// Returns the news, if it is any.
    pub(super) fn note(
        &mut self,
        result: Result<(), ProbeFailure>,
        check: &HealthCheck,
    ) -> Option<EventKind> {
        let before = self.verdict;
        match result {
            Ok(()) => {
                self.passes = self.passes.saturating_add(1);
                if self.passes >= check.healthy_threshold {
                    (self.verdict, self.failures, self.ailment) = (Verdict::Passing, 0, None);
                }
                (before == Verdict::Failing && self.is_passing()).then_some(EventKind::Healthy)
            }
            Err(ailment) => {
                (self.passes, self.failures) = (0, self.failures.saturating_add(1));
                let cause = self.ailment.insert(ailment).cause.clone();
                (before == Verdict::Passing).then(|| {
                    self.verdict = Verdict::Failing;
                    EventKind::Unhealthy { cause }
                })
            }
        }
    }

    pub(super) fn note_stall(&mut self, is_stalled: bool) -> Option<EventKind> {
        let is_news = std::mem::replace(&mut self.is_stalled, is_stalled) != is_stalled;
        let cause = "connections wait for it, and it accepts none".to_owned();
        (is_news && self.verdict != Verdict::Failing).then_some(if is_stalled {
            EventKind::Unhealthy { cause }
        } else {
            EventKind::Healthy
        })
    }

    pub(super) fn is_passing(&self) -> bool {
        self.verdict == Verdict::Passing
    }

    pub(super) fn has_relapsed(&self) -> bool {
        self.verdict == Verdict::Failing
    }

    /// Whether it should get connections only if no other can take them.
    pub(super) fn is_ailing(&self) -> bool {
        self.has_relapsed() || self.is_stalled
    }

    /// To complete "worker 3 ...".
    pub(super) fn complaint(&self) -> String {
        format!(
            "fails its health check: {}",
            self.ailment.as_ref().map_or("", |ailment| &ailment.cause)
        )
    }

    pub(super) fn report(&self) -> Option<HealthStatus> {
        match &self.ailment {
            Some(ailment) => Some(HealthStatus::Failing { cause: ailment.cause.clone() }),
            None if self.is_stalled => Some(HealthStatus::Stalled),
            None => self.is_passing().then_some(HealthStatus::Passing),
        }
    }
}

impl Worker {
    /// Whether it accepts no connections. A probe of its own port tells that best.
    fn is_stuck(&self) -> bool {
        let probe_tells =
            self.settings().health_check().is_some_and(|it| it.probe.needs_own_port());
        self.vitals.ailment.as_ref().is_some_and(|ailment| ailment.not_accepting)
            || (self.vitals.is_stalled && !probe_tells)
    }

    /// Whether it has failed for so long that it is not expected to recover.
    pub(super) fn is_lost(&self, turn: &mut Turn) -> bool {
        let (Some(check), Some(since), vitals) =
            (self.settings().health_check(), self.vitals.since, &self.vitals)
        else {
            return false;
        };
        self.is_wanted()
            && vitals.passes == 0
            && vitals.failures >= check.unhealthy_threshold
            && (vitals.has_relapsed() || turn.reached(since + check.grace_period))
    }
}

/// An app's attempts to replace lost workers, since all were last well.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Remedy {
    attempts: u32,
    /// When the next was first seen to be needed.
    needed_since: Option<Tick>,
}

/// A slot's workers that were replaced for health or memory, each soon after the last.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Relapses {
    count: u32,
    latest: Tick,
}

impl Slot {
    /// A successor that is as bad as the worker before must not mean a storm of restarts.
    pub(super) fn may_be_remedied(&self, longest_pause: u64, turn: &mut Turn) -> bool {
        let is_due =
            |it: Relapses| turn.reached(it.latest + pause(it.count).min(Millis(longest_pause)));
        self.retiring.is_empty() && self.relapses.is_none_or(is_due)
    }

    pub(super) fn note_remedy(&mut self, now: Tick) {
        let is_recent = |it: &Relapses| now < it.latest + pause(it.count) + PROBATION;
        let count = self.relapses.filter(is_recent).map_or(0, |it| it.count).saturating_add(1);
        self.relapses = Some(Relapses { count, latest: now });
    }
}

impl App {
    pub(super) fn is_in_outage(&self) -> bool {
        self.in_service().any(|worker| worker.vitals.has_relapsed()) && !self.has_passing_worker()
    }

    fn in_service(&self) -> impl Iterator<Item = &Worker> {
        self.slots
            .iter()
            .filter_map(|slot| slot.worker.as_ref())
            .filter(|worker| worker.is_wanted())
    }

    pub(super) fn has_passing_worker(&self) -> bool {
        self.in_service().any(|worker| worker.vitals.is_passing())
    }

    /// The first worker is back after an outage. The others have not been asked since.
    pub(super) fn forgive_outage(&mut self) {
        let workers = self.slots.iter_mut().filter_map(|slot| slot.worker.as_mut());
        workers.for_each(|worker| worker.vitals.failures = 0);
        self.remedy = Remedy::default();
    }

    /// The rollout that replaces lost workers, if it is time for one.
    pub(super) fn tend(&mut self, turn: &mut Turn) -> Option<Rollout> {
        let is_lost =
            |slot: &&Slot| slot.worker.as_ref().is_some_and(|worker| worker.is_lost(turn));
        let mut lost: Vec<(&Slot, &Worker)> = self
            .slots
            .iter()
            .filter(is_lost)
            .filter_map(|slot| Some((slot, slot.worker.as_ref()?)))
            .collect();
        lost.sort_by_cached_key(|(slot, _)| !slot.may_be_remedied(LONGEST_PAUSE, turn));
        let Some(&(_, first)) = lost.first() else {
            self.remedy.needed_since = None;
            if self.in_service().all(|worker| worker.vitals.is_passing()) {
                self.remedy.attempts = 0;
            }
            return None;
        };

        // When all fail, the cause is most likely one that they share, and a restart will not help.
        // One worker at a time is tried all the same, ever more rarely.
        let all_fail = !self.has_passing_worker();
        let is_blameless =
            all_fail && !first.is_stuck() && (self.in_service().count() > 1 || !first.is_online());
        let pause = pause(self.remedy.attempts + u32::from(is_blameless));
        let is_news = self.remedy.needed_since.is_none();
        if !turn.reached(*self.remedy.needed_since.get_or_insert(turn.now.tick) + pause) {
            if is_news && is_blameless && first.is_online() {
                let message = format!(
                    "every worker fails its health check, so all stay in service; one is replaced in {pause}"
                );
                turn.emit(None, EventKind::Notice { message });
            }
            return None;
        }

        // The successor of one that is stuck takes its seat, and so the connections that wait there.
        let overlaps = |worker: &Worker| {
            worker.generation.plan.command.mode == ExecMode::Cluster
                && worker.is_online()
                && !worker.is_stuck()
        };
        let is_alike = |(_, other): &&(&Slot, &Worker)| {
            other.generation.serial == first.generation.serial && overlaps(other) == overlaps(first)
        };
        let ids: Vec<u32> = lost
            .iter()
            .filter(is_alike)
            .filter(|(slot, _)| slot.may_be_remedied(LONGEST_PAUSE, turn))
            .map(|(slot, _)| slot.id)
            .take(if all_fail { 1 } else { usize::MAX })
            .collect();
        ids.first()?;
        let (generation, overlap) = (first.generation.clone(), overlaps(first));
        self.remedy =
            Remedy { attempts: self.remedy.attempts.saturating_add(1), needed_since: None };
        Some(self.renew(generation, ids, overlap, ExitReason::Health, turn))
    }
}

fn pause(attempts: u32) -> Millis {
    Millis(
        attempts
            .checked_sub(1)
            .map_or(0, |earlier| (FIRST_PAUSE << earlier.min(8)).min(LONGEST_PAUSE)),
    )
}
