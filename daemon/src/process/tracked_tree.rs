//! Signals a worker's processes, and remembers how far stopping them has got.

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pmr_core::event::ExitKind;
use pmr_core::protocol::report::StopTarget;
use pmr_core::spec::{Settings, StopSignal};
use serde::{Deserialize, Serialize};

use super::daemonized;
use super::member::ProcessInfo;
use super::scanner::ProcScanner;
use super::snapshot::LazyProcSnapshot;
use super::stop_plan::{DeferredStop, LiveTree, StopPlan};
use super::stop_policy::{StopPolicy, journal_form};
use super::tree::ProcessTree;
use crate::journal::JournalRecord;
use crate::sys::procfs;

/// The most processes that [`stop_targets`] lists.
const MAX_REPORTED_TARGETS: usize = 16;

/// Which of a tree's processes get a signal.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum SignalScope {
    Leader,
    WholeTree,
}

/// The parent of a tree's leader, which is the process that learns its exit status.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum LeaderParent {
    Daemon,
    /// The daemon that launched the worker has exited.
    Keeper,
    /// The keeper has died too, so init or some other subreaper is the parent. That process may
    /// never reap the leader.
    #[default]
    Init,
}

/// A worker's process tree and its state. The journal has this record from the launch until the
/// engine has recorded that the worker is gone.
#[derive(Serialize, Deserialize)]
pub(crate) struct TrackedTree {
    pub(crate) tree: ProcessTree,
    #[serde(with = "journal_form")]
    pub(crate) policy: StopPolicy,
    /// How the leader exited, or `None` while it runs.
    #[serde(rename = "ending")]
    pub(super) exit: Option<ExitKind>,
    /// The processes that have had the stop signal. They do not get it again, because many programs
    /// take a second one to mean "exit now".
    #[serde(rename = "asked")]
    signalled_pids: Vec<i32>,
    /// The shells and launchers that wait for their programs to exit.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    deferred: Vec<DeferredStop>,
    /// The shells that have had their signal, and may yet start their program again. After a
    /// takeover, `kill_timeout` ends such a shell.
    #[serde(skip)]
    resumed_shells: Vec<DeferredStop>,
    /// Whether the processes that outlived the leader have had the stop signal.
    #[serde(rename = "is_swept")]
    has_signalled_leftovers: bool,
    /// Whether the engine has asked for SIGKILL. Members that are found later then get it too.
    #[serde(skip)]
    pub(super) is_killed: bool,
    /// Whether processes have been signalled or deferred since the record was last written.
    #[serde(skip)]
    pub(super) has_changed: bool,
    #[serde(skip)]
    pub(super) parent: LeaderParent,
}

impl JournalRecord for TrackedTree {
    const KIND: &str = "family";
}

impl TrackedTree {
    /// Tracks a tree that this daemon has just launched.
    pub(super) fn new(tree: ProcessTree, policy: StopPolicy) -> Self {
        Self {
            tree,
            policy,
            exit: None,
            signalled_pids: Vec::new(),
            deferred: Vec::new(),
            resumed_shells: Vec::new(),
            has_changed: false,
            has_signalled_leftovers: false,
            is_killed: false,
            parent: LeaderParent::Daemon,
        }
    }

    /// Tracks a tree that has been without a daemon for some time.
    pub(super) fn for_survivor(mut tree: ProcessTree, policy: StopPolicy) -> Self {
        tree.forget_stale_sessions();
        Self { parent: LeaderParent::Init, ..Self::new(tree, policy) }
    }

    /// Returns whether a stop still has a process to wait for. This is for a survivor, whose exit
    /// nobody reports. Once the leader has exited, it also stops the leftovers.
    pub(super) fn poll_running(&mut self, snapshot: &mut LazyProcSnapshot) -> bool {
        let is_leader_running = self.tree.has_leader() && procfs::is_running(self.tree.leader());
        if !is_leader_running && self.exit.is_none() {
            self.exit = Some(ExitKind::Unknown);
        }
        self.signal_deferred();
        self.exit.is_none() || self.stop_leftovers(snapshot)
    }

