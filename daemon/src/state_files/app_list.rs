//! The live list: the file with the list of apps, which is written after every change.
//!
//! A new daemon restores the apps from this file after a reboot, or if the previous daemon died
//! together with its keeper.

use std::collections::HashMap;
use std::fs::File;
use std::time::{Duration, SystemTime};

use pmr_core::store::home::Home;
use pmr_core::store::saved;
use pmr_core::store::saved::{LoadedList, SavedApp, SavedSlotState};
use pmr_core::{Error, Result};
use pmr_engine::{App, AppId, Engine};
use tokio::sync::oneshot;

use super::debounced_writer::DebouncedWriter;
use crate::keeper::KeeperFds;
use crate::process::survivors::RunningWorkers;
use crate::role::Role;
use crate::support::blocking::run_blocking;

/// How long a change may wait to be written, so that starting a thousand apps does not cause a
/// thousand writes. A command that waits for the file skips this delay.
const WRITE_DELAY: Duration = Duration::from_millis(250);
/// A write takes time in proportion to the number of apps, so a long list waits longer. With a fixed
/// delay, the writes during a start of many apps would take quadratic time.
const WRITE_DELAY_PER_APP: Duration = Duration::from_millis(1);

/// Loads the list for a daemon that has no journal to continue from. This blocks.
///
/// The list's `apps` are `None` unless the daemon is to restore them. The flag says whether the
/// restore was asked for, as it is at boot.
pub(crate) fn load_apps_to_restore(home: &Home, role: Role) -> Result<(LoadedList, bool)> {
    // The file is read even if nothing is restored, so that an unreadable one is not overwritten.
    let mut loaded = saved::load(&home.live_list())?;

    let is_boot = role == Role::Boot && !is_started_for_a_command(home);
    let previous_daemon_died = previous_daemon_died_with_this_list(home);
    if !is_boot && !previous_daemon_died {
        loaded.apps = None;
    }
    Ok((loaded, is_boot))
}

/// Whether a command has started this daemon. Such a command locks the home folder, and may then
/// start the daemon through the same systemd unit as a boot does.
fn is_started_for_a_command(home: &Home) -> bool {
    File::open(home.root()).is_ok_and(|folder| folder.try_lock().is_err())
}

/// Whether the previous daemon ended without a shutdown, and was running the apps in the list.
fn previous_daemon_died_with_this_list(home: &Home) -> bool {
    // A shutdown removes the file of running workers.
    if !home.running_workers_file().exists() {
        return false;
    }
    match RunningWorkers::load(home) {
        // Equal times mean that the daemon neither restored the list nor wrote it.
        Some(workers) => workers.unrestored_list_mtime != app_list_mtime(home),
        // That file is not synced, so a power cut may leave it empty.
        None => true,
    }
}

/// Returns when the live list was last written.
pub(crate) fn app_list_mtime(home: &Home) -> Option<SystemTime> {
    home.live_list().metadata().and_then(|metadata| metadata.modified()).ok()
}

/// Tells a command that the list has been saved, with any warnings for the user.
type SavedReply = oneshot::Sender<Vec<String>>;

/// Keeps the live list up to date with the engine.
pub(crate) struct AppListFile {
    home: Home,
    keeper_fds: &'static KeeperFds,
    pub(crate) writer: DebouncedWriter,
    /// Each app's latest [`App::saved_fingerprint`].
    fingerprints: HashMap<AppId, (u64, Vec<SavedSlotState>)>,
    /// The list as it was when a shutdown began to remove the apps from the engine.
    frozen_apps: Option<Vec<SavedApp>>,
    waiting_for_running_write: Vec<SavedReply>,
    waiting_for_next_write: Vec<SavedReply>,
    /// The warning about the last write, if that write failed.
    write_error: Option<String>,
    /// Warnings for the next command that waits for the list.
    pub(crate) warnings: Vec<String>,
}

