//! Reports a worker that uses more memory than `max_memory_restart`.

use std::time::Duration;

use pmr_core::spec::Bytes;
use pmr_engine::{Input, Trigger, WorkerId};
use tokio::sync::mpsc;
use tokio::time::sleep;

use crate::process::{
    ProcScanner, UsageSampler, {self},
};
use crate::support::blocking::run_blocking;

pub(crate) async fn watch_memory(
    worker: WorkerId,
    gauge: UsageSampler,
    limit: Bytes,
    census: ProcScanner,
    inputs: mpsc::Sender<Input>,
) {
    const INTERVAL: Duration = Duration::from_secs(2);
    loop {
        sleep(INTERVAL).await;
        let (census, gauge) = (census.clone(), gauge.clone());
        let used = run_blocking(move || process::memory_used(&census, &gauge, INTERVAL / 2))
            .await
            .unwrap_or(0);
        if used > limit.0 {
            let _ = inputs
                .send(Input::Trigger(worker.app, Trigger::OverMemoryLimit { worker, used }))
                .await;
        }
    }
}
