//! One app's past generations, and the choice of one for a rollback or a boot.

use std::path::{Path, PathBuf};

use pmr_core::protocol::releases::{GenerationOrigin, GenerationState, PastGeneration};
use pmr_core::spec::{Settings, Spec};
use pmr_core::{Error, Result};
use pmr_engine::{GenerationOutcome, LiveGenerations};
use serde::{Deserialize, Serialize};

/// How many generations that passed are kept, and also how many others. Failed attempts therefore
/// never push out a generation that a rollback needs.
const MAX_ENTRIES_OF_A_KIND: usize = 10;

/// An app's generations, oldest first.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct GenerationHistory(pub(super) Vec<HistoryEntry>);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct HistoryEntry {
    pub(super) number: u32,
    pub(super) origin: GenerationOrigin,
    /// A spec names its `env_file` and `env_command`, and holds none of their values.
    pub(super) spec: Spec,
    /// `None` while the rollout goes on, and after it was cancelled.
    pub(super) outcome: Option<GenerationOutcome>,
}

impl HistoryEntry {
    pub(super) fn has_passed(&self) -> bool {
        self.outcome == Some(GenerationOutcome::Passed)
    }

    /// Whether the generation was the app's own when its rollout ended.
    fn was_kept(&self) -> bool {
        matches!(
            self.outcome,
            Some(GenerationOutcome::Passed | GenerationOutcome::FailedInPlace(_))
        )
    }

    /// Returns the frozen copy that the generation ran from, if it had one.
    pub(super) fn frozen_copy(&self) -> Option<&Path> {
        (self.spec.settings.keep_releases() > 0).then_some(&self.origin.folder)
    }

    /// Returns the number that the release had when it first ran.
    pub(super) fn first_number(&self) -> u32 {
        self.origin.rollback_to.unwrap_or(self.number)
    }
}

impl GenerationHistory {
    pub(super) fn get(&self, number: u32) -> Option<&HistoryEntry> {
        self.0.iter().find(|entry| entry.number == number)
    }

    fn get_mut(&mut self, number: u32) -> Option<&mut HistoryEntry> {
        self.0.iter_mut().find(|entry| entry.number == number)
    }

    /// Adds an entry, and returns its number. The number is raised if the history has used it.
    pub(super) fn add(&mut self, mut entry: HistoryEntry) -> u32 {
        let number = entry.number.max(self.last_number().saturating_add(1));
        entry.number = number;
        let kept_releases = entry.spec.settings.keep_releases() as usize;
        self.0.push(entry);

        self.keep_newest(MAX_ENTRIES_OF_A_KIND.max(kept_releases), HistoryEntry::was_kept);
        self.keep_newest(MAX_ENTRIES_OF_A_KIND, |entry| !entry.was_kept());
        number
    }

    /// Removes all but the newest `count` of the entries that `filter` accepts.
    fn keep_newest(&mut self, count: usize, filter: impl Fn(&HistoryEntry) -> bool) {
        let mut excess = self.0.iter().filter(|entry| filter(entry)).count().saturating_sub(count);
        self.0.retain(|entry| {
            let is_removed = excess > 0 && filter(entry);
            excess -= usize::from(is_removed);
            !is_removed
        });
    }

    /// Notes how a generation's first rollout has ended. A later one, as at boot, changes nothing.
    pub(super) fn record_outcome(&mut self, number: u32, outcome: GenerationOutcome) {
        if let Some(entry) = self.get_mut(number) {
            entry.outcome.get_or_insert(outcome);
        }
    }

    /// Notes that a generation runs well, even if its start failed or was interrupted.
    pub(super) fn mark_passed(&mut self, number: u32) {
        if let Some(entry) = self.get_mut(number) {
            entry.outcome = Some(GenerationOutcome::Passed);
        }
    }

    /// Returns the generation with the number `wanted`, or else the last one that passed before
    /// `current`. After a rollback, that is the one before the generation that came back.
    pub(super) fn rollback_target(
        &self,
        wanted: Option<u32>,
        current: Option<u32>,
    ) -> Result<&HistoryEntry> {
        if let Some(number) = wanted {
            let missing = || Error::new(format!("its history has no generation {number}"));
            let entry = self.get(number).ok_or_else(missing)?;
            if !entry.was_kept() {
                return Err(Error::new(format!("generation {number} did not pass")));
            }
            return Ok(entry);
        }

        let first_number = |number| self.get(number).map_or(number, HistoryEntry::first_number);
        let before = current.map_or(u32::MAX, first_number);
        let earlier = self.0.iter().rfind(|entry| entry.has_passed() && entry.number < before);
        earlier.ok_or_else(|| Error::new("it has no earlier generation to go back to"))
    }

    /// Returns the generation that a boot is to start: the one that the app last had. If that has
    /// failed and an earlier frozen copy has passed, it is the earlier one.
    pub(super) fn last_good(&self) -> Option<&HistoryEntry> {
        let last_kept = self.0.iter().rfind(|entry| entry.was_kept())?;
        let last_passed = self.0.iter().rfind(|entry| entry.has_passed());
        let are_frozen =
            |passed: &&HistoryEntry| passed.frozen_copy().and(last_kept.frozen_copy()).is_some();
        Some(last_passed.filter(are_frozen).unwrap_or(last_kept))
    }

