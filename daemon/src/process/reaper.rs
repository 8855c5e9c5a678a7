//! The thread that owns the workers' processes.

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use pmr_core::event::ExitKind;
use pmr_engine::WorkerId;

use super::family::{Parent, TrackedTree};
use super::tree::{Mark, ProcSnapshot, ProcessTree};
use super::{Backlog, Message, ProcessCommand, ProcessEvent, SeccompRecord, StopPolicy, survivors};
use crate::journal::{Journal, Transaction};
use crate::keeper_link::KeeperLink;
use crate::sys::fd_table::FdRef;
use crate::sys::spawn::{
    SpawnSpec, SpawnStep, {self},
};
use crate::sys::spawn_fds::LowFdSlots;
use crate::sys::{
    procfs, {self},
};

/// The last of a tree is normally a child of ours or of the keeper's, so SIGCHLD tells of its end.
/// This covers the rest.
const RECHECK: Duration = Duration::from_millis(250);

pub(super) struct Reaper {
    families: BTreeMap<WorkerId, TrackedTree>,
    helpers: BTreeMap<Pid, mpsc::SyncSender<ExitKind>>,
    reports: tokio::sync::mpsc::Sender<(WorkerId, ProcessEvent)>,
    backlog: Arc<Backlog>,
    dock: LowFdSlots,
    orphans: Orphans,
    journal: Journal,
    link: &'static KeeperLink,
    /// One scan serves a burst of orders, such as stopping a thousand apps.
    table: Option<ProcSnapshot>,
}

/// The kernel gives a subreaper's orphans to its first thread, and ours starts no process itself.
struct Orphans(Option<File>);

impl Orphans {
    fn open() -> Self {
        Self(File::open(format!("/proc/self/task/{}/children", std::process::id())).ok())
    }

    fn may_exist(&self) -> bool {
        self.0.as_ref().is_none_or(|list| list.read_at(&mut [0], 0).ok() != Some(0))
    }
}

impl Reaper {
    pub(super) fn new(
        reports: tokio::sync::mpsc::Sender<(WorkerId, ProcessEvent)>,
        backlog: Arc<Backlog>,
        dock: LowFdSlots,
        journal: Journal,
        link: &'static KeeperLink,
    ) -> Self {
        let (families, helpers, table) = Default::default();
        Self {
            families,
            helpers,
            reports,
            backlog,
            dock,
            orphans: Orphans::open(),
            journal,
            link,
            table,
        }
    }

    pub(super) fn run(mut self, inbox: &mpsc::Receiver<Message>) {
        loop {
            let lingering = self.families.values().any(|family| family.ending.is_some());
            let first = match inbox.recv_timeout(if lingering { RECHECK } else { Duration::MAX }) {
                Ok(message) => message,
                Err(mpsc::RecvTimeoutError::Timeout) => Message::ChildChanged,
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            };
            let burst: Vec<Message> = [first].into_iter().chain(inbox.try_iter()).collect();
            for message in burst {
                match message {
                    Message::Order(worker, order) => self.obey(worker, order),
                    Message::Run(recipe, on_start, on_end) => {
                        let started = self.dock.spawn(&recipe).map(|(pid, _)| pid);
                        self.helpers.extend(started.ok().map(|pid| (pid, on_end)));
                        let _ = on_start
                            .send(started.map(drop).map_err(|failure| explain(failure, &recipe)));
                    }
                    Message::ChildChanged => self.reap(),
                    Message::Adopt(families, strays) => self.adopt(families, strays),
                    Message::Halt(reply) => {
                        drop(reply);
                        // Its children would get their parent-death signals if the thread ended.
                        loop {
                            std::thread::park();
                        }
                    }
                }
            }
            self.table = None;
        }
    }

    fn report(&self, worker: WorkerId, report: ProcessEvent) {
        let _ = self.reports.blocking_send((worker, report));
    }

