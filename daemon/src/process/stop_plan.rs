//! Finds the app among a worker's processes, and decides in which order they get the stop signal.
//!
//! Nothing tells whether a launcher such as npm passes a signal on. So the signal goes straight to
//! the app below the launchers, and they get theirs only once it has exited. Whatever they pass on
//! then reaches nobody.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use super::member::{ProcessId, ProcessInfo};
use super::stop_policy::StopPolicy;
use crate::sys::procfs;

/// How long a launcher gets to exit by itself after its program has.
const LAUNCHER_EXIT_TIMEOUT: Duration = Duration::from_millis(500);

const STDIN: u32 = 0;
const STDOUT: u32 = 1;
const STDERR: u32 = 2;

/// A process that gets the stop signal only after some others have exited.
#[derive(Serialize, Deserialize)]
pub(super) struct DeferredStop {
    pub(super) process: ProcessId,
    after: Vec<ProcessId>,
    /// Whether the process is a shell, which is held with SIGSTOP meanwhile. Otherwise it would go
    /// on to its next command, or exit without running its trap.
    pub(super) is_paused: bool,
    /// The arguments of a shell's programs that handle the stop signal.
    #[serde(skip)]
    programs: Vec<Vec<String>>,
    /// When the process was first seen to have nothing left to wait for.
    #[serde(skip)]
    ready_since: Option<Instant>,
}

impl DeferredStop {
    fn new(member: &ProcessInfo, after: &[&ProcessInfo], is_paused: bool) -> Self {
        let after = after.iter().map(|other| other.id()).collect();
        Self { process: member.id(), after, is_paused, programs: Vec::new(), ready_since: None }
    }

    /// Whether a shell runs one of its programs again.
    pub(super) fn has_restarted_program(&self) -> bool {
        let children = procfs::children(Pid::from_raw(self.process.pid));
        !self.programs.is_empty()
            && children.into_iter().filter_map(ProcessInfo::read).any(|child| {
                !child.stat.is_forked && self.programs.iter().any(|args| args == child.args())
            })
    }

    /// Whether the process's turn has come, or it has exited.
    pub(super) fn poll_due(&mut self) -> bool {
        if self.after.iter().any(|other| other.is_alive()) {
            return false;
        }
        if self.is_paused || !self.process.is_alive() {
            return true;
        }

        let ready_since = self.ready_since.get_or_insert_with(|| {
            // `su` and `sudo` suspend themselves when their child is paused.
            self.process.signal(Signal::SIGCONT);
            Instant::now()
        });
        ready_since.elapsed() >= LAUNCHER_EXIT_TIMEOUT
    }
}

/// The order in which some processes and their descendants are signalled. A descendant that is in
/// neither list is left to its parent.
#[derive(Default)]
pub(super) struct StopPlan<'a> {
    /// The processes that get the signal at once.
    pub(super) main: Vec<&'a ProcessInfo>,
    /// Parents come before their children.
    pub(super) deferred: Vec<DeferredStop>,
}

/// The live processes of a tree.
pub(super) struct LiveTree {
    members: BTreeMap<Pid, ProcessInfo>,
    children: BTreeMap<Pid, Vec<Pid>>,
}

impl LiveTree {
    pub(super) fn read(pids: impl IntoIterator<Item = Pid>) -> Self {
        let members: BTreeMap<Pid, ProcessInfo> =
            pids.into_iter().filter_map(|pid| Some((pid, ProcessInfo::read(pid)?))).collect();
        let mut children = BTreeMap::<Pid, Vec<Pid>>::new();
        for member in members.values() {
            children.entry(member.stat.parent).or_default().push(member.pid);
        }
        Self { members, children }
    }

    pub(super) fn get(&self, pid: Pid) -> Option<&ProcessInfo> {
        self.members.get(&pid)
    }

    pub(super) fn members(&self) -> impl Iterator<Item = &ProcessInfo> {
        self.members.values()
    }

