//! The counts that `list` and `describe` show. They are shared, and not asked of the hub, because a
//! stuck disk is just when they are wanted.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use pmr_core::protocol::report::{AppReport, LogReport};
use pmr_core::spec::{Settings, TransportSpec};

use super::transports::Queue;

#[derive(Clone, Default)]
pub(super) struct Status(Arc<Mutex<Counts>>);

#[derive(Default)]
struct Counts {
    apps: HashMap<String, AppCounts>,
    daemon_wide: Vec<Arc<Queue>>,
    /// The variables that any transport has named. Other apps from the same shell have them too.
    secrets: BTreeSet<String>,
}

#[derive(Default)]
struct AppCounts {
    dropped_lines: u64,
    faults: BTreeMap<PathBuf, String>,
    transports: Vec<Arc<Queue>>,
}

impl Status {
    fn counts(&self) -> MutexGuard<'_, Counts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn count_dropped(&self, app: &str, lines: u64) {
        self.counts().apps.entry(app.to_owned()).or_default().dropped_lines += lines;
    }

    pub(super) fn losses(&self) -> BTreeMap<String, u64> {
        let counts = self.counts();
        let lossy = counts.apps.iter().filter(|(_, app)| app.dropped_lines > 0);
        lossy.map(|(name, app)| (name.clone(), app.dropped_lines)).collect()
    }

    /// Returns whether this is news.
    pub(super) fn set_fault(&self, app: &str, file: &Path, fault: &str) -> bool {
        let mut counts = self.counts();
        let faults = &mut counts.apps.entry(app.to_owned()).or_default().faults;
        faults.insert(file.to_owned(), fault.to_owned()).is_none()
    }

    pub(super) fn clear_fault(&self, file: &Path) {
        self.counts().apps.values_mut().for_each(|app| drop(app.faults.remove(file)));
    }

    pub(super) fn set_transports(&self, app: &str, queues: Vec<Arc<Queue>>) {
        self.counts().apps.entry(app.to_owned()).or_default().transports = queues;
    }

    pub(super) fn set_daemon_wide(&self, queues: Vec<Arc<Queue>>) {
        self.counts().daemon_wide = queues;
    }

    pub(super) fn note_secrets(&self, settings: &Settings) {
        let names = settings.transports.iter().flatten().flat_map(TransportSpec::variables);
        // These say where things are.
        let names = names.filter(|name| !["HOME", "PWD", "PATH", "USER"].contains(name));
        self.counts().secrets.extend(names.map(str::to_owned));
    }

    pub(super) fn forget(&self, app: &str) {
        self.counts().apps.remove(app);
    }

    pub(super) fn complete(&self, report: &mut AppReport) {
        let counts = self.counts();
        for name in &counts.secrets {
            report
                .env
                .iter_mut()
                .filter(|env| env.get(name).is_some())
                .for_each(|env| env.set(name, "***"));
        }
        let own = counts.apps.get(&report.name);
        let transports =
            own.into_iter().flat_map(|own| &own.transports).map(|queue| queue.report(false));
        report.logs = LogReport {
            dropped_lines: own.map_or(0, |own| own.dropped_lines),
            fault: own.and_then(|own| own.faults.values().next().cloned()),
            transports: transports
                .chain(counts.daemon_wide.iter().map(|queue| queue.report(true)))
                .collect(),
        };
    }
}
