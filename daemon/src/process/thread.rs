//! The thread that launches, signals and reaps the workers' processes.

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use nix::unistd::Pid;
use pmr_core::event::ExitKind;
use pmr_engine::WorkerId;

use super::helpers::RunningHelpers;
use super::launcher::{LaunchPurpose, LaunchResult, ProcessLauncher};
use super::mark::{Mark, MarkPrefix};
use super::snapshot::LazyProcSnapshot;
use super::tracked_tree::{LeaderParent, SignalScope, TrackedTree};
use super::tree::ProcessTree;
use super::{
    ProcessBacklog, ProcessCommand, ProcessEvent, ProcessThreadMessage, SeccompRecord, survivors,
};
use crate::journal::{Journal, Transaction};
use crate::keeper_link::KeeperLink;
use crate::sys;
use crate::sys::fd_table::FdRef;
use crate::sys::procfs;
use crate::sys::seccomp::SeccompListener;
use crate::sys::spawn::SpawnSpec;

/// How often a tree is checked after its leader has exited. The last process of a tree is normally a
/// child of the daemon or the keeper, so SIGCHLD announces its exit. Polling covers the other cases.
const LEFTOVER_POLL_INTERVAL: Duration = Duration::from_millis(250);

/// How often the programs below a shell or a launcher are checked during a stop. They are not the
/// daemon's children, so nothing announces their exit.
const DEFERRED_POLL_INTERVAL: Duration = Duration::from_millis(20);

pub(super) struct ProcessThread {
    trees: BTreeMap<WorkerId, TrackedTree>,
    helpers: RunningHelpers,
    events: tokio::sync::mpsc::Sender<(WorkerId, ProcessEvent)>,
    backlog: Arc<ProcessBacklog>,
    launcher: ProcessLauncher,
    orphans: OrphanList,
    journal: Journal,
    link: &'static KeeperLink,
    /// One scan serves a whole batch of commands, such as stopping a thousand apps.
    snapshot: LazyProcSnapshot,
}

/// The list of the main thread's children in `/proc`, if the kernel has one.
///
/// The kernel gives a subreaper's orphans to its main thread. The daemon's main thread starts no
/// process itself, so all of its children are orphans.
struct OrphanList(Option<File>);

impl OrphanList {
    fn open() -> Self {
        Self(File::open(format!("/proc/self/task/{}/children", std::process::id())).ok())
    }

    /// Returns false if the list cannot be read.
    fn is_known_empty(&self) -> bool {
        let Some(file) = &self.0 else { return false };
        matches!(file.read_at(&mut [0], 0), Ok(0))
    }
}

impl ProcessThread {
    pub(super) fn new(
        events: tokio::sync::mpsc::Sender<(WorkerId, ProcessEvent)>,
        backlog: Arc<ProcessBacklog>,
        mark_prefix: MarkPrefix,
        journal: Journal,
        link: &'static KeeperLink,
    ) -> Self {
        Self {
            trees: BTreeMap::new(),
            helpers: RunningHelpers::new(mark_prefix),
            events,
            backlog,
            launcher: ProcessLauncher::default(),
            orphans: OrphanList::open(),
            journal,
            link,
            snapshot: LazyProcSnapshot::default(),
        }
    }

    pub(super) fn run(mut self, inbox: &mpsc::Receiver<ProcessThreadMessage>) {
        let mut deferred_polled_at = Instant::now();
        let mut handled_at = Instant::now();
        loop {
            self.finish_launches();
            let has_leftovers = self.trees.values().any(|tracked| tracked.exit.is_some());
            let mut timeout = if has_leftovers { LEFTOVER_POLL_INTERVAL } else { Duration::MAX };
            if self.trees.values().any(TrackedTree::has_deferred) {
                timeout = DEFERRED_POLL_INTERVAL;
                if deferred_polled_at.elapsed() >= DEFERRED_POLL_INTERVAL {
                    self.signal_deferred();
                    deferred_polled_at = Instant::now();
                }
            }

            let first = match inbox.recv_timeout(timeout.min(self.launcher.poll_interval())) {
                Ok(message) => message,
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
                Err(_) if handled_at.elapsed() < LEFTOVER_POLL_INTERVAL => continue,
                Err(mpsc::RecvTimeoutError::Timeout) => ProcessThreadMessage::Reap,
            };

            // The batch is collected first, so that its snapshot is newer than all of its messages.
            let mut batch = vec![first];
            batch.extend(inbox.try_iter());
            for message in batch {
                self.handle_message(message);
            }
            self.snapshot.clear();
            handled_at = Instant::now();
        }
    }

