//! Measures the CPU and memory use of process trees. These functions block.
//!
//! A [`TreeReading`] holds a tree's totals from `/proc`. A CPU percentage is the difference between
//! two readings, divided by the time between them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use pmr_core::protocol::report::ResourceUsage;
use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System};

use super::{Mark, ProcScanner, ProcessTree};
use crate::sys::procfs;

/// The shortest time between two samples that gives a steady percentage.
const MIN_SAMPLE_SPAN: Duration = Duration::from_millis(100);
/// An average over a longer time than this says little about the current CPU use.
const MAX_SAMPLE_SPAN: Duration = Duration::from_secs(5);
/// A tree that has used no more CPU time than this since the last sample is as good as idle. Its
/// average is then accurate however long the span is.
const MAX_IDLE_CPU_TIME: Duration = Duration::from_millis(50);
/// Even an idle tree is read again after this time, because the kernel may reclaim its pages.
const MAX_READING_AGE: Duration = Duration::from_secs(300);

/// One tree and its latest measurements. Clones share the measurements.
#[derive(Clone)]
pub(crate) struct UsageSampler {
    tree: ProcessTree,
    /// `None` if a previous daemon launched the tree.
    launched_at: Option<Instant>,
    state: Arc<Mutex<SamplerState>>,
}

struct SamplerState {
    /// When `cpu_percent` was last computed, and the tree's CPU time at that moment.
    last_sample: CpuSample,
    cpu_percent: f64,
    /// The latest reading, which may be newer than `last_sample`.
    reading: TreeReading,
}

/// The total CPU time that a tree had used at some moment.
#[derive(Clone, Copy)]
struct CpuSample {
    at: Instant,
    cpu_time: Duration,
}

/// What `/proc` says about a tree. A tree that has not run since the reading cannot have forked or
/// allocated, so the reading can be reused without a scan.
#[derive(Default)]
struct TreeReading {
    members: Vec<Pid>,
    /// The CPU time of the members themselves. `None` before the first reading.
    own_cpu_time: Option<Duration>,
    /// The CPU time of children that have exited. Without it, a script that runs short programs
    /// would appear idle.
    children_cpu_time: Duration,
    memory_bytes: u64,
    /// When the reading was taken. `None` if the tree ran during the scan, which may then have
    /// missed a new member.
    verified_at: Option<Instant>,
}

impl TreeReading {
    fn cpu_time(&self) -> Duration {
        self.own_cpu_time.unwrap_or_default() + self.children_cpu_time
    }

    /// Whether the reading still holds, given the CPU time that its members have now.
    fn is_current(&self, own_cpu_time: Option<Duration>) -> bool {
        own_cpu_time == self.own_cpu_time
            && self.verified_at.is_some_and(|at| at.elapsed() < MAX_READING_AGE)
    }
}

/// Whether a CPU percentage describes the present.
#[derive(PartialEq)]
enum SampleQuality {
    Current,
    /// The percentage is a busy tree's average over a long time, so a second sample is needed.
    Stale,
}

impl UsageSampler {
    /// Creates the sampler for a tree that has just been launched.
    pub(crate) fn new(tree: ProcessTree) -> Self {
        let now = Instant::now();
        let state = SamplerState {
            last_sample: CpuSample { at: now, cpu_time: Duration::ZERO },
            cpu_percent: 0.0,
            reading: TreeReading { members: vec![tree.leader()], ..TreeReading::default() },
        };
        Self { tree, launched_at: Some(now), state: Arc::new(Mutex::new(state)) }
    }

    /// Creates the sampler for a tree that a previous daemon launched.
    pub(crate) fn for_recovered(tree: ProcessTree) -> Self {
        let sampler = Self { launched_at: None, ..Self::new(tree) };
        // The first sample covers all the CPU time that the tree has ever used. Backdating its
        // start makes it stale, so that a second one is taken.
        let long_ago = Instant::now().checked_sub(2 * MAX_SAMPLE_SPAN).unwrap_or_else(Instant::now);
        sampler.lock().last_sample.at = long_ago;
        sampler
    }

    pub(crate) fn tree(&self) -> &ProcessTree {
        &self.tree
    }

    fn lock(&self) -> MutexGuard<'_, SamplerState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Computes the CPU percentage from the latest reading, unless the last sample is too recent.
    fn sample_cpu(&self) -> SampleQuality {
        let mut state = self.lock();
        let span = state.last_sample.at.elapsed();
        if span < MIN_SAMPLE_SPAN {
            return SampleQuality::Current;
        }

        let cpu_time = state.reading.cpu_time();
        let used = cpu_time.saturating_sub(state.last_sample.cpu_time);
        let permille = (used.div_duration_f64(span) * 1000.0).round();
        state.cpu_percent = permille / 10.0;
        state.last_sample = CpuSample { at: Instant::now(), cpu_time };

        if span > MAX_SAMPLE_SPAN && used > MAX_IDLE_CPU_TIME {
            SampleQuality::Stale
        } else {
            SampleQuality::Current
        }
    }

    fn usage(&self) -> ResourceUsage {
        let state = self.lock();
        ResourceUsage {
            cpu: state.cpu_percent,
            memory: state.reading.memory_bytes,
            cpu_seconds: state.last_sample.cpu_time.as_secs_f64(),
            connections: None,
        }
    }
}