    /// Returns the highest number that a generation has had.
    pub(crate) fn last_number(&self) -> u32 {
        self.0.last().map_or(0, |last| last.number)
    }

    /// Returns the frozen copies of the generations that passed, the last to be used first.
    pub(super) fn passed_copies(&self) -> Vec<PathBuf> {
        let mut copies: Vec<PathBuf> = Vec::new();
        let passed = self.0.iter().rev().filter(|entry| entry.has_passed());
        for copy in passed.filter_map(HistoryEntry::frozen_copy) {
            if copies.iter().all(|known| known != copy) {
                copies.push(copy.to_owned());
            }
        }
        copies
    }

    /// Returns [`Self::last_good`], if `saved` has the same settings.
    pub(super) fn generation_for_boot(&self, saved: &Spec) -> Option<&HistoryEntry> {
        // `scale` changes these two without making a generation.
        let without_size =
            |spec: &Spec| Settings { instances: None, exec_mode: None, ..spec.settings.clone() };
        let last = self.last_good()?;
        (without_size(&last.spec) == without_size(saved)).then_some(last)
    }

    pub(crate) fn report(&self, live: &LiveGenerations) -> Vec<PastGeneration> {
        let describe = |entry: &HistoryEntry| PastGeneration {
            generation: entry.number,
            origin: entry.origin.clone(),
            state: self.state_of(entry, live),
            cause: match &entry.outcome {
                Some(
                    GenerationOutcome::Rejected(cause) | GenerationOutcome::FailedInPlace(cause),
                ) => Some(cause.clone()),
                Some(GenerationOutcome::Passed) | None => None,
            },
        };
        self.0.iter().map(describe).collect()
    }

    fn state_of(&self, entry: &HistoryEntry, live: &LiveGenerations) -> GenerationState {
        let successor = self.0.iter().find(|next| next.number > entry.number && next.was_kept());
        let was_rolled_back = successor.is_some_and(|next| next.origin.rollback_to.is_some());
        match &entry.outcome {
            None if live.in_progress == Some(entry.number) => GenerationState::InProgress,
            _ if live.serving == Some(entry.number) => GenerationState::Current,
            None => GenerationState::Interrupted,
            Some(GenerationOutcome::Passed) if was_rolled_back => GenerationState::RolledBack,
            Some(GenerationOutcome::Passed) => GenerationState::Replaced,
            Some(GenerationOutcome::Rejected(_) | GenerationOutcome::FailedInPlace(_)) => {
                GenerationState::Rejected
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use pmr_core::spec::{CallerContext, Instances};

    use super::*;

    fn spec(port: u16) -> Spec {
        let settings = Settings { port: Some(port), ..Settings::default() };
        let caller = CallerContext::default();
        Spec { name: "web".into(), settings, caller, file: None, env_name: None }
    }

    fn add(history: &mut GenerationHistory, passes: bool, rollback_to: Option<u32>) -> u32 {
        let origin = GenerationOrigin {
            time: 0,
            folder: "/srv".into(),
            commit: None,
            version: None,
            changes: Vec::new(),
            rollback_to,
        };
        let number = history.add(HistoryEntry { number: 1, origin, spec: spec(80), outcome: None });
        let rejected = GenerationOutcome::Rejected("it crashed".into());
        history.record_outcome(number, if passes { GenerationOutcome::Passed } else { rejected });
        number
    }

    fn default_target(history: &GenerationHistory, current: u32) -> Option<u32> {
        history.rollback_target(None, Some(current)).ok().map(|entry| entry.number)
    }

    #[test]
    fn each_rollback_goes_further_back_and_skips_what_was_rejected() {
        let history = &mut GenerationHistory::default();
        for passes in [true, true, false, true] {
            add(history, passes, None);
        }
        assert_eq!(default_target(history, 4), Some(2));
        assert_eq!(add(history, true, Some(2)), 5);
        assert_eq!(default_target(history, 5), Some(1));
        add(history, true, Some(1));
        assert_eq!(default_target(history, 6), None);

        let error = history.rollback_target(Some(3), Some(6)).err().unwrap();
        assert_eq!(error.cause, "generation 3 did not pass");
    }

    #[test]
    fn failed_attempts_never_push_out_a_generation_that_passed() {
        let history = &mut GenerationHistory::default();
        add(history, true, None);
        for _ in 0..100 {
            add(history, false, None);
        }
        assert_eq!(history.0.len(), 1 + MAX_ENTRIES_OF_A_KIND);
        assert_eq!(history.generation_for_boot(&spec(80)).unwrap().number, 1);

        for _ in 0..100 {
            add(history, true, None);
        }
        assert!(history.0.len() <= 2 * MAX_ENTRIES_OF_A_KIND);
    }

    #[test]
    fn a_boot_recognises_a_scaled_app_but_not_other_settings() {
        let history = &mut GenerationHistory::default();
        add(history, true, None);
        let mut scaled = spec(80);
        scaled.settings.instances = Some(Instances(8));

        assert!(history.generation_for_boot(&scaled).is_some());
        assert!(history.generation_for_boot(&spec(81)).is_none());
    }
}
