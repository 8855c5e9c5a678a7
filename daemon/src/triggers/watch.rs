//! Notices when an app's files have changed and are quiet again.
//!
//! The kernel's events only say when to look. What has changed is told by comparing two snapshots, so
//! every way of saving a file, new folders, lost events and polling all take the same path.

use std::collections::{BTreeSet, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use notify::event::ModifyKind;
use notify::{Config, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _};
use pmr_core::spec::{Millis, WatchOptions};
use pmr_engine::Trigger;

use super::files::{MOST_FILES, OwnFiles, Rules, Snapshot};

const SHORTEST_QUIET: Millis = Millis(150);
/// A file that is written to all the time must not put off the restart for ever.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

/// Its thread ends soon after it is dropped.
pub(super) struct Watcher {
    rules: Rules,
    _alive: Arc<SyncSender<()>>,
}

impl Watcher {
    /// `settle` gets the digest of the files whenever all changes have been reported. The last such
    /// `digest` of the daemon before shows whether one has fallen in between.
    pub(super) fn start(
        rules: Rules,
        own_files: OwnFiles,
        digest: Option<u32>,
        report: impl Fn(Trigger) + Send + 'static,
        settle: impl Fn(u32) + Send + 'static,
    ) -> Self {
        let (bell, rung) = sync_channel(1);
        let bell = Arc::new(bell);
        let (own_rules, weak_bell) = (rules.clone(), Arc::downgrade(&bell));
        let work = move || {
            let known = Arc::<Mutex<BTreeSet<PathBuf>>>::default();
            let files = known.clone();
            let on_event = move |event| {
                if calls_for_a_look(event, &files.lock().unwrap_or_else(PoisonError::into_inner)) {
                    let _ = weak_bell.upgrade().map(|bell| bell.try_send(()));
                }
            };
            let config = Config::default().with_event_kinds(EventKindMask::CORE);
            let mut watch = Watch {
                rules: own_rules,
                own_files,
                report,
                rung,
                kernel: None,
                known,
                watched: BTreeSet::new(),
                causes: VecDeque::new(),
            };
            if watch.rules.options.poll.is_none() {
                watch.kernel = RecommendedWatcher::new(on_event, config)
                    .inspect_err(|error| watch.fall_back(error))
                    .ok();
            }
            watch.run(digest, settle);
        };
        if let Err(error) = std::thread::Builder::new().name("watch".into()).spawn(work) {
            tracing::error!("cannot watch {}: {error}", rules.cwd.display());
        }
        Self { rules, _alive: bell }
    }

    pub(super) fn rules(&self) -> &Rules {
        &self.rules
    }
}

/// Writes to a file that does not count, such as a log, are not worth a scan.
fn calls_for_a_look(event: notify::Result<notify::Event>, known: &BTreeSet<PathBuf>) -> bool {
    let Ok(event) = event else { return true };
    let is_a_write =
        matches!(event.kind, EventKind::Modify(ModifyKind::Data(_) | ModifyKind::Metadata(_)));
    !is_a_write || event.paths.iter().any(|path| known.contains(path))
}

struct Watch<R> {
    rules: Rules,
    own_files: OwnFiles,
    report: R,
    rung: Receiver<()>,
    /// `None` while polling.
    kernel: Option<RecommendedWatcher>,
    known: Arc<Mutex<BTreeSet<PathBuf>>>,
    watched: BTreeSet<PathBuf>,
    /// The files behind the latest restarts.
    causes: VecDeque<(Instant, String)>,
}

impl<R: Fn(Trigger)> Watch<R> {
    fn run(&mut self, inherited: Option<u32>, settle: impl Fn(u32)) -> Option<()> {
        let quiet = Duration::from(self.rules.delay.max(SHORTEST_QUIET));
        let mut settled = self.scan();
        self.warn_of_limits(&settled);
        let digest = settled.digest();
        if inherited.is_some_and(|inherited| inherited != digest) {
            // Which file it was is not known, so the newest gets the blame.
            settled.files.clear();
        } else {
            settle(digest);
        }
        let mut own_count = 0;
        // Once more at the start, for what changed before the watches were in place.
        let mut pause = Duration::ZERO;
        loop {
            self.wait(pause, true)?;
            let poll = self
                .rules
                .options
                .poll
                .unwrap_or(WatchOptions::DEFAULT_POLL_INTERVAL)
                .max(Millis(20));
            let (began, mut latest) = (Instant::now(), self.scan());
            // A look that finds nothing is followed by another: a new folder may still be filling.
            while self.kernel.is_some() || latest.difference(&settled).is_some() {
                self.wait(quiet, false)?;
                let previous = std::mem::replace(&mut latest, self.scan());
                let is_still =
                    latest.difference(&previous).is_none() && latest.folders == previous.folders;
                if is_still || began.elapsed() > LONGEST_WAIT.max(quiet * 3) {
                    break;
                }
            }
            let change = latest.difference(&settled).inspect(|path| self.announce(path));
            // The next daemon must also know which files did not count.
            let count = self.own_files.lock().unwrap_or_else(PoisonError::into_inner).len();
            if std::mem::replace(&mut own_count, count) != count || change.is_some() {
                settle(latest.digest());
            }
            settled = latest;
            pause = if self.kernel.is_some() { Duration::MAX } else { poll.into() };
        }
    }

    /// `None` once the watcher has been dropped.
    fn wait(&self, span: Duration, until_rung: bool) -> Option<()> {
        let began = Instant::now();
        loop {
            match self.rung.recv_timeout(span.saturating_sub(began.elapsed())) {
                Err(RecvTimeoutError::Disconnected) => return None,
                // A flood of events is no reason to spin.
                Ok(()) if !until_rung && began.elapsed() < span => {
                    std::thread::sleep(Duration::from_millis(10))
                }
                Ok(()) | Err(RecvTimeoutError::Timeout) => return Some(()),
            }
        }
    }

    /// Takes a snapshot, and has the kernel watch its folders and no others.
    fn scan(&mut self) -> Snapshot {
        let snapshot = self.rules.scan(&self.own_files);
        *self.known.lock().unwrap_or_else(PoisonError::into_inner) =
            snapshot.files.keys().cloned().collect();
        let Some(kernel) = &mut self.kernel else { return snapshot };
        self.watched.difference(&snapshot.folders).for_each(|gone| drop(kernel.unwatch(gone)));
        // A folder that was removed and made again has the same name and no watch.
        let in_place: BTreeSet<PathBuf> =
            kernel.watched_paths().into_iter().flatten().map(|watched| watched.path).collect();
        let failures = snapshot
            .folders
            .difference(&in_place)
            .filter_map(|new| kernel.watch(new, RecursiveMode::NonRecursive).err());
        let exhausted =
            { failures }.find(|error| matches!(error.kind, notify::ErrorKind::MaxFilesWatch));
        self.watched.clone_from(&snapshot.folders);
        if let Some(error) = exhausted {
            self.kernel = None;
            self.fall_back(&error);
        }
        snapshot
    }

    fn fall_back(&self, error: &notify::Error) {
        (self.report)(Trigger::Notice(format!(
            "the system has no more inotify watches to give ({}), so pmr polls for changes. Raise \
             fs.inotify.max_user_watches and max_user_instances with sysctl, or add large folders to ignore_watch",
            error.to_string().split(" about ").next().unwrap_or_default()
        )));
    }

    fn warn_of_limits(&self, snapshot: &Snapshot) {
        // NFS, SMB, CIFS, 9p, FUSE (with virtiofs) and VirtualBox's shared folders.
        const REMOTE: [u32; 6] =
            [0x6969, 0xfe53_4d42, 0xff53_4d42, 0x0102_1997, 0x6573_5546, 0x786f_4256];
        let is_remote = |folder: &PathBuf| {
            rustix::fs::statfs(folder).is_ok_and(|found| REMOTE.contains(&(found.f_type as u32)))
        };
        if self.kernel.is_some() && snapshot.folders.iter().any(is_remote) {
            let notice = "a watched folder is on a shared file system, where changes made elsewhere may go unnoticed; if so, use --poll";
            (self.report)(Trigger::Notice(notice.to_owned()));
        }
        if snapshot.files.len() + snapshot.folders.len() >= MOST_FILES {
            (self.report)(Trigger::Notice(format!(
                "only the first {MOST_FILES} files are watched; add large folders to ignore_watch"
            )));
        }
    }

    fn announce(&mut self, path: &Path) {
        const SUSPICIOUS: usize = 5;
        let shown = path.strip_prefix(&self.rules.cwd).unwrap_or(path).display().to_string();
        self.causes.retain(|(at, cause)| *cause == shown && at.elapsed() < Duration::from_secs(15));
        self.causes.push_back((Instant::now(), shown.clone()));
        if self.causes.len() == SUSPICIOUS {
            (self.report)(Trigger::Notice(format!(
                "{shown} keeps changing; if the app writes it, add it to ignore_watch to end the loop"
            )));
        }
        (self.report)(Trigger::FileChanged(shown));
    }
}
