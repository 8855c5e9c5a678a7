//! Removes the frozen copies that apps no longer need.
//!
//! An app's copies are pruned when it has no operation left, so that its old workers have exited.
//! The decision is one of the app's history jobs, which a command waits for. The slow removal of
//! the files comes afterwards.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Instant;

use pmr_core::spec::Settings;
use pmr_engine::Engine;
use tokio::task::spawn_local;

use super::history::GenerationHistory;
use super::{CopyStore, HistoryStore};

/// The name under which removals queue behind each other. No app can have this name.
const REMOVAL_QUEUE: &str = "";

pub(crate) struct CopyPruner {
    copies: CopyStore,
    histories: HistoryStore,
    /// The names of the apps that may have copies to prune.
    pending: BTreeSet<String>,
}

impl CopyPruner {
    pub(crate) fn new(copies: CopyStore, histories: HistoryStore) -> Self {
        Self { copies, histories, pending: BTreeSet::new() }
    }

    pub(crate) fn copies(&self) -> &CopyStore {
        &self.copies
    }

    /// Removes what the previous daemon has left half made or half removed.
    pub(crate) fn remove_unfinished(&self) {
        remove_unfinished(self.copies.clone(), &self.histories);
    }

    /// Has the next [`Self::prune_idle_apps`] that finds this app idle prune its copies.
    pub(crate) fn request(&mut self, app: &str) {
        self.pending.insert(app.to_owned());
    }

    pub(crate) fn rename(&mut self, old_name: &str, new_name: &str) {
        if self.pending.remove(old_name) {
            self.request(new_name);
        }
        let (copies, old, new) = (self.copies.clone(), old_name.to_owned(), new_name.to_owned());
        self.histories.enqueue(&[old_name, new_name], move || copies.rename(&old, &new));
    }

    /// `new_notifier` returns a function that tells the user something about the named app.
    pub(crate) fn prune_idle_apps<F: Fn(&str, String) + 'static>(
        &mut self,
        engine: &Engine,
        new_notifier: impl Fn() -> F,
    ) {
        // A shutdown deletes every app, and the next boot brings them back.
        if engine.is_shutting_down() {
            return;
        }
        for app in std::mem::take(&mut self.pending) {
            let mut job = PruneJob {
                app: app.clone(),
                settings: None,
                in_use: Vec::new(),
                decided_at: Instant::now(),
            };
            if let Some(id) = engine.find_by_name(&app) {
                let Some((spec, generations)) = engine.generations_if_idle(id) else {
                    self.pending.insert(app);
                    continue;
                };
                job.settings = Some(spec.settings.clone());
                job.in_use = generations.iter().map(|it| it.plan.command.cwd.clone()).collect();
            }
            self.start(job, new_notifier());
        }
    }

    fn start(&self, job: PruneJob, notify: impl Fn(&str, String) + 'static) {
        let (app, copies) = (job.app.clone(), self.copies.clone());
        // Without the history, it is unknown which copies a rollback needs.
        let result = self
            .histories
            .enqueue_with_history(&app, move |history| job.run(&copies, &history.ok()?));

        let (copies, histories) = (self.copies.clone(), self.histories.clone());
        spawn_local(async move {
            let Ok(Some(Some(notices))) = result.await else { return };
            for notice in notices {
                notify(&app, notice);
            }
            remove_unfinished(copies, &histories);
        });
    }
}

fn remove_unfinished(copies: CopyStore, histories: &HistoryStore) {
    histories.enqueue(&[REMOVAL_QUEUE], move || copies.remove_unfinished());
}

/// What the engine knew about an app at `decided_at`.
struct PruneJob {
    app: String,
    /// This is `None` if the app is not in the list.
    settings: Option<Settings>,
    in_use: Vec<PathBuf>,
    decided_at: Instant,
}

impl PruneJob {
    /// Returns the notices for the user, or `None` if the app has no copies. This blocks.
    fn run(&self, copies: &CopyStore, history: &GenerationHistory) -> Option<Vec<String>> {
        let settings = self.settings.as_ref();
        let mut kept = history.passed_copies();
        // A deleted app has no history. One whose first start has failed may have an earlier one.
        if let Some(settings) = settings {
            kept.truncate(settings.keep_releases() as usize);
        }

        let mut unneeded = copies.list(&self.app);
        if unneeded.is_empty() {
            return None;
        }
        unneeded.retain(|folder| !kept.contains(folder) && !self.in_use.contains(folder));
        let mut notices = copies.prune(&unneeded, settings, self.decided_at);

        // The old workers may have written more while they drained.
        if let Some(replaced) = kept.iter().find(|folder| !self.in_use.contains(folder)) {
            notices.extend(copies.check_replaced(replaced, settings));
        }
        Some(notices)
    }
}
