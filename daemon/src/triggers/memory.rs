//! Reports a worker that uses more memory than `max_memory_restart`.

use std::time::Duration;

use pmr_core::spec::Bytes;
use pmr_engine::{Input, Trigger, WorkerId};
use tokio::sync::mpsc;
use tokio::time::sleep;

use crate::process::{self, Census, Gauge};
use crate::support::blocking::blocking;

pub(crate) async fn guard_memory(
    worker: WorkerId,
    gauge: Gauge,
    limit: Bytes,
    census: Census,
    inputs: mpsc::Sender<Input>,
) {
    const INTERVAL: Duration = Duration::from_secs(2);
    loop {
        sleep(INTERVAL).await;
        let (census, gauge) = (census.clone(), gauge.clone());
        let used =
            blocking(move || process::memory(&census, &gauge, INTERVAL / 2)).await.unwrap_or(0);
        if used > limit.0 {
            let _ = inputs.send(Input::Trigger(worker.app, Trigger::Memory { worker, used })).await;
        }
    }
}
