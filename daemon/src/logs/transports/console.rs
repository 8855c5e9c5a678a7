//! The daemon's own stdout and stderr, for when it runs in the foreground.

use std::io::{Write, stderr, stdout};

use super::record::Layout;
use super::{Context, Receipt, Record, Sink, Target};

struct Console(Layout);

pub(super) fn build(target: &mut Target) -> Result<Box<dyn Sink>, String> {
    Ok(Box::new(Console(target.one_of("format", &Layout::NAMES)?.unwrap_or(Layout::Text))))
}

impl Sink for Console {
    fn deliver(&mut self, batch: &[Record], _: &Context) -> Result<Receipt, String> {
        Receipt::one_by_one(batch, |record| {
            let line = record.line(self.0);
            if record.source == "out" {
                stdout().write_all(line.as_bytes())
            } else {
                stderr().write_all(line.as_bytes())
            }
        })
    }
}
