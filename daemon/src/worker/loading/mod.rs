//! Watches a new worker's processes, and reports when they have finished loading.

mod detector;

use std::rc::Rc;
use std::time::Duration;

use detector::LoadingDetector;
use pmr_core::event::Address;
use pmr_core::spec::Millis;
use pmr_engine::{LoadingWatch, WorkerEvent};
use tokio::time::{Instant, sleep_until, timeout};

use crate::ports::watch::inbound_connections;
use crate::process::{ActivityMeter, ActivitySample, ProcScanner, ProcessService, ProcessTree};
use crate::reporter::WorkerReporter;
use crate::support::blocking::run_blocking;
use crate::support::clock;

/// All workers are sampled at the multiples of this interval, so that they share a scan of `/proc`.
const SAMPLE_INTERVAL: Millis = Millis(100);

/// A server that has listened for this long, and has clients, is taken to be busy with them.
const MIN_TIME_BEFORE_CLIENTS_COUNT: Duration = Duration::from_secs(1);

pub(super) struct LoadingWatcher {
    pub(super) reporter: Rc<WorkerReporter>,
    pub(super) tree: ProcessTree,
    pub(super) scanner: ProcScanner,
    pub(super) processes: ProcessService,
}

impl LoadingWatcher {
    pub(super) async fn run(self, watch: LoadingWatch) {
        self.reporter.is_loading.set(true);
        let loaded = timeout(watch.timeout.into(), self.wait_until_loaded(&watch)).await;
        self.reporter.is_loading.set(false);
        if let Ok(Some(idle_for)) = loaded {
            self.reporter.send(WorkerEvent::Loaded { idle_for }).await;
        }
    }

    /// Returns how long the worker has been idle, or `None` if the daemon is exiting.
    async fn wait_until_loaded(&self, watch: &LoadingWatch) -> Option<Millis> {
        let started = Instant::now();
        let idle_time = Duration::from(watch.idle_time);
        let mut detector = LoadingDetector::new(idle_time);
        let mut meter = ActivityMeter::new(self.tree.clone(), self.scanner.clone());
        if !watch.addresses.is_empty() {
            // What a server did before it listened does not count.
            (meter, _) = take_sample(meter).await?;
        }

        // A worker that is idle from the start is reported at this moment, and not at the next
        // multiple of the interval.
        let earliest_report = Instant::now() + idle_time;
        loop {
            let is_early = Instant::now() < earliest_report;
            tokio::select! {
                () = clock::sleep_until_multiple_of(SAMPLE_INTERVAL) => {}
                () = sleep_until(earliest_report), if is_early => {}
            }
            // Queued launches get the CPU for as long as that delays no report.
            if self.processes.is_busy() && Instant::now() < earliest_report {
                continue;
            }

            let sample;
            (meter, sample) = take_sample(meter).await?;
            detector.add(sample);
            if detector.is_idle() {
                return Some(watch.idle_time);
            }
            let may_be_serving = started.elapsed() >= MIN_TIME_BEFORE_CLIENTS_COUNT;
            if detector.is_steady() || (may_be_serving && self.has_clients(&watch.addresses).await)
            {
                return Some(Millis(0));
            }
        }
    }

    async fn has_clients(&self, addresses: &[Address]) -> bool {
        if addresses.is_empty() {
            return false;
        }
        let (scanner, tree, addresses) =
            (self.scanner.clone(), self.tree.clone(), addresses.to_vec());
        let count = move || Some(inbound_connections(&scanner, &tree, &addresses).ok()?.count());
        run_blocking(count).await.flatten().is_some_and(|count| count > 0)
    }
}

async fn take_sample(mut meter: ActivityMeter) -> Option<(ActivityMeter, ActivitySample)> {
    run_blocking(move || {
        let sample = meter.sample();
        (meter, sample)
    })
    .await
}
