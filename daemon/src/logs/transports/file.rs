//! The sink for `file://`: an additional log file that has its own level and format.
//!
//! The log thread does the writing, so that the file is rotated and shared like any other log file.

use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Duration;

use super::batch::{BatchPolicy, DeliveryReceipt};
use super::record::{RecordFormat, TransportRecord};
use super::sink::{FileAppendRequest, Sink, SinkContext};
use super::target::TransportTarget;

struct FileSink {
    path: PathBuf,
    format: RecordFormat,
}

pub(super) fn build(target: &mut TransportTarget) -> Result<Box<dyn Sink>, String> {
    let path = target.file_path()?;
    let format = RecordFormat::take_from(target)?;
    Ok(Box::new(FileSink { path, format }))
}

impl Sink for FileSink {
    fn deliver(
        &mut self,
        batch: &[TransportRecord],
        context: &SinkContext,
    ) -> Result<DeliveryReceipt, String> {
        let lines: String = batch.iter().map(|record| record.to_line(self.format)).collect();
        let (reply, result) = mpsc::sync_channel(1);
        (context.services.append_to_file)(FileAppendRequest {
            path: self.path.clone(),
            owner: context.owner.clone(),
            lines: lines.into_bytes(),
            reply,
        });

        match result.recv().map_err(|error| error.to_string())? {
            Ok(()) => Ok(DeliveryReceipt::sent(batch.len())),
            Err(failure) => {
                // The file will get a drop marker for these records, so they are not retried. An
                // alert can take several lines, so there may be more lines than records.
                let dropped = batch.len().min(failure.dropped_lines as usize);
                let sent = batch.len() - dropped;
                Ok(DeliveryReceipt { sent, dropped, error: Some(failure.reason) })
            }
        }
    }

    fn batch_policy(&self) -> BatchPolicy {
        BatchPolicy {
            max_records: 5000,
            linger: Duration::from_millis(50),
            ..BatchPolicy::default()
        }
    }
}
