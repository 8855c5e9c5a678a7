//! The counts and errors that `pmr list` and `pmr describe` show about logs.
//!
//! The main thread reads them from shared memory. It does not ask the log thread, because the user
//! needs them most when that thread is blocked on a disk.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use pmr_core::protocol::report::{AppReport, LogReport};
use pmr_core::spec::Settings;

use super::transports::TransportQueue;

/// Variables that a transport may use without making them secret.
const PUBLIC_VARIABLES: [&str; 4] = ["HOME", "PWD", "PATH", "USER"];

/// A cloneable handle to the status of every app's logs.
#[derive(Clone, Default)]
pub(super) struct LogStatus(Arc<Mutex<LogStatusData>>);

#[derive(Default)]
struct LogStatusData {
    apps: HashMap<String, AppLogStatus>,
    daemon_transports: Vec<Arc<TransportQueue>>,
    /// The variables that any transport has used. They are masked in every app's report, because
    /// other apps that were started from the same shell have them too.
    secret_variables: BTreeSet<String>,
}

impl LogStatusData {
    fn app_mut(&mut self, app: &str) -> &mut AppLogStatus {
        self.apps.entry(app.to_owned()).or_default()
    }
}

#[derive(Default)]
struct AppLogStatus {
    dropped_lines: u64,
    /// The error message for each of the app's log files that cannot be written.
    write_errors: BTreeMap<PathBuf, String>,
    transports: Vec<Arc<TransportQueue>>,
}

impl LogStatus {
    fn lock(&self) -> MutexGuard<'_, LogStatusData> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn add_dropped_lines(&self, app: &str, lines: u64) {
        self.lock().app_mut(app).dropped_lines += lines;
    }

    /// Returns the number of dropped lines for each app that has lost any.
    pub(super) fn dropped_lines(&self) -> BTreeMap<String, u64> {
        self.lock()
            .apps
            .iter()
            .filter(|(_, app)| app.dropped_lines > 0)
            .map(|(name, app)| (name.clone(), app.dropped_lines))
            .collect()
    }

    /// Returns `true` if the app had no error for this file before.
    pub(super) fn set_write_error(&self, app: &str, file: &Path, message: &str) -> bool {
        let mut data = self.lock();
        let previous = data.app_mut(app).write_errors.insert(file.to_owned(), message.to_owned());
        previous.is_none()
    }

    /// Clears a file's error for every app that writes to it.
    pub(super) fn clear_write_error(&self, file: &Path) {
        for app in self.lock().apps.values_mut() {
            app.write_errors.remove(file);
        }
    }

    pub(super) fn set_app_transports(&self, app: &str, queues: Vec<Arc<TransportQueue>>) {
        self.lock().app_mut(app).transports = queues;
    }

    pub(super) fn set_daemon_transports(&self, queues: Vec<Arc<TransportQueue>>) {
        self.lock().daemon_transports = queues;
    }

    /// Halts the daemon-wide transports and those of each app's current generation, and returns
    /// their queues. This is for a hand-over in which the log thread does not answer.
    pub(super) fn halt_transports(&self) -> Vec<Arc<TransportQueue>> {
        let data = self.lock();
        let of_apps = data.apps.values().flat_map(|app| &app.transports);
        data.daemon_transports
            .iter()
            .chain(of_apps)
            .inspect(|queue| queue.halt())
            .cloned()
            .collect()
    }

    /// Treats the variables that the transports and secret headers in `settings` use as secrets from
    /// now on.
    pub(super) fn add_secret_variables(&self, settings: &Settings) {
        let secrets = settings.secret_variables().filter(|name| !PUBLIC_VARIABLES.contains(name));
        self.lock().secret_variables.extend(secrets.map(str::to_owned));
    }

    pub(super) fn remove_app(&self, app: &str) {
        self.lock().apps.remove(app);
    }

    /// Sets the report's `logs`, and masks the secret variables in its environment.
    pub(super) fn fill_report(&self, report: &mut AppReport) {
        let data = self.lock();
        if let Some(env) = &mut report.env {
            for name in &data.secret_variables {
                if env.get(name).is_some() {
                    env.set(name, "***");
                }
            }
        }

        let mut logs = LogReport::default();
        if let Some(app) = data.apps.get(&report.name) {
            logs.dropped_lines = app.dropped_lines;
            logs.fault = app.write_errors.values().next().cloned();
            logs.transports.extend(app.transports.iter().map(|queue| queue.report()));
        }
        logs.transports.extend(data.daemon_transports.iter().map(|queue| queue.report()));
        report.logs = logs;
    }
}