    /// Sends the stop signal, unless the leader has exited or the signal has been sent already.
    pub(super) fn stop(&mut self, snapshot: &mut LazyProcSnapshot) {
        if self.exit.is_some() || self.is_stopping() {
            return;
        }

        let leader = self.tree.leader();
        let live = if self.policy.whole_tree {
            let snapshot = snapshot.get();
            self.tree.add_escaped_descendants(snapshot);
            LiveTree::read(self.tree.member_pids(snapshot))
        } else {
            LiveTree::read([leader])
        };
        self.carry_out(live.plan_from_leader(leader, &self.policy));

        // Without a free descriptor `/proc` cannot be read, but the leader can still be signalled.
        if live.get(leader).is_none() {
            self.signal_leader(self.policy.usual_signal());
            self.signalled_pids.push(leader.as_raw());
        }
    }

    pub(super) fn is_stopping(&self) -> bool {
        !self.signalled_pids.is_empty() || self.has_deferred()
    }

    /// Whether [`Self::signal_deferred`] still has work to do.
    pub(super) fn has_deferred(&self) -> bool {
        !self.deferred.is_empty() || !self.resumed_shells.is_empty()
    }

    fn carry_out(&mut self, plan: StopPlan) {
        for deferred in plan.deferred {
            if deferred.is_paused {
                deferred.process.signal(Signal::SIGSTOP);
            }
            self.deferred.push(deferred);
            self.has_changed = true;
        }
        for member in plan.main {
            self.send_stop_signal(member);
            // The previous daemon may have paused this shell, and died before recording that.
            if member.is_shell() {
                member.id().signal(Signal::SIGCONT);
            }
        }
    }

    /// Sends one process its stop signal, unless it has had it.
    fn send_stop_signal(&mut self, member: &ProcessInfo) {
        if self.signalled_pids.contains(&member.pid.as_raw()) {
            return;
        }
        self.signalled_pids.push(member.pid.as_raw());
        self.has_changed = true;

        let signal = stop_signal_of(member, &self.tree, &self.policy);
        if self.exit.is_none() && member.pid == self.tree.leader() {
            self.signal_leader(signal);
        } else {
            member.id().signal(signal);
        }
    }

    /// Signals the shells and launchers whose programs have exited.
    pub(super) fn signal_deferred(&mut self) {
        let due: Vec<DeferredStop> = self.deferred.extract_if(.., DeferredStop::poll_due).collect();
        for deferred in due {
            let process = deferred.process;
            self.has_changed = true;
            let member = ProcessInfo::read(Pid::from_raw(process.pid));
            if let Some(member) = member.filter(|member| member.id() == process) {
                self.send_stop_signal(&member);
            }
            if deferred.is_paused {
                process.signal(Signal::SIGCONT);
                self.resumed_shells.push(deferred);
            }
        }

        // bash disregards a SIGINT that its program has handled, so a restart loop goes on.
        self.resumed_shells.retain(|shell| {
            let has_restarted = shell.has_restarted_program();
            if has_restarted {
                shell.process.signal(Signal::SIGTERM);
            }
            !has_restarted && shell.process.is_alive()
        });
    }

    /// Sends SIGKILL to the processes that the stop policy covers.
    pub(super) fn kill(&mut self, snapshot: &mut LazyProcSnapshot) {
        let scope =
            if self.policy.whole_tree { SignalScope::WholeTree } else { SignalScope::Leader };
        self.signal(Signal::SIGKILL, scope, snapshot);
    }

    /// Signals the descendants and then the leader.
    pub(super) fn signal(
        &mut self,
        signal: Signal,
        scope: SignalScope,
        snapshot: &mut LazyProcSnapshot,
    ) {
        let leader = if self.exit.is_none() { Some(self.tree.leader()) } else { None };
        if scope == SignalScope::WholeTree {
            let snapshot = snapshot.get();
            self.tree.add_escaped_descendants(snapshot);
            for member in self.tree.members(snapshot) {
                if Some(member.pid) != leader {
                    member.signal(signal);
                }
            }
        }
        if leader.is_some() {
            self.signal_leader(signal);
        }
    }

