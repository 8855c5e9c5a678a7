//! Measures the load of an app with `autoscale`.

use std::time::Duration;

use pmr_engine::{AppId, Input, Trigger};
use tokio::sync::mpsc;

use crate::process::{CpuMeter, ProcScanner, UsageSampler};
use crate::support::blocking::run_blocking;

const INTERVAL: Duration = Duration::from_secs(2);

pub(crate) async fn watch_cpu(
    app: AppId,
    find_workers: impl AsyncFn() -> Option<Vec<UsageSampler>>,
    inputs: mpsc::Sender<Input>,
    census: ProcScanner,
) -> Option<()> {
    let mut meter = CpuMeter::default();
    loop {
        tokio::time::sleep(INTERVAL).await;
        let gauges = find_workers().await?;
        let census = census.clone();
        let readings;
        (readings, meter) = run_blocking(move || (meter.read(&census, &gauges), meter)).await?;
        let loads: Vec<f32> = readings.into_iter().flatten().map(|(cpu, _)| cpu).collect();
        if !loads.is_empty() {
            let average = loads.iter().sum::<f32>() / loads.len() as f32;
            inputs.send(Input::Trigger(app, Trigger::CpuLoad(average))).await.ok()?;
        }
    }
}
