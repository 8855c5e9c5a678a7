//! The sink for `console://`: the standard output and error of a daemon that runs in the
//! foreground.

use std::io::{Write, stderr, stdout};

use pmr_core::logs::LogStream;

use super::batch::{DeliveryReceipt, send_each};
use super::record::{RecordFormat, TransportRecord};
use super::sink::{Sink, SinkContext};
use super::target::TransportTarget;

struct ConsoleSink {
    format: RecordFormat,
}

pub(super) fn build(target: &mut TransportTarget) -> Result<Box<dyn Sink>, String> {
    Ok(Box::new(ConsoleSink { format: RecordFormat::take_from(target)? }))
}

impl Sink for ConsoleSink {
    fn deliver(
        &mut self,
        batch: &[TransportRecord],
        _: &SinkContext,
    ) -> Result<DeliveryReceipt, String> {
        send_each(batch, |record| {
            let line = record.to_line(self.format);
            match record.stream() {
                LogStream::Out => stdout().write_all(line.as_bytes()),
                LogStream::Err | LogStream::Event => stderr().write_all(line.as_bytes()),
            }
        })
    }
}