    fn signal_leader(&self, signal: Signal) {
        if self.parent == LeaderParent::Daemon {
            // The daemon has not reaped the leader, so its pid cannot have been reused.
            let _ = kill(self.tree.leader(), signal);
        } else {
            self.tree.signal_leader(signal);
        }
    }

    /// Stops the leftovers, which are the processes that have outlived the leader. Returns whether
    /// there is any to wait for.
    pub(super) fn stop_leftovers(&mut self, snapshot: &mut LazyProcSnapshot) -> bool {
        if !self.policy.whole_tree {
            return false;
        }
        let snapshot = snapshot.get();
        self.tree.forget_empty_sessions(snapshot);

        let members = self.tree.members(snapshot);
        // A zombie counts until it is reaped, except under init, which may never reap it. This is
        // checked before any signal, so that a survivor that exits at once is still counted.
        let is_reaped = self.parent != LeaderParent::Init;
        let has_leftovers =
            members.iter().any(|member| is_reaped || procfs::is_running(member.pid));

        if self.is_killed {
            for member in &members {
                member.signal(Signal::SIGKILL);
            }
        } else {
            self.signal_leftovers(&LiveTree::read(members.iter().map(|member| member.pid)));
        }
        has_leftovers
    }

    /// Signals the leftovers that have lost their parent. Each may be a master or a launcher, so its
    /// children get their turn when it has exited.
    fn signal_leftovers(&mut self, live: &LiveTree) {
        let is_first_call = !std::mem::replace(&mut self.has_signalled_leftovers, true);
        if self.policy.signals_all {
            if is_first_call {
                self.carry_out(StopPlan { main: live.members().collect(), deferred: Vec::new() });
            }
            return;
        }

        // A tree that keeps forking must not make the list grow.
        self.signalled_pids.retain(|&pid| kill(Pid::from_raw(pid), None) != Err(Errno::ESRCH));
        let is_new = |member: &&ProcessInfo| {
            !self.signalled_pids.contains(&member.pid.as_raw())
                && !self.deferred.iter().any(|deferred| deferred.process == member.id())
        };
        let orphans = live.roots().filter(is_new).collect();
        self.carry_out(live.plan(orphans, &self.policy));
    }

    /// Returns a message if the leader, which has just exited with code 0, has daemonised.
    pub(super) fn explain_daemonizing(&self, snapshot: &mut LazyProcSnapshot) -> Option<String> {
        if self.is_stopping() {
            return None;
        }
        snapshot.clear();
        let leftovers = LiveTree::read(self.tree.member_pids(snapshot.get()));
        daemonized::explain(&leftovers, self.tree.leader())
    }
}

fn stop_signal_of(member: &ProcessInfo, tree: &ProcessTree, policy: &StopPolicy) -> Signal {
    if member.pid == tree.leader() {
        policy.signal_for(member)
    } else {
        policy.signal_for_descendant(member)
    }
}

/// Returns the processes that a stop would signal first, if it began now. This blocks.
pub(crate) fn stop_targets(
    scanner: &ProcScanner,
    tree: &ProcessTree,
    settings: &Settings,
) -> Vec<StopTarget> {
    let policy = StopPolicy::from_settings(settings);
    let pids = scanner.with_snapshot(ProcScanner::RECENT, |snapshot| {
        let mut tree = tree.clone();
        tree.add_escaped_descendants(snapshot);
        tree.member_pids(snapshot)
    });
    let live = LiveTree::read(pids);
    let mut main = live.plan_from_leader(tree.leader(), &policy).main;
    main.sort_by_key(|member| member.pid);

    let target = |member: &ProcessInfo| StopTarget {
        pid: member.pid.as_raw() as u32,
        program: member.program_name().to_owned(),
        signal: StopSignal(stop_signal_of(member, tree, &policy)),
    };
    main.into_iter().take(MAX_REPORTED_TARGETS).map(target).collect()
}
