//! Measures the CPU and memory of process trees. These functions block.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use pmr_core::protocol::report::ResourceUsage;
use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System};

use super::{Mark, ProcScanner, ProcessTree};
use crate::sys::procfs;

/// CPU use is a difference of two samples. One older than this says little about now.
const STALE: Duration = Duration::from_secs(5);
/// The shortest span that gives a steady figure.
const WINDOW: Duration = Duration::from_millis(100);

/// The kernel may take pages from a tree that does not run.
const LONGEST_TRUST: Duration = Duration::from_secs(300);

/// One tree, and the sample last taken of it.
#[derive(Clone)]
pub(crate) struct UsageSampler {
    tree: ProcessTree,
    launched: Option<Instant>,
    last: Arc<Mutex<Sample>>,
}

struct Sample {
    at: Instant,
    cpu_time: Duration,
    percent: f64,
    /// The latest, which may be newer than the rest.
    reading: Reading,
}

/// What `/proc` says of a tree. One that has not run since is as it was, and need not be looked up.
#[derive(Default)]
struct Reading {
    members: Vec<Pid>,
    own_time: Option<Duration>,
    /// Children that have ended count too, or a script that runs short programs would seem idle.
    childrens_time: Duration,
    memory: u64,
    /// `None` if the tree ran while it was looked up, and so may have a member that was missed.
    settled_at: Option<Instant>,
}

impl Reading {
    fn cpu_time(&self) -> Duration {
        self.own_time.unwrap_or_default() + self.childrens_time
    }
}

impl UsageSampler {
    pub(crate) fn new(tree: ProcessTree) -> Self {
        let reading = Reading { members: vec![tree.leader()], ..Reading::default() };
        let birth = Sample { at: Instant::now(), cpu_time: Duration::ZERO, percent: 0.0, reading };
        Self { tree, launched: Some(birth.at), last: Arc::new(Mutex::new(birth)) }
    }

    /// For a tree that has run for some time already. Its first sample is stale, and so taken twice.
    pub(crate) fn for_recovered(tree: ProcessTree) -> Self {
        let gauge = Self { launched: None, ..Self::new(tree) };
        gauge.last().at = Instant::now().checked_sub(2 * STALE).unwrap_or_else(Instant::now);
        gauge
    }

    pub(crate) fn tree(&self) -> &ProcessTree {
        &self.tree
    }

    fn last(&self) -> MutexGuard<'_, Sample> {
        self.last.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns whether the figure is too old to use. An old one will do if the tree has hardly run.
    fn sample(&self) -> bool {
        let mut last = self.last();
        let span = last.at.elapsed();
        if span < WINDOW {
            return false;
        }
        let cpu_time = last.reading.cpu_time();
        let used = cpu_time.saturating_sub(last.cpu_time);
        let percent = (used.div_duration_f64(span) * 1000.0).round() / 10.0;
        (last.at, last.cpu_time, last.percent) = (Instant::now(), cpu_time, percent);
        span > STALE && used > STALE / 100
    }
}

/// Brings each gauge's reading up to date, with one scan for all that need one.
fn read<'a>(census: &ProcScanner, gauges: impl IntoIterator<Item = &'a UsageSampler>) {
    let has_changed = |gauge: &'a UsageSampler| {
        let reading = &gauge.last().reading;
        let now = own_time(&reading.members);
        let holds = now == reading.own_time
            && reading.settled_at.is_some_and(|at| at.elapsed() < LONGEST_TRUST);
        (!holds).then_some((gauge, now))
    };
    let changed: Vec<_> = gauges.into_iter().filter_map(has_changed).collect();
    let began = Instant::now();
    for (gauge, before) in changed {
        let members = census.members(&gauge.tree, began.elapsed());
        let childrens_time =
            members.iter().filter_map(|&pid| procfs::cpu_time_of_children(pid)).sum();
        let memory = resident_memory(&members);
        let own_time = Some(members.iter().filter_map(|&pid| own_time(&[pid])).sum());
        let reading = &mut gauge.last().reading;
        let settled_at = (members == reading.members && own_time == before).then_some(began);
        *reading = Reading { members, own_time, childrens_time, memory, settled_at };
    }
}

