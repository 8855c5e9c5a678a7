//! Stands in for a sink that passed its check earlier and cannot be built now.
//!
//! For example, a transport's program or `ca` file may be gone when the next daemon takes over. The
//! queue sees a receiver that is down, so records wait and are sent once the file is back.

use super::batch::{BatchPolicy, DeliveryReceipt};
use super::record::TransportRecord;
use super::sink::{BuildSink, Sink, SinkContext};
use super::target::TransportTarget;

/// Tries to build the real sink at each delivery, and forwards to it once that has succeeded.
pub(super) struct DeferredSink {
    build: BuildSink,
    target: TransportTarget,
    sink: Option<Box<dyn Sink>>,
}

impl DeferredSink {
    pub(super) fn new(build: BuildSink, target: TransportTarget) -> Self {
        Self { build, target, sink: None }
    }
}

impl Sink for DeferredSink {
    fn deliver(
        &mut self,
        batch: &[TransportRecord],
        context: &SinkContext,
    ) -> Result<DeliveryReceipt, String> {
        if let Some(sink) = &mut self.sink {
            return sink.deliver(batch, context);
        }

        let sink = (self.build)(&mut self.target.clone())?;
        self.sink = Some(sink);
        // This batch does not follow the new sink's policy, so ask the queue for another.
        Ok(DeliveryReceipt::sent(0))
    }

    fn batch_policy(&self) -> BatchPolicy {
        match &self.sink {
            Some(sink) => sink.batch_policy(),
            None => BatchPolicy::default(),
        }
    }
}