impl AppListFile {
    pub(crate) fn new(home: Home, keeper_fds: &'static KeeperFds) -> Self {
        Self {
            home,
            keeper_fds,
            writer: DebouncedWriter::default(),
            fingerprints: HashMap::new(),
            frozen_apps: None,
            waiting_for_running_write: Vec::new(),
            waiting_for_next_write: Vec::new(),
            write_error: None,
            warnings: Vec::new(),
        }
    }

    /// Schedules a write if the app's entry in the list has changed, and returns whether it has.
    /// `app` is `None` for an app that has been deleted.
    pub(crate) fn update(&mut self, id: AppId, app: Option<&App>) -> bool {
        let fingerprint = app.and_then(App::saved_fingerprint);
        if self.fingerprints.get(&id) == fingerprint.as_ref() {
            return false;
        }

        match fingerprint {
            Some(fingerprint) => self.fingerprints.insert(id, fingerprint),
            None => self.fingerprints.remove(&id),
        };
        let app_count = self.fingerprints.len() as u32;
        self.writer.write_within(WRITE_DELAY.max(WRITE_DELAY_PER_APP * app_count));
        true
    }

    /// Makes all later writes store the apps as they are now. Call this before a shutdown stops
    /// them. Only the first call has an effect.
    pub(crate) fn freeze(&mut self, engine: &Engine) {
        if self.frozen_apps.is_none() {
            self.frozen_apps = Some(engine.saved_apps());
        }
    }

    /// Sends `reply` once every change so far has been written, or its write has failed.
    pub(crate) fn when_saved(&mut self, reply: SavedReply) {
        // Forget the commands that have stopped waiting, or a stuck disk would let these lists
        // grow.
        self.waiting_for_running_write.retain(|reply| !reply.is_closed());
        self.waiting_for_next_write.retain(|reply| !reply.is_closed());

        if self.writer.is_scheduled() {
            self.writer.write_within(Duration::ZERO);
            self.waiting_for_next_write.push(reply);
        } else if self.writer.is_writing() {
            self.waiting_for_running_write.push(reply);
        } else {
            let _ = reply.send(std::mem::take(&mut self.warnings));
        }
    }

    /// Handles the value that [`DebouncedWriter::next`] has returned.
    pub(crate) fn handle_writer_event(&mut self, event: Option<Result<()>>, engine: &Engine) {
        match event {
            None => self.begin_write(engine),
            Some(result) => self.handle_write_result(result),
        }
    }

    fn begin_write(&mut self, engine: &Engine) {
        std::mem::swap(&mut self.waiting_for_running_write, &mut self.waiting_for_next_write);
        self.writer.begin(self.prepare_write(engine));
    }

    fn handle_write_result(&mut self, result: Result<()>) {
        match result {
            Ok(()) => self.write_error = None,
            Err(error) => {
                let message = format!(
                    "the list is not saved, so a reboot would bring back an older one: {}",
                    error.cause
                );
                // Only the first of several failures in a row is logged.
                if self.write_error.is_none() {
                    tracing::error!("{message}");
                }
                self.write_error = Some(message);
            }
        }

        for reply in self.waiting_for_running_write.drain(..) {
            let mut warnings = std::mem::take(&mut self.warnings);
            warnings.extend(self.write_error.clone());
            let _ = reply.send(warnings);
        }
    }

    /// Copies the list, and returns the blocking function that writes the copy.
    fn prepare_write(&self, engine: &Engine) -> impl FnOnce() -> Result<()> + use<> {
        let home = self.home.clone();
        let keeper_fds = self.keeper_fds;
        let apps = self.frozen_apps.clone().unwrap_or_else(|| engine.saved_apps());
        move || {
            if keeper_fds.home_was_replaced(&home) {
                return Err(Error::new("another daemon has taken over the home"));
            }
            saved::store(&home.live_list(), &apps)
        }
    }

    /// Writes the changes that are not on the disk yet, before the daemon exits.
    pub(crate) async fn close(&mut self, engine: &Engine) {
        let is_out_of_date = self.writer.finish().await;
        if is_out_of_date && let Some(Err(error)) = run_blocking(self.prepare_write(engine)).await {
            tracing::error!("{error}");
        }
    }
}
