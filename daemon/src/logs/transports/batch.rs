//! How a sink wants its records batched, and what it reports about each batch.

use std::io;
use std::time::Duration;

use super::record::TransportRecord;

/// The size and the timing of a sink's batches.
#[derive(Clone, Copy)]
pub(super) struct BatchPolicy {
    pub(super) max_records: usize,
    /// How long a record waits for more records to fill its batch.
    pub(super) linger: Duration,
    /// The shortest time between two successful deliveries.
    pub(super) min_interval: Duration,
    /// The shortest time to wait after a failed delivery, if the receiver has asked for a pause.
    pub(super) min_retry_delay: Duration,
    /// How many records may wait before further lines are dropped. Events are still queued.
    pub(super) max_queued_records: usize,
}

impl Default for BatchPolicy {
    fn default() -> Self {
        Self {
            max_records: 500,
            linger: Duration::ZERO,
            min_interval: Duration::ZERO,
            min_retry_delay: Duration::ZERO,
            max_queued_records: usize::MAX,
        }
    }
}

/// The outcome for the first `sent + dropped` records of a batch. The other records stay queued.
pub(super) struct DeliveryReceipt {
    pub(super) sent: usize,
    pub(super) dropped: usize,
    /// The error that `pmr describe` shows until the next delivery.
    pub(super) error: Option<String>,
}

impl DeliveryReceipt {
    pub(super) fn sent(sent: usize) -> Self {
        Self { sent, dropped: 0, error: None }
    }

    /// The receiver will never accept these records, so they are dropped and not retried.
    pub(super) fn rejected(dropped: usize, error: String) -> Self {
        Self { sent: 0, dropped, error: Some(error) }
    }

    /// The attempt failed, and the whole batch stays queued.
    pub(super) fn failed(error: String) -> Self {
        Self { sent: 0, dropped: 0, error: Some(error) }
    }
}

/// Sends the records one at a time, and stops at the first error. That error is returned only if no
/// record was sent. Otherwise the next delivery begins with the record that failed.
pub(super) fn send_each(
    batch: &[TransportRecord],
    mut send: impl FnMut(&TransportRecord) -> io::Result<()>,
) -> Result<DeliveryReceipt, String> {
    let mut sent = 0;
    for record in batch {
        match send(record) {
            Ok(()) => sent += 1,
            Err(error) if sent == 0 => return Err(error.to_string()),
            Err(_) => break,
        }
    }
    Ok(DeliveryReceipt::sent(sent))
}