    fn signal_deferred(&mut self) {
        for tracked in self.trees.values_mut() {
            tracked.signal_deferred();
        }
        self.record_signals();
    }

    /// Records the trees in which further processes have had the stop signal.
    fn record_signals(&mut self) {
        for (worker, tracked) in &mut self.trees {
            if std::mem::take(&mut tracked.has_changed) {
                self.journal.put(worker.serial, tracked);
            }
        }
    }

    fn handle_message(&mut self, message: ProcessThreadMessage) {
        match message {
            ProcessThreadMessage::Command(worker, command) => self.handle_command(worker, command),
            ProcessThreadMessage::SpawnHelper { mut spawn_spec, on_exit } => {
                let counter = self.helpers.assign_mark(&mut spawn_spec);
                self.launch(*spawn_spec, LaunchPurpose::Helper { counter, on_exit });
            }
            ProcessThreadMessage::KillUnwantedHelpers => {
                self.launcher.cancel(|purpose| {
                    matches!(purpose, LaunchPurpose::Helper { on_exit, .. } if on_exit.is_closed())
                });
                self.helpers.kill(|on_exit| on_exit.is_closed());
            }
            ProcessThreadMessage::Reap => self.reap(),
            ProcessThreadMessage::CollectKeepersZombies => self.collect_keepers_zombies(),
            ProcessThreadMessage::Adopt { trees, unrecorded } => self.adopt(trees, unrecorded),
            ProcessThreadMessage::Halt(reply) => {
                self.finish_launches();
                self.launcher.cancel(|_| true);
                self.helpers.kill(|_| true);
                drop(reply);
                // If this thread ended, its children would get their parent-death signals.
                loop {
                    std::thread::park();
                }
            }
        }
    }

    fn handle_command(&mut self, worker: WorkerId, command: ProcessCommand) {
        if matches!(command, ProcessCommand::Stop | ProcessCommand::Kill) {
            // A process that has not reached its program has nothing to finish.
            self.finish_launches();
            self.launcher.cancel(
                |purpose| matches!(purpose, LaunchPurpose::Worker { worker: id, .. } if *id == worker),
            );
        }

        match (command, self.trees.get_mut(&worker)) {
            (ProcessCommand::Launch { spawn_spec, app, mark, policy }, _) => {
                self.launch(*spawn_spec, LaunchPurpose::Worker { worker, app, mark, policy });
                self.backlog.launches.fetch_sub(1, Ordering::SeqCst);
            }
            (ProcessCommand::Stop, Some(tracked)) => {
                // This is an exception to "record first, then act". If the daemon dies in between,
                // the worker gets the stop signal twice, which is better than not at all.
                tracked.stop(&mut self.snapshot);
                tracked.has_changed = false;
                self.journal.put(worker.serial, tracked);
            }
            (ProcessCommand::Kill, Some(tracked)) => {
                tracked.is_killed = true;
                tracked.kill(&mut self.snapshot);
            }
            // A user who kills a stopping worker means the app, and not just its launcher.
            (ProcessCommand::Signal(Signal::SIGKILL), Some(tracked)) if tracked.is_stopping() => {
                self.handle_command(worker, ProcessCommand::Kill);
            }
            (ProcessCommand::SignalTree(signal), Some(tracked)) => {
                tracked.signal(signal, SignalScope::WholeTree, &mut self.snapshot);
            }
            (ProcessCommand::Signal(signal), Some(tracked)) => {
                tracked.signal(signal, SignalScope::Leader, &mut self.snapshot);
            }
            (ProcessCommand::MarkExited(exit), Some(_)) => {
                self.record_exit(worker, exit);
                self.reap();
            }
            (ProcessCommand::Abandon, _) => {
                self.trees.remove(&worker);
                self.journal.remove::<TrackedTree>(worker.serial);
            }
            // The worker's processes are gone already.
            (
                ProcessCommand::Stop
                | ProcessCommand::Kill
                | ProcessCommand::SignalTree(_)
                | ProcessCommand::Signal(_)
                | ProcessCommand::MarkExited(_),
                None,
            ) => {}
        }
    }