/// Returns each tree's current CPU and memory use. It sleeps briefly if it needs a second sample.
pub(crate) fn measure(scanner: &ProcScanner, samplers: &[UsageSampler]) -> Vec<ResourceUsage> {
    refresh_readings(scanner, samplers);
    let mut stale = Vec::new();
    for sampler in samplers {
        if sampler.sample_cpu() == SampleQuality::Stale {
            stale.push(sampler);
        }
    }

    if !stale.is_empty() {
        std::thread::sleep(MIN_SAMPLE_SPAN);
        refresh_readings(scanner, stale.iter().copied());
        for sampler in stale {
            sampler.sample_cpu();
        }
    }
    samplers.iter().map(UsageSampler::usage).collect()
}

/// Computes CPU percentages for a caller that measures at its own interval. The meter keeps its own
/// previous sample of each tree, so other callers do not shorten the span.
#[derive(Default)]
pub(crate) struct CpuMeter(BTreeMap<Mark, CpuSample>);

impl CpuMeter {
    /// Returns each tree's percentage of one CPU, and its memory in bytes.
    ///
    /// The percentage covers the time since the previous call, or else since the tree's launch. The
    /// first result for a tree that a previous daemon launched is therefore `None`.
    pub(crate) fn read(
        &mut self,
        scanner: &ProcScanner,
        samplers: &[UsageSampler],
    ) -> Vec<Option<(f32, u64)>> {
        refresh_readings(scanner, samplers);
        let previous_samples = std::mem::take(&mut self.0);

        let mut results = Vec::new();
        for sampler in samplers {
            let mark = sampler.tree.mark;
            let state = sampler.lock();
            let cpu_time = state.reading.cpu_time();
            self.0.insert(mark, CpuSample { at: Instant::now(), cpu_time });

            let launch = sampler.launched_at.map(|at| CpuSample { at, cpu_time: Duration::ZERO });
            let previous = previous_samples.get(&mark).copied().or(launch);
            results.push(previous.map(|previous| {
                let used = cpu_time.saturating_sub(previous.cpu_time);
                let percent = 100.0 * used.div_duration_f32(previous.at.elapsed());
                (percent, state.reading.memory_bytes)
            }));
        }
        results
    }
}

/// Returns a tree's resident memory in bytes.
///
/// Each worker with a memory limit polls at its own moment, so this accepts a cached scan of up to
/// `max_age`. A [`TreeReading`] cannot do that, because it is reused while the tree is idle.
pub(crate) fn memory_used(scanner: &ProcScanner, sampler: &UsageSampler, max_age: Duration) -> u64 {
    resident_memory(&scanner.members(&sampler.tree, max_age))
}

/// Returns how many more workers the size of the largest of these fit into `1/sharers` of the free
/// memory. Returns `None` if the size or the free memory is unknown.
pub(crate) fn max_extra_workers(
    scanner: &ProcScanner,
    samplers: &[UsageSampler],
    sharers: u32,
) -> Option<u32> {
    refresh_readings(scanner, samplers);
    let worker_bytes = samplers.iter().map(|sampler| sampler.lock().reading.memory_bytes).max()?;
    let count = free_memory()?.checked_div(worker_bytes * u64::from(sharers))?;
    u32::try_from(count).ok()
}

/// Returns how many bytes are available both on the machine and in the daemon's cgroup.
fn free_memory() -> Option<u64> {
    let mut system = System::new().ok()?;
    system.refresh_memory();
    let own_pid = sysinfo::Pid::from_u32(std::process::id());
    let no_details = ProcessRefreshKind::nothing().without_tasks();
    system.refresh_processes_specifics(ProcessesToUpdate::Some(&[own_pid]), false, no_details);

    // The cgroup's own figure for free memory is too low, because it counts the page cache as used.
    let cgroup = system.process(own_pid).and_then(sysinfo::Process::cgroup_limits);
    let free_in_cgroup =
        cgroup.map_or(u64::MAX, |cgroup| cgroup.total_memory.saturating_sub(cgroup.rss));
    Some(system.available_memory().min(free_in_cgroup))
}

/// Brings each sampler's reading up to date. All the trees that have run share one scan.
fn refresh_readings<'a>(
    scanner: &ProcScanner,
    samplers: impl IntoIterator<Item = &'a UsageSampler>,
) {
    let mut outdated = Vec::new();
    for sampler in samplers {
        let state = sampler.lock();
        let cpu_time_before_scan = total_cpu_time(&state.reading.members);
        if !state.reading.is_current(cpu_time_before_scan) {
            outdated.push((sampler, cpu_time_before_scan));
        }
    }

    let started = Instant::now();
    for (sampler, cpu_time_before_scan) in outdated {
        let members = scanner.members(&sampler.tree, started.elapsed());
        let children_cpu_time =
            members.iter().filter_map(|&pid| procfs::cpu_time_of_children(pid)).sum();
        let memory_bytes = resident_memory(&members);
        let own_cpu_time = Some(members.iter().filter_map(|&pid| process_cpu_time(pid)).sum());

        let mut state = sampler.lock();
        let was_idle = members == state.reading.members && own_cpu_time == cpu_time_before_scan;
        state.reading = TreeReading {
            members,
            own_cpu_time,
            children_cpu_time,
            memory_bytes,
            verified_at: was_idle.then_some(started),
        };
    }
}

/// Returns `None` if any of the processes is gone.
pub(super) fn total_cpu_time(pids: &[Pid]) -> Option<Duration> {
    pids.iter().map(|&pid| process_cpu_time(pid)).sum()
}

pub(super) fn process_cpu_time(pid: Pid) -> Option<Duration> {
    let clock = clock_getcpuclockid(pid).ok()?;
    clock.now().ok().map(Duration::from)
}

pub(super) fn resident_memory(pids: &[Pid]) -> u64 {
    pids.iter().filter_map(|&pid| procfs::memory(pid)).sum()
}