    /// Returns the processes whose parent is not in the tree.
    pub(super) fn roots(&self) -> impl Iterator<Item = &ProcessInfo> {
        self.members().filter(|member| !self.members.contains_key(&member.stat.parent))
    }

    fn children_of(&self, parent: &ProcessInfo) -> Vec<&ProcessInfo> {
        let pids = self.children.get(&parent.pid).into_iter().flatten();
        pids.filter_map(|&pid| self.get(pid)).collect()
    }

    /// Plans the stop of a worker whose leader is running.
    pub(super) fn plan_from_leader(&self, leader: Pid, policy: &StopPolicy) -> StopPlan<'_> {
        let leader = Vec::from_iter(self.get(leader));
        if !policy.whole_tree {
            StopPlan { main: leader, deferred: Vec::new() }
        } else if policy.signals_all {
            StopPlan { main: self.members().collect(), deferred: Vec::new() }
        } else {
            self.plan(leader, policy)
        }
    }

    /// Descends from each of `roots` through shells and launchers, to the programs that they run.
    pub(super) fn plan<'a>(
        &'a self,
        roots: Vec<&'a ProcessInfo>,
        policy: &StopPolicy,
    ) -> StopPlan<'a> {
        let signal = policy.usual_signal();
        let mut plan = StopPlan::default();
        let mut unvisited = roots;

        // The count guards against a cycle of parents, which reused pids could produce.
        for _ in 0..self.members.len() {
            let Some(member) = unvisited.pop() else { break };
            let children = self.children_of(member);
            if children.is_empty() {
                plan.main.push(member);
            } else if member.is_shell() {
                unvisited.extend(plan.add_shell(member, children, signal));
            } else if self.is_launcher(member, &children, signal) {
                plan.deferred.push(DeferredStop::new(member, &children, false));
                unvisited.extend(children);
            } else {
                plan.main.push(member);
            }
        }
        plan
    }

    /// Whether `parent` is only there to run its children, as opposed to an app or a master that
    /// has workers or helpers.
    fn is_launcher(&self, parent: &ProcessInfo, children: &[&ProcessInfo], signal: Signal) -> bool {
        // A master's workers are copies of it. A launcher's child has executed another program.
        if parent.known_server().is_some() || children.iter().any(|child| child.stat.is_forked) {
            return false;
        }
        let [child] = children else { return false };
        // A tool such as nodemon keeps a channel to its child, and still leaves the output to it.
        let is_run_by_tool = || {
            child.open_file(STDOUT) == parent.open_file(STDOUT)
                && (sets_search_path(parent, child) || names_script(parent, child))
        };
        if !runs_in_foreground(child, parent) && !is_run_by_tool() {
            return false;
        }

        // Such a child would never exit, and its parent would then get no signal at all.
        if child.ignores(signal) && child.ignores(Signal::SIGTERM) {
            return false;
        }
        // A server on a Unix socket is the app. A tool such as tsx has one only for its child.
        if !is_run_by_tool()
            && parent.variable("LISTEN_FDS").is_none()
            && !parent.unix_listeners().is_subset(&child.unix_listeners())
        {
            return false;
        }

        let own_sockets = &parent.tcp_sockets() - &child.tcp_sockets();
        if !own_sockets.is_empty() {
            // A package manager may still be connected to its registry, or have inherited the
            // sockets of the `listen` setting.
            let has_inherited_listeners = || parent.variable("LISTEN_FDS").is_some();
            return sets_search_path(parent, child)
                && (has_inherited_listeners() || !parent.listens_on_any(&own_sockets));
        }

        // An app that handles the signal may want to finish the plain command that it is running.
        let is_plain_command = !child.catches(signal)
            && !child.is_shell()
            && child.known_server().is_none()
            && self.children_of(child).is_empty();
        !(is_plain_command && parent.catches(signal)) || sets_search_path(parent, child)
    }
}