    fn report(&self, worker: WorkerId, event: ProcessEvent) {
        if let Err(unsent) = self.events.blocking_send((worker, event)) {
            // The daemon is handing over, and the next one needs the descriptor that an event holds.
            std::mem::forget(unsent);
        }
    }

    fn launch(&mut self, spawn_spec: SpawnSpec, purpose: LaunchPurpose) {
        if self.backlog.is_halting.load(Ordering::SeqCst) {
            // The next daemon repeats the launch. A long queue must not delay the hand-over.
            return;
        }
        if let Some((purpose, result)) = self.launcher.start(spawn_spec, purpose) {
            self.finish_launch(purpose, result);
        }
    }

    fn finish_launches(&mut self) {
        for (purpose, result) in self.launcher.take_finished() {
            self.finish_launch(purpose, result);
        }
    }

    fn finish_launch(&mut self, purpose: LaunchPurpose, result: LaunchResult) {
        match (purpose, result) {
            (LaunchPurpose::Worker { worker, mark, policy, .. }, Ok((leader, filter))) => {
                let tracked = TrackedTree::new(ProcessTree::new(leader, mark), policy);
                self.track_worker(worker, tracked, filter);
            }
            (LaunchPurpose::Worker { worker, .. }, Err(message)) => {
                self.report(worker, ProcessEvent::Exited(ExitKind::LaunchError(message)));
                self.report(worker, ProcessEvent::TreeExited);
            }
            (LaunchPurpose::Helper { counter, on_exit }, Ok((pid, _))) => {
                self.helpers.insert(pid, counter, on_exit);
            }
            (LaunchPurpose::Helper { on_exit, .. }, Err(message)) => {
                let _ = on_exit.send(ExitKind::LaunchError(message));
            }
        }
    }

    fn track_worker(
        &mut self,
        worker: WorkerId,
        tracked: TrackedTree,
        filter: Option<SeccompListener>,
    ) {
        let mut transaction = Transaction::default();
        if let Some(listener) = &filter {
            transaction.put(worker.serial, &SeccompRecord(FdRef::of(listener)));
        }
        transaction.put(worker.serial, &tracked);
        self.journal.commit(&transaction);

        self.report(worker, ProcessEvent::Launched { tree: tracked.tree.clone(), filter });
        self.trees.insert(worker, tracked);
    }

    /// Takes over the previous daemon's workers, and reports the launch and any exit of each again.
    fn adopt(&mut self, trees: BTreeMap<WorkerId, TrackedTree>, unrecorded: Vec<Mark>) {
        survivors::kill_marked(unrecorded);

        let mut vanished = Vec::new();
        for (worker, mut tracked) in trees {
            let tree = &mut tracked.tree;
            self.report(worker, ProcessEvent::Launched { tree: tree.clone(), filter: None });

            // The leader is checked after the parent is read, in case its pid has been reused.
            let parent = procfs::parent(tree.leader()).filter(|_| tree.has_leader());
            if parent.is_none() {
                tree.forget_stale_sessions();
            }
            let is_keepers_child = parent == Some(self.link.keeper_pid);
            tracked.parent =
                if is_keepers_child { LeaderParent::Keeper } else { LeaderParent::Init };

            if let Some(exit) = &tracked.exit {
                self.report(worker, ProcessEvent::Exited(exit.clone()));
            } else if !is_keepers_child {
                match tree.open_leader_pidfd() {
                    Some(pidfd) => {
                        self.report(worker, ProcessEvent::Reparented(tree.leader(), pidfd));
                    }
                    None => vanished.push(worker),
                }
            }
            self.trees.insert(worker, tracked);
        }

        // The keeper reports a child's exit before it reaps the child. If a leader has vanished and
        // the keeper has not reported it, another process reaped it and its status is lost.
        self.collect_exits();
        for worker in vanished {
            self.record_exit(worker, ExitKind::Unknown);
        }
        self.reap();
    }

