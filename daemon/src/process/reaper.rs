//! The thread that owns the workers' processes.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pmr_core::event::Ending;
use rustix::process::{WaitOptions, wait};

use super::tree::{Mark, Table, Tree};
use super::{Message, Order, Report, StopPolicy};
use crate::engine::WorkerId;
use crate::procfs;
use crate::sys::spawn::{self, Recipe, Step};

/// The last of a tree is normally our own child, so SIGCHLD tells of its end. This covers the rest.
const RECHECK: Duration = Duration::from_millis(250);

pub(super) struct Reaper {
    families: BTreeMap<WorkerId, Family>,
    helpers: BTreeMap<Pid, mpsc::SyncSender<Ending>>,
    reports: tokio::sync::mpsc::Sender<(WorkerId, Report)>,
    reap_due: Arc<AtomicBool>,
    /// One scan serves a burst of orders, such as stopping a thousand apps.
    table: Option<Table>,
}

struct Family {
    tree: Tree,
    policy: StopPolicy,
    state: State,
    /// Those that have had the stop signal. Many programs take a second one as "exit now".
    asked: Vec<Pid>,
    killed: bool,
}

#[derive(PartialEq)]
enum State {
    Alive,
    JustExited,
    /// The main process is gone, and the others have been told to follow.
    Lingering,
}

impl Reaper {
    pub(super) fn new(
        reports: tokio::sync::mpsc::Sender<(WorkerId, Report)>,
        reap_due: Arc<AtomicBool>,
    ) -> Self {
        Self { families: BTreeMap::new(), helpers: BTreeMap::new(), reports, reap_due, table: None }
    }

    pub(super) fn run(mut self, inbox: &mpsc::Receiver<Message>) {
        loop {
            let lingering = self.families.values().any(|family| family.state != State::Alive);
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
                        let started = spawn::spawn(&recipe).map(|(pid, _)| pid);
                        self.helpers.extend(started.ok().map(|pid| (pid, on_end)));
                        let _ = on_start.send(started.map_err(|failure| explain(failure, &recipe)));
                    }
                    Message::ChildChanged => self.reap(),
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
                self.launch(worker, *recipe, mark, policy)
            }
            (Order::Stop, Some(family)) if family.state == State::Alive => {
                family.asked = family.signal(family.policy.signal, family.policy.whole_tree, table);
            }
            (Order::Kill, Some(family)) => {
                family.killed = true;
                family.signal(Signal::SIGKILL, family.policy.whole_tree, table);
            }
            (Order::Notify(signal), Some(family)) => drop(family.signal(signal, true, table)),
            (Order::Signal(signal), Some(family)) => drop(family.signal(signal, false, table)),
            (Order::Abandon, _) => drop(self.families.remove(&worker)),
            (Order::Stop | Order::Kill | Order::Notify(_) | Order::Signal(_), _) => {}
        }
    }

    fn launch(&mut self, worker: WorkerId, recipe: Recipe, mark: Mark, policy: StopPolicy) {
        match spawn::spawn(&recipe) {
            Ok((leader, filter)) => {
                let tree = Tree::new(leader, mark);
                self.report(worker, Report::Launched { tree: tree.clone(), filter });
                let (state, asked) = (State::Alive, Vec::new());
                self.families.insert(worker, Family { tree, policy, state, asked, killed: false });
            }
            Err(failure) => {
                self.report(worker, Report::Exited(Ending::LaunchError(explain(failure, &recipe))));
                self.report(worker, Report::Gone);
            }
        }
    }

    fn reap(&mut self) {
        self.reap_due.store(false, Ordering::SeqCst);
        while let Ok(Some((pid, status))) = wait(WaitOptions::NOHANG) {
            let pid = Pid::from_raw(pid.as_raw_pid());
            let ending = match status.terminating_signal() {
                Some(signal) => Ending::by_signal(signal),
                None => Ending::Code(status.exit_status().unwrap_or_default() as u8),
            };
            let leads = |family: &Family| family.state == State::Alive && family.tree.leader == pid;
            if let Some((&worker, family)) = self.families.iter_mut().find(|(_, f)| leads(f)) {
                family.state = State::JustExited;
                self.report(worker, Report::Exited(ending));
            } else if let Some(on_end) = self.helpers.remove(&pid) {
                let _ = on_end.send(ending);
            }
        }

        self.table = None;
        let table = &mut self.table;
        let over = |_: &WorkerId, family: &mut Family| {
            family.state != State::Alive && !(family.policy.whole_tree && family.sweep(table))
        };
        let gone: Vec<WorkerId> = self.families.extract_if(.., over).map(|(id, _)| id).collect();
        gone.into_iter().for_each(|worker| self.report(worker, Report::Gone));
    }
}

impl Family {
    /// Returns the processes that it has reached.
    fn signal(&mut self, signal: Signal, whole_tree: bool, table: &mut Option<Table>) -> Vec<Pid> {
        let leader = Some(self.tree.leader).filter(|_| self.state == State::Alive);
        let mut others = Vec::new();
        if whole_tree {
            let table = table.get_or_insert_with(Table::scan);
            table.trace_ancestry(&mut self.tree);
            others.extend(table.members(&self.tree).filter(|member| Some(member.pid) != leader));
        }
        let all: Vec<Pid> = others.iter().map(|other| other.pid).chain(leader).collect();
        // npm passes these on, so its child would get them twice. It exits when that child does.
        let is_passed_on = all.len() > 1 && matches!(signal, Signal::SIGINT | Signal::SIGTERM);
        let mut spared: Vec<Pid> =
            all.iter().copied().filter(|&pid| is_passed_on && is_npm(pid)).collect();
        if spared.len() == all.len() {
            spared.clear();
        }
        others
            .iter()
            .filter(|other| !spared.contains(&other.pid))
            .for_each(|other| other.signal(signal));
        if let Some(leader) = leader.filter(|leader| !spared.contains(leader)) {
            // We have not reaped it, so the pid is still its own.
            let _ = kill(leader, signal);
        }
        all
    }

    /// Deals with what the main process left behind. Returns whether anything is left.
    fn sweep(&mut self, table: &mut Option<Table>) -> bool {
        let table = table.get_or_insert_with(Table::scan);
        table.forget_empty_sessions(&mut self.tree);
        let first_sweep = std::mem::replace(&mut self.state, State::Lingering) == State::JustExited;
        let mut any_left = false;
        for member in table.members(&self.tree) {
            any_left = true;
            if self.killed {
                member.signal(Signal::SIGKILL);
            } else if first_sweep && member.ignores(self.policy.signal) {
                // A shell starts background jobs with SIGINT ignored. They would sit out the whole
                // `kill_timeout`, and hold up the replacement.
                member.signal(Signal::SIGTERM);
            } else if first_sweep && !self.asked.contains(&member.pid) {
                member.signal(self.policy.signal);
            }
        }
        any_left
    }
}

/// By the title that npm gives itself, such as "npm start".
fn is_npm(pid: Pid) -> bool {
    procfs::field(pid, "comm", "npm ").is_some()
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
