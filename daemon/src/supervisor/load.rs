//! Measures the load of an app with `autoscale`.

use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use super::Call;
use crate::clock::blocking;
use crate::engine::{AppId, Input, Trigger};
use crate::process::{Census, Meter};

const INTERVAL: Duration = Duration::from_secs(2);

pub(super) async fn watch(
    app: AppId,
    calls: mpsc::Sender<Call>,
    inputs: mpsc::Sender<Input>,
    census: Census,
) -> Option<()> {
    let mut meter = Meter::default();
    loop {
        tokio::time::sleep(INTERVAL).await;
        let (reply, gauges) = oneshot::channel();
        calls.send(Call::Gauges(app, reply)).await.ok()?;
        let (gauges, census) = (gauges.await.ok()?, census.clone());
        let readings;
        (readings, meter) = blocking(move || (meter.read(&census, &gauges), meter)).await?;
        let loads: Vec<f32> = readings.into_iter().flatten().map(|(cpu, _)| cpu).collect();
        if !loads.is_empty() {
            let average = loads.iter().sum::<f32>() / loads.len() as f32;
            inputs.send(Input::Trigger(app, Trigger::Load(average))).await.ok()?;
        }
    }
}
