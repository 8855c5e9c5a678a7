//! The task that samples the connections of all clusters, as seldom as their traffic allows.
//!
//! - While no app has two workers, the task sleeps.
//! - While no cluster has a connection, it reads one counter each second.
//! - Otherwise it pauses after each sample for a multiple of the CPU time that the sample took, so
//!   the cost does not grow with the number of connections.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use pmr_core::event::Address;
use pmr_core::spec::Millis;
use pmr_engine::{AppId, Tick, WorkerId};

use super::app::AppBalance;
use super::member::{BalancedWorkers, WorkersOfApp};
use crate::ports::PoolHandle;
use crate::ports::census::{self, CensusSample, ConnectionCensus, ConnectionList};
use crate::process::{ProcScanner, ProcessTree};
use crate::support::blocking::run_blocking;
use crate::support::clock;

/// The longest pause between two samples, however much they cost.
const MAX_PAUSE: Duration = Duration::from_secs(60);

/// How much is going on, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ConnectionActivity {
    /// No connection is busy, and none has come or gone.
    Quiet,
    Traffic,
    Moving,
    /// There is traffic, and it has to reach a worker that was just added.
    AfterAddition,
}

impl ConnectionActivity {
    /// The task wakes at multiples of this, together with the polls of accept queues.
    fn interval(self) -> Millis {
        match self {
            Self::Quiet | Self::Traffic => Millis(1000),
            Self::Moving | Self::AfterAddition => Millis(250),
        }
    }

    /// How many times longer than a sample the pause after it is, at least.
    fn pause_factor(self) -> u32 {
        match self {
            Self::Quiet => 1000,
            Self::Traffic => 200,
            Self::Moving => 50,
            Self::AfterAddition => 10,
        }
    }
}

/// Balances the `workers` for as long as the daemon runs.
pub(in crate::worker) async fn run(
    workers: BalancedWorkers,
    ports: PoolHandle,
    scanner: ProcScanner,
) {
    let mut sampler = Sampler {
        workers,
        ports,
        scanner,
        apps: BTreeMap::new(),
        activity: ConnectionActivity::Quiet,
        next_sample: Tick(0),
        counter_when_empty: None,
    };
    loop {
        while !sampler.workers.by_app.borrow().values().any(is_cluster) {
            sampler.apps.clear();
            sampler.workers.joined.notified().await;
        }
        clock::sleep_until_multiple_of(sampler.activity.interval()).await;

        let has_new_workers = sampler.update_apps();
        if has_new_workers || sampler.is_sample_due() {
            sampler.sample().await;
        }
    }
}

fn is_cluster(workers: &WorkersOfApp) -> bool {
    workers.len() > 1
}

struct Sampler {
    workers: BalancedWorkers,
    ports: PoolHandle,
    scanner: ProcScanner,
    apps: BTreeMap<AppId, AppBalance>,
    activity: ConnectionActivity,
    next_sample: Tick,
    /// The machine's count of connections before the latest sample, if that found no connection.
    counter_when_empty: Option<u64>,
}

impl Sampler {
    /// Follows the apps that have several workers. Returns whether any worker has begun to serve.
    fn update_apps(&mut self) -> bool {
        let by_app = self.workers.by_app.borrow();
        self.apps.retain(|app, _| by_app.get(app).is_some_and(is_cluster));

        let now = clock::tick();
        let mut has_new_workers = false;
        for (&app, workers) in by_app.iter().filter(|(_, workers)| is_cluster(workers)) {
            let balance = self.apps.entry(app).or_default();
            has_new_workers |= balance.notice_new_workers(app, workers, &self.ports, now);
        }
        has_new_workers
    }

    fn is_sample_due(&self) -> bool {
        let is_still_empty = |counter| census::machine_connection_counter() == Some(counter);
        clock::tick() >= self.next_sample && !self.counter_when_empty.is_some_and(is_still_empty)
    }

    async fn sample(&mut self) {
        let counter = census::machine_connection_counter();
        let jobs = self.prepare_jobs();
        let scanner = self.scanner.clone();
        let Some(result) = run_blocking(move || run_jobs(jobs, &scanner)).await else { return };

        let now = clock::tick();
        let by_app = self.workers.by_app.borrow();
        let mut is_empty = result.is_empty;
        self.activity = ConnectionActivity::Quiet;
        for CensusJob { app, census, sample, .. } in result.jobs {
            let (Some(balance), Some(workers)) = (self.apps.get_mut(&app), by_app.get(&app)) else {
                continue;
            };
            is_empty &= census.is_empty();
            balance.handle_sample(app, workers, &sample, &self.ports, now);

            let activity = if balance.policy.is_after_addition(now) && sample.has_traffic {
                ConnectionActivity::AfterAddition
            } else if balance.policy.is_moving() {
                ConnectionActivity::Moving
            } else if sample.has_traffic {
                ConnectionActivity::Traffic
            } else {
                ConnectionActivity::Quiet
            };
            self.activity = self.activity.max(activity);
            balance.census = census;
        }

        self.counter_when_empty =
            counter.filter(|_| is_empty && self.activity == ConnectionActivity::Quiet);
        let pause = (result.cpu_time * self.activity.pause_factor()).min(MAX_PAUSE);
        self.next_sample = now + Millis(pause.as_millis() as u64);
    }

    fn prepare_jobs(&mut self) -> Vec<CensusJob> {
        let now = clock::tick();
        let by_app = self.workers.by_app.borrow();
        let mut jobs = Vec::new();
        for (&app, balance) in &mut self.apps {
            let Some(workers) = by_app.get(&app) else { continue };
            jobs.push(CensusJob {
                app,
                addresses: balance.addresses(workers, now),
                trees: workers.iter().map(|(&id, worker)| (id, worker.tree.clone())).collect(),
                census: std::mem::take(&mut balance.census),
                sample: CensusSample::default(),
            });
        }
        jobs
    }
}

/// One app's part of a sample, which goes to the blocking pool and comes back.
struct CensusJob {
    app: AppId,
    addresses: BTreeSet<Address>,
    trees: Vec<(WorkerId, ProcessTree)>,
    census: ConnectionCensus,
    /// This stays empty if the connections cannot be counted, which gives even weights and no moves.
    sample: CensusSample,
}

struct JobResults {
    jobs: Vec<CensusJob>,
    /// Whether the apps' TCP ports have no connection, not even one that waits to be accepted.
    is_empty: bool,
    cpu_time: Duration,
}

/// This blocks.
fn run_jobs(mut jobs: Vec<CensusJob>, scanner: &ProcScanner) -> JobResults {
    let cpu_time_before = clock::thread_cpu_time();
    let started = Instant::now();
    // The allowed age grows, so that all workers share one scan of `/proc`.
    let max_scan_age = || started.elapsed() + ProcScanner::RECENT;

    let list = ConnectionList::read(jobs.iter().flat_map(|job| &job.addresses)).unwrap_or_default();
    for job in &mut jobs {
        job.sample = job.census.sample(&list, &job.addresses, &job.trees, scanner, max_scan_age);
    }
    let cpu_time = clock::thread_cpu_time().saturating_sub(cpu_time_before);
    JobResults { jobs, is_empty: list.is_empty(), cpu_time }
}
