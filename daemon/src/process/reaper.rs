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
use pmr_core::event::Ending;
use pmr_engine::WorkerId;

use super::family::{Family, Parent};
use super::tree::{Mark, Table, Tree};
use super::{Backlog, Filter, Message, Order, Report, StopPolicy, survivors};
use crate::journal::{Changes, Journal};
use crate::keeper_link::Link;
use crate::sys::fd_table::Descriptor;
use crate::sys::spawn::{self, Recipe, Step};
use crate::sys::spawn_fds::Dock;
use crate::sys::{self, procfs};

/// The last of a tree is normally a child of ours or of the keeper's, so SIGCHLD tells of its end.
/// This covers the rest.
const RECHECK: Duration = Duration::from_millis(250);

pub(super) struct Reaper {
    families: BTreeMap<WorkerId, Family>,
    helpers: BTreeMap<Pid, mpsc::SyncSender<Ending>>,
    reports: tokio::sync::mpsc::Sender<(WorkerId, Report)>,
    backlog: Arc<Backlog>,
    dock: Dock,
    orphans: Orphans,
    journal: Journal,
    link: &'static Link,
    /// One scan serves a burst of orders, such as stopping a thousand apps.
    table: Option<Table>,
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
        reports: tokio::sync::mpsc::Sender<(WorkerId, Report)>,
        backlog: Arc<Backlog>,
        dock: Dock,
        journal: Journal,
        link: &'static Link,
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

    fn report(&self, worker: WorkerId, report: Report) {
        let _ = self.reports.blocking_send((worker, report));
    }

    fn obey(&mut self, worker: WorkerId, order: Order) {
        let (family, table) = (self.families.get_mut(&worker), &mut self.table);
        match (order, family) {
            (Order::Launch { recipe, mark, policy }, _) => {
                self.launch(worker, *recipe, mark, policy);
                self.backlog.launches.fetch_sub(1, Ordering::SeqCst);
            }
            (Order::Stop, Some(family)) => {
                // Here the act comes first: a stop signal twice is better than none.
                family.stop(table);
                self.journal.put(worker.serial, family);
            }
            (Order::Kill, Some(family)) => {
                family.is_killed = true;
                family.signal(Signal::SIGKILL, family.policy.whole_tree, table);
            }
            (Order::Notify(signal), Some(family)) => drop(family.signal(signal, true, table)),
            (Order::Signal(signal), Some(family)) => drop(family.signal(signal, false, table)),
            (Order::Bury(ending), Some(_)) => {
                self.note_ending(worker, ending);
                self.reap();
            }
            (Order::Abandon, _) => {
                self.families.remove(&worker);
                self.journal.remove::<Family>(worker.serial);
            }
            (
                Order::Stop | Order::Kill | Order::Notify(_) | Order::Signal(_) | Order::Bury(_),
                None,
            ) => {}
        }
    }

    fn launch(&mut self, worker: WorkerId, recipe: Recipe, mark: Mark, policy: StopPolicy) {
        match self.dock.spawn(&recipe) {
            Ok((leader, filter)) => {
                let (family, mut changes) =
                    (Family::new(Tree::new(leader, mark), policy), Changes::default());
                if let Some(listener) = &filter {
                    changes.put(worker.serial, &Filter(Descriptor::of(listener)));
                }
                self.journal.commit(changes.put(worker.serial, &family));
                self.report(worker, Report::Launched { tree: family.tree.clone(), filter });
                self.families.insert(worker, family);
            }
            Err(failure) => {
                self.report(worker, Report::Exited(Ending::LaunchError(explain(failure, &recipe))));
                self.report(worker, Report::Gone);
            }
        }
    }

    /// Takes over from the daemon before, and reports all that is known of each worker once more.
    fn adopt(&mut self, families: BTreeMap<WorkerId, Family>, strays: Vec<Mark>) {
        survivors::stop_all(
            strays.into_iter().map(|mark| (Tree::marked(mark), StopPolicy::AT_ONCE)).collect(),
        );
        let mut vanished = Vec::new();
        for (worker, mut family) in families {
            self.report(worker, Report::Launched { tree: family.tree.clone(), filter: None });
            let parent = procfs::parent(family.tree.leader()).filter(|_| family.tree.has_leader());
            family.parent =
                if parent == Some(self.link.keeper) { Parent::Keeper } else { Parent::Init };
            if parent.is_none() {
                family.tree.trust_only_the_living();
            }
            match (family.ending.clone(), family.parent) {
                (Some(ending), _) => self.report(worker, Report::Exited(ending)),
                (None, Parent::Init) => match family.tree.pin_leader() {
                    Some(pidfd) => {
                        self.report(worker, Report::Estranged(family.tree.leader(), pidfd))
                    }
                    None => vanished.push(worker),
                },
                (None, Parent::Daemon | Parent::Keeper) => {}
            }
            self.families.insert(worker, family);
        }
        // The keeper tells of a process before it reaps it, so those it has not told of were not its own.
        self.take_endings();
        vanished.into_iter().for_each(|worker| self.note_ending(worker, Ending::Unknown));
        self.reap();
    }

    fn note_ending(&mut self, worker: WorkerId, ending: Ending) {
        if let Some(family) =
            self.families.get_mut(&worker).filter(|family| family.ending.is_none())
        {
            family.ending = Some(ending.clone());
            self.journal.put(worker.serial, family);
            self.report(worker, Report::Exited(ending));
        }
    }

    fn led_by(&self, pid: Pid, is_our_child: bool) -> Option<WorkerId> {
        let is_it = |family: &Family| {
            family.ending.is_none()
                && family.tree.leader() == pid
                && (family.parent == Parent::Daemon) == is_our_child
        };
        self.families.iter().find(|(_, family)| is_it(family)).map(|(&worker, _)| worker)
    }

    fn take_endings(&mut self) {
        while let Some((pid, status)) = sys::ended_child(None) {
            if let Some(worker) = self.led_by(pid, true) {
                self.note_ending(worker, Ending::of_status(status));
            } else if let Some(on_end) = self.helpers.remove(&pid) {
                let _ = on_end.send(Ending::of_status(status));
            }
            sys::reap(pid);
        }
        self.link.take_exits(|pid, status| {
            if let Some(worker) = self.led_by(pid, false) {
                self.note_ending(worker, Ending::of_status(status));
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
        let over = |_: &WorkerId, family: &mut Family| {
            family.ending.is_some()
                && ((family.parent == Parent::Daemon && !*has_orphans) || !family.sweep(table))
        };
        let gone: Vec<WorkerId> = self.families.extract_if(.., over).map(|(id, _)| id).collect();
        gone.into_iter().for_each(|worker| self.report(worker, Report::Gone));
    }
}

fn explain((step, errno): spawn::Failure, recipe: &Recipe) -> String {
    let reason = errno.desc();
    match step {
        Step::Create => format!("cannot create a process: {reason}"),
        Step::Descriptors => format!("cannot pass descriptors: {reason}"),
        Step::Identity => format!("cannot change user and groups: {reason}"),
        Step::EnterFolder => format!("cannot enter {}: {reason}", recipe.cwd.to_string_lossy()),
        Step::Execute => {
            let path = recipe.argv.first().map(|path| path.to_string_lossy()).unwrap_or_default();
            format!("cannot execute {path}: {reason}")
        }
        Step::Filter => {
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