    /// Collects the exits of leaders, and reports the trees that have no process left.
    fn reap(&mut self) {
        self.backlog.is_reap_queued.store(false, Ordering::SeqCst);
        self.collect_exits();
        self.snapshot.clear();

        let has_no_orphans = LazyCell::new(|| self.orphans.is_known_empty());
        let mut finished = Vec::new();
        for (&worker, tracked) in &mut self.trees {
            if tracked.exit.is_none() {
                continue;
            }
            // If the leader was the daemon's child, its leftovers become the daemon's orphans. There
            // are usually no orphans, and knowing that saves a scan of `/proc`.
            let left_nothing = tracked.parent == LeaderParent::Daemon && *has_no_orphans;
            if left_nothing || !tracked.stop_leftovers(&mut self.snapshot) {
                finished.push(worker);
            }
        }

        for worker in finished {
            self.trees.remove(&worker);
            self.report(worker, ProcessEvent::TreeExited);
        }
        self.record_signals();
    }

    /// Records the exits of the daemon's children, and the exits that the keeper has reported.
    fn collect_exits(&mut self) {
        // A child is reaped only after its exit is recorded, so the status survives a crash.
        while let Some((pid, status)) = sys::peek_exited_child(None) {
            // The child's launch may still be pending.
            self.finish_launches();
            let exit = ExitKind::of_status(status);
            if let Some(worker) = self.find_by_leader(pid, &[LeaderParent::Daemon]) {
                if exit == ExitKind::Code(0) {
                    self.report_daemonizing(worker);
                }
                self.record_exit(worker, exit);
            } else {
                self.helpers.handle_exit(pid, exit);
            }
            sys::reap(pid);
        }

        self.link.for_each_exit(|pid, status| {
            let parents = [LeaderParent::Keeper, LeaderParent::Init];
            if let Some(worker) = self.find_by_leader(pid, &parents) {
                self.record_exit(worker, ExitKind::of_status(status));
            }
        });
    }

    /// Records the exits that a stopped keeper cannot report.
    fn collect_keepers_zombies(&mut self) {
        let mut exits = Vec::new();
        for (&worker, tracked) in &mut self.trees {
            let leader = tracked.tree.leader();
            if tracked.parent == LeaderParent::Keeper
                && procfs::process_stat(leader).is_some_and(|stat| stat.has_exited)
            {
                // As under init, the tree's zombies may never be reaped.
                tracked.parent = LeaderParent::Init;
                // The status of 0 is true only if the daemon may inspect the process.
                let status = procfs::zombie_failure_status(leader)
                    .or_else(|| sys::lock_limit(leader).is_ok().then_some(0));
                exits.push((worker, status.map_or(ExitKind::Unknown, ExitKind::of_status)));
            }
        }
        for (worker, exit) in exits {
            self.record_exit(worker, exit);
        }
        self.reap();
    }

    /// Reports it if the leader, which has just exited, has left its program in the background.
    fn report_daemonizing(&mut self, worker: WorkerId) {
        if !self.orphans.is_known_empty()
            && let Some(tracked) = self.trees.get(&worker)
            && let Some(message) = tracked.explain_daemonizing(&mut self.snapshot)
        {
            self.report(worker, ProcessEvent::Daemonized(message));
        }
    }

    /// Finds the worker whose leader has this pid, one of these parents, and no recorded exit.
    fn find_by_leader(&self, pid: Pid, parents: &[LeaderParent]) -> Option<WorkerId> {
        let (&worker, _) = self.trees.iter().find(|(_, tracked)| {
            tracked.exit.is_none()
                && tracked.tree.leader() == pid
                && parents.contains(&tracked.parent)
        })?;
        Some(worker)
    }

    /// Records and then reports the exit of a worker's leader, unless it is already known.
    fn record_exit(&mut self, worker: WorkerId, exit: ExitKind) {
        let Some(tracked) = self.trees.get_mut(&worker) else { return };
        if tracked.exit.is_none() {
            tracked.exit = Some(exit.clone());
            self.journal.put(worker.serial, tracked);
            self.report(worker, ProcessEvent::Exited(exit));
        }
    }
}
