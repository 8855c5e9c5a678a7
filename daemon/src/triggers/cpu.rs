//! Measures the CPU load of an app with `autoscale`.

use std::time::Duration;

use pmr_engine::{AppId, Input, Trigger};
use tokio::sync::mpsc;

use crate::process::{CpuMeter, ProcScanner, UsageSampler};
use crate::support::blocking::run_blocking;

const POLL_INTERVAL: Duration = Duration::from_secs(2);

/// Reports the average load of the workers that `find_workers` returns, at every interval.
///
/// The result is always `None`. It comes when the daemon is exiting, or when `find_workers` returns
/// `None`.
pub(crate) async fn watch_cpu(
    app: AppId,
    find_workers: impl AsyncFn() -> Option<Vec<UsageSampler>>,
    inputs: mpsc::Sender<Input>,
    scanner: ProcScanner,
) -> Option<()> {
    let mut meter = CpuMeter::default();
    loop {
        tokio::time::sleep(POLL_INTERVAL).await;
        let samplers = find_workers().await?;

        // The meter moves to the blocking thread, and comes back with the readings.
        let scanner = scanner.clone();
        let (readings, returned_meter) = run_blocking(move || {
            let readings = meter.read(&scanner, &samplers);
            (readings, meter)
        })
        .await?;
        meter = returned_meter;

        let loads: Vec<f32> = readings.into_iter().flatten().map(|(cpu, _memory)| cpu).collect();
        if loads.is_empty() {
            continue;
        }
        let average = loads.iter().sum::<f32>() / loads.len() as f32;
        if inputs.send(Input::Trigger(app, Trigger::CpuLoad(average))).await.is_err() {
            return None;
        }
    }
}
