//! Reports when an app's files have changed and then stopped changing. Each watched app has a thread.
//!
//! Events from inotify only say when to scan. What has changed is found by comparing two snapshots.
//! The same code therefore handles every way of saving a file, new folders, lost events and polling.

use std::collections::{BTreeSet, VecDeque};
use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

use notify::event::ModifyKind;
use notify::{Config, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use pmr_core::spec::{Millis, WatchOptions};
use pmr_engine::Trigger;

use super::files::{FileSnapshot, MAX_FILES, WatchRules};
use super::ignored::OwnFiles;
use crate::support::mounts::is_shared;

/// The lower limit for `watch_delay`.
const MIN_DELAY: Millis = Millis(150);
const MIN_POLL_INTERVAL: Millis = Millis(20);
/// A file that is written all the time must not postpone the restart for ever. The wait ends after
/// this time, or after [`MAX_SETTLE_DELAYS`] times `watch_delay` if that is longer.
const MAX_SETTLE_TIME: Duration = Duration::from_secs(10);
const MAX_SETTLE_DELAYS: u32 = 3;
/// The pause after an event that is being ignored, so that a flood of events does not use a CPU.
const IGNORED_EVENT_PAUSE: Duration = Duration::from_millis(10);

/// If one file causes this many restarts in a row within [`RESTART_LOOP_WINDOW`], the app probably
/// writes the file itself.
const RESTART_LOOP_COUNT: usize = 5;
const RESTART_LOOP_WINDOW: Duration = Duration::from_secs(15);

/// The handle to one app's watch thread. The thread ends soon after the handle is dropped.
pub(super) struct FileWatcher {
    rules: WatchRules,
    /// The only strong reference to the sender, so dropping it disconnects the thread's channel.
    _wake_sender: Arc<SyncSender<()>>,
}

impl FileWatcher {
    /// Starts the thread, which calls `report` with each change and each notice for the user.
    ///
    /// `save_digest` gets the files' digest whenever all changes have been reported.
    /// `recovered_digest` is the last digest that the previous daemon saved. If the files no longer
    /// match it, they changed while no daemon was watching, and that change is reported.
    pub(super) fn start(
        rules: WatchRules,
        own_files: OwnFiles,
        recovered_digest: Option<u32>,
        report: impl Fn(Trigger) + Send + 'static,
        save_digest: impl Fn(u32) + Send + 'static,
    ) -> Self {
        let (wake_sender, wakeups) = sync_channel(1);
        let wake_sender = Arc::new(wake_sender);
        let weak_wake_sender = Arc::downgrade(&wake_sender);

        let mut thread = WatchThread {
            rules: rules.clone(),
            own_files,
            report: Box::new(report),
            save_digest: Box::new(save_digest),
            wakeups,
            inotify: None,
            watched_files: Arc::default(),
            watched_folders: BTreeSet::new(),
            recent_changes: VecDeque::new(),
        };
        let spawned = std::thread::Builder::new().name("watch".into()).spawn(move || {
            if thread.rules.options.poll.is_none() {
                thread.start_inotify(weak_wake_sender);
            }
            let Err(WatcherDropped) = thread.run(recovered_digest);
        });
        if let Err(error) = spawned {
            tracing::error!("cannot watch {}: {error}", rules.cwd.display());
        }
        Self { rules, _wake_sender: wake_sender }
    }

    pub(super) fn rules(&self) -> &WatchRules {
        &self.rules
    }
}

/// The [`FileWatcher`] has been dropped, so its thread must end.
struct WatcherDropped;

struct WatchThread {
    rules: WatchRules,
    own_files: OwnFiles,
    report: Box<dyn Fn(Trigger) + Send>,
    save_digest: Box<dyn Fn(u32) + Send>,
    /// Gets a message when inotify has an event that is worth a scan.
    wakeups: Receiver<()>,
    /// `None` while polling.
    inotify: Option<RecommendedWatcher>,
    /// The files of the latest snapshot, shared with the handler of inotify's events.
    watched_files: Arc<Mutex<BTreeSet<PathBuf>>>,
    /// The folders that inotify was last asked to watch.
    watched_folders: BTreeSet<PathBuf>,
    /// When the latest changes were reported, and for which file.
    recent_changes: VecDeque<(Instant, String)>,
}

impl WatchThread {
    fn start_inotify(&mut self, wake_sender: Weak<SyncSender<()>>) {
        let watched_files = self.watched_files.clone();
        let handle_event = move |event| {
            let watched_files = watched_files.lock().unwrap_or_else(PoisonError::into_inner);
            if needs_scan(event, &watched_files)
                && let Some(wake_sender) = wake_sender.upgrade()
            {
                // If the channel is full, a wake-up is pending already.
                let _ = wake_sender.try_send(());
            }
        };

        let config = Config::default().with_event_kinds(EventKindMask::CORE);
        match RecommendedWatcher::new(handle_event, config) {
            Ok(inotify) => self.inotify = Some(inotify),
            Err(error) => self.fall_back_to_polling(error),
        }
    }

    fn run(&mut self, recovered_digest: Option<u32>) -> Result<Infallible, WatcherDropped> {
        // The baseline is the latest snapshot whose changes have all been reported.
        let mut baseline = self.scan();
        self.warn_of_limits(&baseline);
        let digest = baseline.digest();
        if recovered_digest.is_some_and(|recovered| recovered != digest) {
            // The digest does not say which file changed. With an empty baseline every file counts
            // as changed, and the newest is reported.
            baseline.files.clear();
        } else {
            (self.save_digest)(digest);
        }

        let mut last_own_file_count = 0;
        // The first round starts at once, to find what changed before the watches were in place.
        let mut timeout = Duration::ZERO;
        loop {
            self.wait_for_event(timeout)?;
            let latest = self.scan_until_settled(&baseline)?;
            let changed_file = latest.changed_file(&baseline);
            if let Some(path) = changed_file {
                self.report_change(path);
            }

            // pmr's own files are saved with the digest, because the next daemon must leave out the
            // same files. A new one is therefore a reason to save, too.
            let own_file_count = self.own_files.lock().len();
            if changed_file.is_some() || own_file_count != last_own_file_count {
                (self.save_digest)(latest.digest());
            }
            last_own_file_count = own_file_count;

            baseline = latest;
            timeout = if self.inotify.is_some() { Duration::MAX } else { self.poll_interval() };
        }
    }

    fn poll_interval(&self) -> Duration {
        let interval = self.rules.options.poll.unwrap_or(WatchOptions::DEFAULT_POLL_INTERVAL);
        interval.max(MIN_POLL_INTERVAL).into()
    }

    /// Scans until two snapshots that are `watch_delay` apart are equal, and returns the last.
    fn scan_until_settled(
        &mut self,
        baseline: &FileSnapshot,
    ) -> Result<FileSnapshot, WatcherDropped> {
        let delay = Duration::from(self.rules.delay.max(MIN_DELAY));
        let timeout = MAX_SETTLE_TIME.max(delay * MAX_SETTLE_DELAYS);
        let started = Instant::now();

        let mut latest = self.scan();
        // With inotify, even a scan that finds no change is followed by another. The event may have
        // been for a new folder that is still being filled.
        while self.inotify.is_some() || latest.changed_file(baseline).is_some() {
            self.sleep(delay)?;
            let previous = latest;
            latest = self.scan();

            let has_settled =
                latest.changed_file(&previous).is_none() && latest.folders == previous.folders;
            if has_settled || started.elapsed() > timeout {
                break;
            }
        }
        Ok(latest)
    }

    /// Waits until there is an event or `timeout` has passed.
    fn wait_for_event(&self, timeout: Duration) -> Result<(), WatcherDropped> {
        match self.wakeups.recv_timeout(timeout) {
            Ok(()) | Err(RecvTimeoutError::Timeout) => Ok(()),
            Err(RecvTimeoutError::Disconnected) => Err(WatcherDropped),
        }
    }

    /// Waits for the whole of `duration`, and discards the events that come meanwhile.
    fn sleep(&self, duration: Duration) -> Result<(), WatcherDropped> {
        let started = Instant::now();
        loop {
            match self.wakeups.recv_timeout(duration.saturating_sub(started.elapsed())) {
                Ok(()) if started.elapsed() < duration => std::thread::sleep(IGNORED_EVENT_PAUSE),
                Ok(()) | Err(RecvTimeoutError::Timeout) => return Ok(()),
                Err(RecvTimeoutError::Disconnected) => return Err(WatcherDropped),
            }
        }
    }

    /// Takes a snapshot, and updates the watches to match it.
    fn scan(&mut self) -> FileSnapshot {
        let _wait = self.rules.wait_label.begin();
        let snapshot = self.rules.scan(&self.own_files);
        let files = snapshot.files.keys().cloned().collect();
        *self.watched_files.lock().unwrap_or_else(PoisonError::into_inner) = files;

        if let Err(error) = self.watch_folders(&snapshot.folders) {
            self.fall_back_to_polling(error);
        }
        snapshot
    }

    /// Makes inotify watch exactly these folders. It fails only if the system has no watches left.
    fn watch_folders(&mut self, folders: &BTreeSet<PathBuf>) -> notify::Result<()> {
        let Some(inotify) = &mut self.inotify else { return Ok(()) };
        for folder in self.watched_folders.difference(folders) {
            let _ = inotify.unwatch(folder);
        }
        self.watched_folders.clone_from(folders);

        // Ask which watches really exist. A folder that was removed and created again has lost its
        // watch, although its name has stayed in the list.
        let active: BTreeSet<PathBuf> =
            inotify.watched_paths().into_iter().flatten().map(|watched| watched.path).collect();
        for folder in folders.difference(&active) {
            if let Err(error) = inotify.watch(folder, RecursiveMode::NonRecursive)
                && matches!(error.kind, notify::ErrorKind::MaxFilesWatch)
            {
                return Err(error);
            }
        }
        Ok(())
    }

    fn fall_back_to_polling(&mut self, mut error: notify::Error) {
        self.inotify = None;
        // The error would print its paths, but it does not matter which folder hit the limit.
        error.paths.clear();
        self.report_notice(format!(
            "the system has no more inotify watches to give ({error}), so pmr polls for changes. Raise \
             fs.inotify.max_user_watches and max_user_instances with sysctl, or add large folders to ignore_watch"
        ));
    }

    /// Tells the user if changes may go unnoticed.
    fn warn_of_limits(&self, snapshot: &FileSnapshot) {
        if self.inotify.is_some() && snapshot.folders.iter().any(|folder| is_shared(folder)) {
            let notice = "a watched folder is on a shared file system, where changes made elsewhere \
                          may go unnoticed; if so, use --poll";
            self.report_notice(notice.to_owned());
        }
        if snapshot.files.len() + snapshot.folders.len() >= MAX_FILES {
            self.report_notice(format!(
                "only the first {MAX_FILES} files are watched; add large folders to ignore_watch"
            ));
        }
    }

    /// Reports a changed file, with a notice if the file seems to cause a restart loop.
    fn report_change(&mut self, path: &Path) {
        let name = path.strip_prefix(&self.rules.cwd).unwrap_or(path).display().to_string();
        self.recent_changes
            .retain(|(at, file)| *file == name && at.elapsed() < RESTART_LOOP_WINDOW);
        self.recent_changes.push_back((Instant::now(), name.clone()));
        if self.recent_changes.len() == RESTART_LOOP_COUNT {
            self.report_notice(format!(
                "{name} keeps changing; if the app writes it, add it to ignore_watch to end the loop"
            ));
        }
        (self.report)(Trigger::FileChanged(name));
    }

    fn report_notice(&self, notice: String) {
        (self.report)(Trigger::Notice(notice));
    }
}

/// Every event needs a scan, except a write to a file that is not watched, such as a log.
fn needs_scan(event: notify::Result<notify::Event>, watched_files: &BTreeSet<PathBuf>) -> bool {
    let Ok(event) = event else { return true };
    let is_write =
        matches!(event.kind, EventKind::Modify(ModifyKind::Data(_) | ModifyKind::Metadata(_)));
    !is_write || event.paths.iter().any(|path| watched_files.contains(path))
}