impl<'a> StopPlan<'a> {
    /// Adds a shell that has children, and returns the children that are to be stopped first.
    fn add_shell(
        &mut self,
        shell: &'a ProcessInfo,
        mut children: Vec<&'a ProcessInfo>,
        signal: Signal,
    ) -> Vec<&'a ProcessInfo> {
        // After `exec > >(tee log)`, the shell needs that child for as long as it runs.
        children.retain(|child| !pipes_into(shell, child));

        let mut awaited = children.clone();
        awaited.retain(|child| !(child.ignores(signal) && child.ignores(Signal::SIGTERM)));
        if awaited.is_empty() {
            self.main.push(shell);
        } else {
            let handlers = awaited.iter().filter(|child| child.catches(signal));
            let programs = handlers.map(|child| child.args().to_vec()).collect();
            self.deferred
                .push(DeferredStop { programs, ..DeferredStop::new(shell, &awaited, true) });
        }

        // In `app | tee log`, the reader must outlast the app, and ends with its input.
        let writers: BTreeMap<String, &ProcessInfo> =
            children.iter().filter_map(|&child| Some((output_pipe(child)?, child))).collect();
        children.retain(|child| {
            let writer = child.open_file(STDIN).and_then(|input| writers.get(&input));
            if let Some(writer) = writer {
                self.deferred.push(DeferredStop::new(child, &[writer], false));
            }
            writer.is_none()
        });
        children
    }
}

fn output_pipe(member: &ProcessInfo) -> Option<String> {
    member.open_file(STDOUT).filter(|file| file.starts_with("pipe:"))
}

/// Whether the standard output or error of `writer` is a pipe that `reader` has as its input.
fn pipes_into(writer: &ProcessInfo, reader: &ProcessInfo) -> bool {
    let input = reader.open_file(STDIN).filter(|file| file.starts_with("pipe:"));
    input.is_some() && [STDOUT, STDERR].iter().any(|&fd| writer.open_file(fd) == input)
}

/// Whether `child` has taken over a standard stream of `parent`, and has no channel to it.
fn runs_in_foreground(child: &ProcessInfo, parent: &ProcessInfo) -> bool {
    let mut shares_a_stream = false;
    for fd in [STDIN, STDOUT, STDERR] {
        // The descriptors of another user's process cannot be read, and prove nothing.
        let (Some(file), Some(parents_file)) = (child.open_file(fd), parent.open_file(fd)) else {
            shares_a_stream = true;
            continue;
        };
        let is_redirected_stream =
            || [STDOUT, STDERR].iter().any(|&fd| parent.open_file(fd).as_ref() == Some(&file));
        if file == parents_file {
            shares_a_stream = true;
        } else if !is_redirected_stream()
            && (file.starts_with("socket:") || (file.starts_with("pipe:") && parent.holds(&file)))
        {
            return false;
        }
    }

    // Node's `fork` and `cluster` make a channel. One that both processes hold comes from pmr.
    let channel =
        child.variable("NODE_CHANNEL_FD").and_then(|fd| child.open_file(fd.parse().ok()?));
    shares_a_stream && channel.is_none_or(|channel| parent.holds(&channel))
}

/// Whether `parent` has given `child` another `PATH`, as the tools that run a project's commands do.
fn sets_search_path(parent: &ProcessInfo, child: &ProcessInfo) -> bool {
    parent.variable("PATH").is_some_and(|path| child.variable("PATH") != Some(path))
}

/// Whether `parent` was told to run the script that `child` runs, as in `node nodemon app.js`.
fn names_script(parent: &ProcessInfo, child: &ProcessInfo) -> bool {
    match (parent.args(), child.args()) {
        ([_, own_script, args @ ..], [_, script, ..]) => {
            script != own_script && !script.starts_with('-') && args.contains(script)
        }
        _ => false,
    }
}
