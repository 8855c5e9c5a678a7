//! The thread that launches, signals and reaps the workers' processes.

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use pmr_core::event::ExitKind;
use pmr_engine::WorkerId;

use super::mark::Mark;
use super::snapshot::LazyProcSnapshot;
use super::stop_policy::StopPolicy;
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
use crate::sys::spawn::{SpawnFailure, SpawnSpec, SpawnStep};
use crate::sys::spawn_fds::LowFdSlots;

/// How often a tree is checked after its leader has exited. The last process of a tree is normally a
/// child of the daemon or the keeper, so SIGCHLD announces its exit. Polling covers the other cases.
const LEFTOVER_POLL_INTERVAL: Duration = Duration::from_millis(250);

/// How often the programs below a shell or a launcher are checked during a stop. They are not the
/// daemon's children, so nothing announces their exit.
const DEFERRED_POLL_INTERVAL: Duration = Duration::from_millis(20);

pub(super) struct ProcessThread {
    trees: BTreeMap<WorkerId, TrackedTree>,
    /// Where to send the exit status of each running process that is not a worker.
    helpers: BTreeMap<Pid, mpsc::SyncSender<ExitKind>>,
    events: tokio::sync::mpsc::Sender<(WorkerId, ProcessEvent)>,
    backlog: Arc<ProcessBacklog>,
    fd_slots: LowFdSlots,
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
        fd_slots: LowFdSlots,
        journal: Journal,
        link: &'static KeeperLink,
    ) -> Self {
        Self {
            trees: BTreeMap::new(),
            helpers: BTreeMap::new(),
            events,
            backlog,
            fd_slots,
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
            let has_leftovers = self.trees.values().any(|tracked| tracked.exit.is_some());
            let mut timeout = if has_leftovers { LEFTOVER_POLL_INTERVAL } else { Duration::MAX };
            if self.trees.values().any(TrackedTree::has_deferred) {
                timeout = DEFERRED_POLL_INTERVAL;
                if deferred_polled_at.elapsed() >= DEFERRED_POLL_INTERVAL {
                    self.signal_deferred();
                    deferred_polled_at = Instant::now();
                }
            }

            let first = match inbox.recv_timeout(timeout) {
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
            ProcessThreadMessage::SpawnHelper { spawn_spec, on_start, on_exit } => {
                let _ = on_start.send(self.spawn_helper(&spawn_spec, on_exit));
            }
            ProcessThreadMessage::Reap => self.reap(),
            ProcessThreadMessage::Adopt { trees, unrecorded } => self.adopt(trees, unrecorded),
            ProcessThreadMessage::Halt(reply) => {
                drop(reply);
                // If this thread ended, its children would get their parent-death signals.
                loop {
                    std::thread::park();
                }
            }
        }
    }

    fn handle_command(&mut self, worker: WorkerId, command: ProcessCommand) {
        match (command, self.trees.get_mut(&worker)) {
            (ProcessCommand::Launch { spawn_spec, mark, policy }, _) => {
                self.launch(worker, *spawn_spec, mark, policy);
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
        let _ = self.events.blocking_send((worker, event));
    }

    fn launch(&mut self, worker: WorkerId, spawn_spec: SpawnSpec, mark: Mark, policy: StopPolicy) {
        let (leader, filter) = match self.fd_slots.spawn(&spawn_spec) {
            Ok(spawned) => spawned,
            Err(failure) => {
                let message = describe_spawn_failure(failure, &spawn_spec);
                self.report(worker, ProcessEvent::Exited(ExitKind::LaunchError(message)));
                self.report(worker, ProcessEvent::TreeExited);
                return;
            }
        };

        let tracked = TrackedTree::new(ProcessTree::new(leader, mark), policy);
        let mut transaction = Transaction::default();
        if let Some(listener) = &filter {
            transaction.put(worker.serial, &SeccompRecord(FdRef::of(listener)));
        }
        transaction.put(worker.serial, &tracked);
        self.journal.commit(&transaction);

        self.report(worker, ProcessEvent::Launched { tree: tracked.tree.clone(), filter });
        self.trees.insert(worker, tracked);
    }

    fn spawn_helper(
        &mut self,
        spawn_spec: &SpawnSpec,
        on_exit: mpsc::SyncSender<ExitKind>,
    ) -> Result<(), String> {
        let (pid, _) = self
            .fd_slots
            .spawn(spawn_spec)
            .map_err(|failure| describe_spawn_failure(failure, spawn_spec))?;
        self.helpers.insert(pid, on_exit);
        Ok(())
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
            let exit = ExitKind::of_status(status);
            if let Some(worker) = self.find_by_leader(pid, &[LeaderParent::Daemon]) {
                if exit == ExitKind::Code(0) {
                    self.report_daemonizing(worker);
                }
                self.record_exit(worker, exit);
            } else if let Some(on_exit) = self.helpers.remove(&pid) {
                let _ = on_exit.send(exit);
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

fn describe_spawn_failure((step, errno): SpawnFailure, spawn_spec: &SpawnSpec) -> String {
    let reason = errno.desc();
    match step {
        SpawnStep::Create => format!("cannot create a process: {reason}"),
        SpawnStep::Descriptors => format!("cannot pass descriptors: {reason}"),
        SpawnStep::Identity => format!("cannot change user and groups: {reason}"),
        SpawnStep::EnterFolder => {
            format!("cannot enter {}: {reason}", spawn_spec.cwd.to_string_lossy())
        }
        SpawnStep::Execute => {
            let program = spawn_spec.argv.first();
            let path = program.map(|path| path.to_string_lossy()).unwrap_or_default();
            format!("cannot execute {path}: {reason}")
        }
        SpawnStep::Filter => {
            let why = match errno {
                Errno::EBUSY => "something else already intercepts this daemon's system calls",
                _ => "it needs seccomp notification, from Linux 5.9",
            };
            format!(
                "sharing a port with an unchanged program does not work here ({reason}: {why}). \
                 Node scripts still can, and so can socket activation with --listen; or use -x \
                 for fork mode"
            )
        }
    }
}
