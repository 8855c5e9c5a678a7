//! Reports a worker that uses more memory than `max_memory_restart`.

use std::time::Duration;

use pmr_core::spec::Bytes;
use pmr_engine::{Input, Trigger, WorkerId};
use tokio::sync::mpsc;

use crate::process::{ProcScanner, UsageSampler, memory_used};
use crate::support::blocking::run_blocking;

const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// How old a scan of `/proc` may be. This lets the workers share scans.
const MAX_SCAN_AGE: Duration = Duration::from_secs(1);

/// Checks the worker's memory until the task is aborted, and reports every check that is over
/// `limit`. The repetition matters, because the engine ignores the report while the app is busy.
pub(crate) async fn watch_memory(
    worker: WorkerId,
    sampler: UsageSampler,
    limit: Bytes,
    scanner: ProcScanner,
    inputs: mpsc::Sender<Input>,
) {
    loop {
        tokio::time::sleep(POLL_INTERVAL).await;

        let scanner = scanner.clone();
        let sampler = sampler.clone();
        let measure = move || memory_used(&scanner, &sampler, MAX_SCAN_AGE);
        let used = run_blocking(measure).await.unwrap_or(0);
        if used > limit.0 {
            let trigger = Trigger::OverMemoryLimit { worker, used };
            let _ = inputs.send(Input::Trigger(worker.app, trigger)).await;
        }
    }
}
