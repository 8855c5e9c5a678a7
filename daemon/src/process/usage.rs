//! Measures the CPU and memory of process trees. These functions block.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use pmr_core::report::Usage;
use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System};

use super::{Census, Mark, Tree};
use crate::procfs;

/// CPU use is a difference of two samples. One older than this says little about now.
const STALE: Duration = Duration::from_secs(5);
/// The shortest span that gives a steady figure.
const WINDOW: Duration = Duration::from_millis(100);

/// One tree, and the sample last taken of it.
#[derive(Clone)]
pub(crate) struct Gauge {
    tree: Tree,
    launched: Option<Instant>,
    last: Arc<Mutex<Sample>>,
}

struct Sample {
    at: Instant,
    cpu_time: Duration,
    percent: f64,
}

impl Gauge {
    pub(crate) fn new(tree: Tree) -> Self {
        let birth = Sample { at: Instant::now(), cpu_time: Duration::ZERO, percent: 0.0 };
        Self { tree, launched: Some(birth.at), last: Arc::new(Mutex::new(birth)) }
    }

    /// For a tree that has run for some time already. Its first sample is stale, and so taken twice.
    pub(crate) fn of_old(tree: Tree) -> Self {
        let gauge = Self { launched: None, ..Self::new(tree) };
        gauge.last().at = Instant::now().checked_sub(2 * STALE).unwrap_or_else(Instant::now);
        gauge
    }

    pub(crate) fn tree(&self) -> &Tree {
        &self.tree
    }

    fn last(&self) -> MutexGuard<'_, Sample> {
        self.last.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns whether the figure is too old to use. An old one will do if the tree has hardly run.
    fn sample(&self, members: &[Pid]) -> bool {
        let mut last = self.last();
        let span = last.at.elapsed();
        if span < WINDOW {
            return false;
        }
        let cpu_time = cpu_time(members);
        let used = cpu_time.saturating_sub(last.cpu_time);
        let percent = (used.div_duration_f64(span) * 1000.0).round() / 10.0;
        *last = Sample { at: Instant::now(), cpu_time, percent };
        span > STALE && used > STALE / 100
    }
}

pub(crate) fn measure(census: &Census, gauges: &[Gauge]) -> Vec<Usage> {
    let members = members(census, gauges);
    let trees = || gauges.iter().zip(&members);
    let stale: Vec<_> = trees().filter(|(gauge, members)| gauge.sample(members)).collect();
    if !stale.is_empty() {
        std::thread::sleep(WINDOW);
        stale.into_iter().for_each(|(gauge, members)| _ = gauge.sample(members));
    }
    let usage = |(gauge, memory): (&Gauge, u64)| {
        let last = gauge.last();
        Usage {
            cpu: last.percent,
            memory,
            cpu_seconds: last.cpu_time.as_secs_f64(),
            connections: None,
        }
    };
    gauges.iter().zip(resident_memory(&members)).map(usage).collect()
}

/// For a reader that comes at its own pace: what each tree had used when it last came.
#[derive(Default)]
pub(crate) struct Meter(BTreeMap<Mark, (Instant, Duration)>);

impl Meter {
    /// Each tree's percent of a CPU since the last reading, or since its launch, and its memory.
    /// `None` the first time for one that an earlier daemon launched.
    pub(crate) fn read(&mut self, census: &Census, gauges: &[Gauge]) -> Vec<Option<(f32, u64)>> {
        let (members, before) = (members(census, gauges), std::mem::take(&mut self.0));
        let read = |((gauge, members), memory): ((&Gauge, &Vec<Pid>), u64)| {
            let (mark, used) = (gauge.tree.mark, cpu_time(members));
            self.0.insert(mark, (Instant::now(), used));
            let (then, used_then) =
                before.get(&mark).copied().or(gauge.launched.map(|at| (at, Duration::ZERO)))?;
            Some((100.0 * used.saturating_sub(used_then).div_duration_f32(then.elapsed()), memory))
        };
        gauges.iter().zip(&members).zip(resident_memory(&members)).map(read).collect()
    }
}

/// Children that have ended count too, or a script that runs short programs would seem idle.
fn cpu_time(members: &[Pid]) -> Duration {
    let own =
        |pid: Pid| clock_getcpuclockid(pid).and_then(|clock| clock.now()).ok().map(Duration::from);
    members.iter().filter_map(|&pid| Some(own(pid)? + procfs::cpu_time_of_children(pid)?)).sum()
}

pub(crate) fn memory(census: &Census, gauge: &Gauge, max_age: Duration) -> u64 {
    resident_memory(&[census.members(&gauge.tree, max_age)]).into_iter().sum()
}

/// How many more workers like these fit in the memory that is free, or in `1/sharers` of it.
pub(crate) fn room_for_more(census: &Census, gauges: &[Gauge], sharers: u32) -> Option<u32> {
    gauges.first()?;
    let each = resident_memory(&members(census, gauges)).into_iter().max()?;
    let mut system = System::new().ok()?;
    system.refresh_memory();
    let own = sysinfo::Pid::from_u32(std::process::id());
    refresh(&mut system, &[own]);
    // A cgroup's own figure for free memory counts the page cache as used.
    let in_cgroup = system.process(own).and_then(sysinfo::Process::cgroup_limits);
    let in_cgroup =
        in_cgroup.map_or(u64::MAX, |group| group.total_memory.saturating_sub(group.rss));
    let free = system.available_memory().min(in_cgroup);
    u32::try_from(free.checked_div(each * u64::from(sharers))?).ok()
}

fn members(census: &Census, gauges: &[Gauge]) -> Vec<Vec<Pid>> {
    let began = Instant::now();
    // One scan for all, and no older than the question.
    gauges.iter().map(|gauge| census.members(&gauge.tree, began.elapsed())).collect()
}

fn resident_memory(trees: &[Vec<Pid>]) -> Vec<u64> {
    let Ok(mut system) = System::new() else { return vec![0; trees.len()] };
    let id = |pid: &Pid| sysinfo::Pid::from_u32(pid.as_raw() as u32);
    refresh(&mut system, &trees.iter().flatten().map(id).collect::<Vec<_>>());
    let memory = |pid: &Pid| system.process(id(pid)).map_or(0, sysinfo::Process::memory);
    trees.iter().map(|members| members.iter().map(memory).sum()).collect()
}

fn refresh(system: &mut System, pids: &[sysinfo::Pid]) {
    let memory_only = ProcessRefreshKind::nothing().without_tasks().with_memory();
    system.refresh_processes_specifics(ProcessesToUpdate::Some(pids), false, memory_only);
}
