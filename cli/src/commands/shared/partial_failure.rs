//! Sums up a command that has replaced the workers of some apps, and has failed for others.

use std::collections::BTreeMap;

use pmr_core::protocol::AppOutcome;
use pmr_core::protocol::report::{AppReport, SlotReport};
use pmr_core::store::home::Home;

use crate::client::AppList;

/// What an app runs after the command.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ReleaseState {
    New,
    Old,
    Mixed,
    NewAndFailing,
    NotRunning,
}

impl ReleaseState {
    /// Compares the reports of an app for which the command has failed.
    fn after_failure(before: Option<&AppReport>, after: Option<&AppReport>) -> Self {
        let old_generation =
            before.iter().flat_map(|app| &app.slots).filter_map(|slot| slot.generation).max();
        let will_run = |slot: &&SlotReport| slot.pid.is_some() || slot.next_launch_at.is_some();
        let slots: Vec<_> = after.iter().flat_map(|app| &app.slots).filter(will_run).collect();

        match slots.iter().filter(|slot| slot.generation > old_generation).count() {
            _ if slots.is_empty() => Self::NotRunning,
            0 => Self::Old,
            new_count if new_count == slots.len() => Self::NewAndFailing,
            _ => Self::Mixed,
        }
    }

    fn label(self) -> &'static str {
        match self {
            Self::New => "On the new release",
            Self::Old => "Still on the old release",
            Self::Mixed => "On both releases",
            Self::NewAndFailing => "On the new release, which did not come up",
            Self::NotRunning => "Not running",
        }
    }
}

/// Returns a line that says which app runs what, if the command has failed for only some apps.
/// `before` is the list from before the command.
pub(super) fn summarize(home: &Home, before: &AppList, outcomes: &[AppOutcome]) -> Option<String> {
    // The outcome for an unknown target has no app.
    let outcomes = || outcomes.iter().filter(|outcome| !outcome.app.is_empty());
    let failures = outcomes().filter(|outcome| outcome.error.is_some()).count();
    if failures == 0 || failures == outcomes().count() {
        return None;
    }

    let after = AppList::fetch(home).ok()?;
    let mut apps_by_state = BTreeMap::<ReleaseState, Vec<&str>>::new();
    for AppOutcome { app, error, .. } in outcomes() {
        let state = match error {
            Some(_) => {
                ReleaseState::after_failure(before.find_by_name(app), after.find_by_name(app))
            }
            None => ReleaseState::New,
        };
        apps_by_state.entry(state).or_default().push(app);
    }

    let mut line = "the command was only partly applied.".to_owned();
    for (state, mut apps) in apps_by_state {
        apps.sort_unstable();
        line += &format!(" {}: {}.", state.label(), apps.join(", "));
    }
    Some(line)
}
