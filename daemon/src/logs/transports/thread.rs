//! A transport's thread, which passes batches from the queue to the sink and retries after errors.

use std::io;
use std::time::{Duration, Instant};

use super::batch::DeliveryReceipt;
use super::prepare::SinkBuilder;
use super::sink::{Sink, SinkContext};
use super::target::TransportTarget;

/// The delay after the first failed delivery. It doubles with each further failure.
const MIN_RETRY_DELAY: Duration = Duration::from_millis(100);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(30);

/// Starts a transport's thread, which runs until the queue in `context` is closed.
pub(super) fn spawn_transport_thread(
    builder: SinkBuilder,
    context: SinkContext,
    target: TransportTarget,
) -> io::Result<()> {
    let running = context.services.threads.subscribe();
    std::thread::Builder::new().name("transport".into()).spawn(move || {
        let mut sink = builder.build_or_defer();
        context.queue.set_batch_policy(sink.batch_policy());
        deliver_until_closed(&mut *sink, &context, &target);
        // The daemon may exit once `running` is dropped, so the sink must clean up first.
        drop(sink);
        drop(running);
    })?;
    Ok(())
}

fn deliver_until_closed(sink: &mut dyn Sink, context: &SinkContext, target: &TransportTarget) {
    let queue = &context.queue;
    let mut not_before = Instant::now();
    let mut retry_delay = MIN_RETRY_DELAY;

    while let Some(batch) = queue.wait_for_batch(not_before) {
        let result = sink.deliver(&batch, context);
        let policy = sink.batch_policy();
        queue.set_batch_policy(policy);

        let has_failed = result.is_err();
        let mut receipt = result.unwrap_or_else(DeliveryReceipt::failed);
        receipt.error = receipt.error.map(|error| target.redact(&error));
        queue.handle_receipt(receipt);

        if has_failed {
            // A closed queue ignores `not_before`, so without this sleep the retries would spin.
            if queue.is_closed() {
                std::thread::sleep(MIN_RETRY_DELAY);
            }
            not_before = Instant::now() + retry_delay.max(policy.min_retry_delay);
            retry_delay = (retry_delay * 2).min(MAX_RETRY_DELAY);
        } else {
            not_before = Instant::now() + policy.min_interval;
            retry_delay = MIN_RETRY_DELAY;
        }
    }
    queue.warn_of_unsent_records();
}