    fn obey(&mut self, worker: WorkerId, order: ProcessCommand) {
        let (family, table) = (self.families.get_mut(&worker), &mut self.table);
        match (order, family) {
            (ProcessCommand::Launch { spawn_spec: recipe, mark, policy }, _) => {
                self.launch(worker, *recipe, mark, policy);
                self.backlog.launches.fetch_sub(1, Ordering::SeqCst);
            }
            (ProcessCommand::Stop, Some(family)) => {
                // Here the act comes first: a stop signal twice is better than none.
                family.stop(table);
                self.journal.put(worker.serial, family);
            }
            (ProcessCommand::Kill, Some(family)) => {
                family.is_killed = true;
                family.signal(Signal::SIGKILL, family.policy.whole_tree, table);
            }
            (ProcessCommand::SignalTree(signal), Some(family)) => {
                drop(family.signal(signal, true, table))
            }
            (ProcessCommand::Signal(signal), Some(family)) => {
                drop(family.signal(signal, false, table))
            }
            (ProcessCommand::MarkExited(ending), Some(_)) => {
                self.note_ending(worker, ending);
                self.reap();
            }
            (ProcessCommand::Abandon, _) => {
                self.families.remove(&worker);
                self.journal.remove::<TrackedTree>(worker.serial);
            }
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

    fn launch(&mut self, worker: WorkerId, recipe: SpawnSpec, mark: Mark, policy: StopPolicy) {
        match self.dock.spawn(&recipe) {
            Ok((leader, filter)) => {
                let (family, mut changes) = (
                    TrackedTree::new(ProcessTree::new(leader, mark), policy),
                    Transaction::default(),
                );
                if let Some(listener) = &filter {
                    changes.put(worker.serial, &SeccompRecord(FdRef::of(listener)));
                }
                self.journal.commit(changes.put(worker.serial, &family));
                self.report(worker, ProcessEvent::Launched { tree: family.tree.clone(), filter });
                self.families.insert(worker, family);
            }
            Err(failure) => {
                self.report(
                    worker,
                    ProcessEvent::Exited(ExitKind::LaunchError(explain(failure, &recipe))),
                );
                self.report(worker, ProcessEvent::TreeExited);
            }
        }
    }

    /// Takes over from the daemon before, and reports all that is known of each worker once more.
    fn adopt(&mut self, families: BTreeMap<WorkerId, TrackedTree>, strays: Vec<Mark>) {
        survivors::stop_all(
            strays
                .into_iter()
                .map(|mark| (ProcessTree::from_mark(mark), StopPolicy::AT_ONCE))
                .collect(),
        );
        let mut vanished = Vec::new();
        for (worker, mut family) in families {
            self.report(worker, ProcessEvent::Launched { tree: family.tree.clone(), filter: None });
            let parent = procfs::parent(family.tree.leader()).filter(|_| family.tree.has_leader());
            family.parent =
                if parent == Some(self.link.keeper_pid) { Parent::Keeper } else { Parent::Init };
            if parent.is_none() {
                family.tree.trust_only_the_living();
            }
            match (family.ending.clone(), family.parent) {
                (Some(ending), _) => self.report(worker, ProcessEvent::Exited(ending)),
                (None, Parent::Init) => match family.tree.pin_leader() {
                    Some(pidfd) => {
                        self.report(worker, ProcessEvent::Reparented(family.tree.leader(), pidfd))
                    }
                    None => vanished.push(worker),
                },
                (None, Parent::Daemon | Parent::Keeper) => {}
            }
            self.families.insert(worker, family);
        }
        // The keeper tells of a process before it reaps it, so those it has not told of were not its own.
        self.take_endings();
        vanished.into_iter().for_each(|worker| self.note_ending(worker, ExitKind::Unknown));
        self.reap();
    }

    fn note_ending(&mut self, worker: WorkerId, ending: ExitKind) {
        if let Some(family) =
            self.families.get_mut(&worker).filter(|family| family.ending.is_none())
        {
            family.ending = Some(ending.clone());
            self.journal.put(worker.serial, family);
            self.report(worker, ProcessEvent::Exited(ending));
        }
    }

    fn led_by(&self, pid: Pid, is_our_child: bool) -> Option<WorkerId> {
        let is_it = |family: &TrackedTree| {
            family.ending.is_none()
                && family.tree.leader() == pid
                && (family.parent == Parent::Daemon) == is_our_child
        };
        self.families.iter().find(|(_, family)| is_it(family)).map(|(&worker, _)| worker)
    }

    fn take_endings(&mut self) {
        while let Some((pid, status)) = sys::peek_exited_child(None) {
            if let Some(worker) = self.led_by(pid, true) {
                self.note_ending(worker, ExitKind::of_status(status));
            } else if let Some(on_end) = self.helpers.remove(&pid) {
                let _ = on_end.send(ExitKind::of_status(status));
            }
            sys::reap(pid);
        }
        self.link.for_each_exit(|pid, status| {
            if let Some(worker) = self.led_by(pid, false) {
                self.note_ending(worker, ExitKind::of_status(status));
            }
        });
    }

    fn reap(&mut self) {
        self.backlog.reap_due.store(false, Ordering::SeqCst);
        self.take_endings();
        self.table = None;
        let table = &mut self.table;
        // All that our own child leaves behind comes to us. Mostly that is nothing, and needs no scan.
        let has_orphans = LazyCell::new(|| self.orphans.may_exist());
        let over = |_: &WorkerId, family: &mut TrackedTree| {
            family.ending.is_some()
                && ((family.parent == Parent::Daemon && !*has_orphans) || !family.sweep(table))
        };
        let gone: Vec<WorkerId> = self.families.extract_if(.., over).map(|(id, _)| id).collect();
        gone.into_iter().for_each(|worker| self.report(worker, ProcessEvent::TreeExited));
    }
}

fn explain((step, errno): spawn::SpawnFailure, recipe: &SpawnSpec) -> String {
    let reason = errno.desc();
    match step {
        SpawnStep::Create => format!("cannot create a process: {reason}"),
        SpawnStep::Descriptors => format!("cannot pass descriptors: {reason}"),
        SpawnStep::Identity => format!("cannot change user and groups: {reason}"),
        SpawnStep::EnterFolder => {
            format!("cannot enter {}: {reason}", recipe.cwd.to_string_lossy())
        }
        SpawnStep::Execute => {
            let path = recipe.argv.first().map(|path| path.to_string_lossy()).unwrap_or_default();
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
