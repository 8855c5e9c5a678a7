//! Stands in for a sink that passed its check once and cannot be made now, as when its program or its
//! `ca` has gone by the time that the next daemon takes over. To the queue it is a receiver that is
//! down, so records wait, are counted, and go out once the file is back.

use super::{Build, Context, Pace, Receipt, Record, Sink, Target};

pub(super) struct Deferred {
    build: Build,
    target: Target,
    sink: Option<Box<dyn Sink>>,
}

impl Deferred {
    pub(super) fn new(build: Build, target: Target) -> Self {
        Self { build, target, sink: None }
    }
}

impl Sink for Deferred {
    fn deliver(&mut self, batch: &[Record], context: &Context) -> Result<Receipt, String> {
        if let Some(sink) = &mut self.sink {
            return sink.deliver(batch, context);
        }
        self.sink = Some((self.build)(&mut self.target.clone())?);
        // The batch was not cut to this sink's pace.
        Ok(Receipt::sent(0))
    }

    fn pace(&self) -> Pace {
        self.sink.as_ref().map_or_else(Pace::default, |sink| sink.pace())
    }
}
