//! A further file, with a level of its own. The log thread writes it, as it does every other.

use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Duration;

use super::record::Layout;
use super::{Context, Pace, Receipt, Record, Sink, Target};
use crate::logs::Order;

struct File {
    path: PathBuf,
    layout: Layout,
}

pub(super) fn build(target: &mut Target) -> Result<Box<dyn Sink>, String> {
    let path = target.file()?;
    Ok(Box::new(File {
        path,
        layout: target.one_of("format", &Layout::NAMES)?.unwrap_or(Layout::Text),
    }))
}

impl Sink for File {
    fn deliver(&mut self, batch: &[Record], context: &Context) -> Result<Receipt, String> {
        let lines =
            batch.iter().map(|record| record.line(self.layout)).collect::<String>().into_bytes();
        let (reply, answer) = mpsc::sync_channel(1);
        context.logs.order(Order::Append {
            path: self.path.clone(),
            owner: context.owner.clone(),
            lines,
            reply,
        });
        let Some(loss) = answer.recv().map_err(|error| error.to_string())? else {
            return Ok(Receipt::sent(batch.len()));
        };
        // The file marks its own gap, so these are not tried again.
        let dropped = batch.len().min(loss.lines as usize);
        Ok(Receipt { sent: batch.len() - dropped, dropped, fault: Some(loss.reason) })
    }

    fn pace(&self) -> Pace {
        Pace { batch: 5000, linger: Duration::from_millis(50), ..Pace::default() }
    }
}