/// `None` if one of them has gone.
fn own_time(members: &[Pid]) -> Option<Duration> {
    members.iter().map(|&pid| clock_getcpuclockid(pid).ok()?.now().ok().map(Duration::from)).sum()
}

pub(crate) fn measure(census: &ProcScanner, gauges: &[UsageSampler]) -> Vec<ResourceUsage> {
    read(census, gauges);
    let stale: Vec<&UsageSampler> = gauges.iter().filter(|gauge| gauge.sample()).collect();
    if !stale.is_empty() {
        std::thread::sleep(WINDOW);
        read(census, stale.iter().copied());
        stale.into_iter().for_each(|gauge| _ = gauge.sample());
    }
    let usage = |gauge: &UsageSampler| {
        let last = gauge.last();
        ResourceUsage {
            cpu: last.percent,
            memory: last.reading.memory,
            cpu_seconds: last.cpu_time.as_secs_f64(),
            connections: None,
        }
    };
    gauges.iter().map(usage).collect()
}

/// For a reader that comes at its own pace: what each tree had used when it last came.
#[derive(Default)]
pub(crate) struct CpuMeter(BTreeMap<Mark, (Instant, Duration)>);

impl CpuMeter {
    /// Each tree's percent of a CPU since the last reading, or since its launch, and its memory.
    /// `None` the first time for one that an earlier daemon launched.
    pub(crate) fn read(
        &mut self,
        census: &ProcScanner,
        gauges: &[UsageSampler],
    ) -> Vec<Option<(f32, u64)>> {
        read(census, gauges);
        let before = std::mem::take(&mut self.0);
        let since_then = |gauge: &UsageSampler| {
            let (mark, reading) = (gauge.tree.mark, &gauge.last().reading);
            let used = reading.cpu_time();
            self.0.insert(mark, (Instant::now(), used));
            let (then, used_then) =
                before.get(&mark).copied().or(gauge.launched.map(|at| (at, Duration::ZERO)))?;
            Some((
                100.0 * used.saturating_sub(used_then).div_duration_f32(then.elapsed()),
                reading.memory,
            ))
        };
        gauges.iter().map(since_then).collect()
    }
}

/// Each worker with a limit asks at its own moment, so this makes do with an old scan. A reading cannot.
pub(crate) fn memory_used(census: &ProcScanner, gauge: &UsageSampler, max_age: Duration) -> u64 {
    resident_memory(&census.members(&gauge.tree, max_age))
}

/// How many more workers like these fit in the memory that is free, or in `1/sharers` of it.
pub(crate) fn max_extra_workers(
    census: &ProcScanner,
    gauges: &[UsageSampler],
    sharers: u32,
) -> Option<u32> {
    read(census, gauges);
    let each = gauges.iter().map(|gauge| gauge.last().reading.memory).max()?;
    let mut system = System::new().ok()?;
    system.refresh_memory();
    let own = sysinfo::Pid::from_u32(std::process::id());
    let nothing = ProcessRefreshKind::nothing().without_tasks();
    system.refresh_processes_specifics(ProcessesToUpdate::Some(&[own]), false, nothing);
    // A cgroup's own figure for free memory counts the page cache as used.
    let in_cgroup = system.process(own).and_then(sysinfo::Process::cgroup_limits);
    let in_cgroup =
        in_cgroup.map_or(u64::MAX, |group| group.total_memory.saturating_sub(group.rss));
    let free = system.available_memory().min(in_cgroup);
    u32::try_from(free.checked_div(each * u64::from(sharers))?).ok()
}

fn resident_memory(members: &[Pid]) -> u64 {
    members.iter().filter_map(|&pid| procfs::memory(pid)).sum()
}
