//! The latest lines of each app, in bounded memory and safe to show.

use std::collections::{BTreeMap, VecDeque};

use pmr_core::event::Event;
use pmr_core::logs::{
    LogBatch, LogLevel, LogStream, {self},
};

use crate::view::sanitize;

const MOST_OF_AN_APP: usize = 2000;

const MOST_IN_ALL: usize = 20_000;

/// In bytes, as the app wrote it.
const LONGEST_LINE: usize = 1024;

/// A batch's stamp and a line's number in it: the order of the timeline.
pub(super) type LinePosition = (u64, usize);

pub(super) struct ScrollbackLine {
    pub(super) place: LinePosition,
    pub(super) slot: Option<u32>,
    pub(super) kind: LogStream,
    pub(super) text: String,
}

#[derive(Default)]
pub(super) struct Scrollback {
    apps: BTreeMap<String, VecDeque<ScrollbackLine>>,
    count: usize,
}

impl Scrollback {
    pub(super) fn add(&mut self, batch: &LogBatch) {
        let (origin, lines) = (batch.origin, self.apps.entry(batch.app.clone()).or_default());
        let before = lines.len();
        for (number, text) in texts(batch) {
            if lines.len() == MOST_OF_AN_APP {
                lines.pop_front();
            }
            lines.push_back(ScrollbackLine {
                place: (origin.stamp, number),
                slot: origin.slot,
                kind: origin.kind,
                text,
            });
        }
        self.count += lines.len() - before;
        self.trim();
    }

    /// The noisiest app gives way first.
    fn trim(&mut self) {
        while self.count > MOST_IN_ALL
            && let Some(longest) = self.apps.values_mut().max_by_key(|lines| lines.len())
        {
            self.count -= longest.drain(..longest.len().div_ceil(4)).len();
            longest.shrink_to_fit();
        }
        self.apps.retain(|_, lines| !lines.is_empty());
    }

    /// The lines that are `wanted`, oldest first and each with its app.
    pub(super) fn select(
        &self,
        wanted: impl Fn(&str, &ScrollbackLine) -> bool,
    ) -> Vec<(&str, &ScrollbackLine)> {
        let all =
            self.apps.iter().flat_map(|(app, lines)| lines.iter().map(move |line| (&**app, line)));
        let mut chosen: Vec<_> = all.filter(|(app, line)| wanted(app, line)).collect();
        chosen.sort_by_key(|(_, line)| line.place);
        chosen
    }
}

fn texts(batch: &LogBatch) -> Vec<(usize, String)> {
    if batch.origin.kind == LogStream::Event {
        let event = serde_json::from_slice::<Event>(&batch.bytes).ok();
        let shown = event.filter(|event| event.change.level() >= LogLevel::Info);
        return Vec::from_iter(
            shown.map(|event| (0, sanitize(&format!("[pmr] {}", event.change)))),
        );
    }
    let text = |(number, line)| {
        let message = batch.message(number, line);
        (number, sanitize(&String::from_utf8_lossy(&message[..message.len().min(LONGEST_LINE)])))
    };
    let surplus = (logs::count_lines(&batch.bytes) as usize).saturating_sub(MOST_OF_AN_APP);
    logs::lines(&batch.bytes).enumerate().skip(surplus).map(text).collect()
}

#[cfg(test)]
mod tests {
    use pmr_core::logs::BatchHeader;

    use super::*;

    #[test]
    fn floods_are_bounded_and_spare_a_quiet_app() {
        let mut scrollback = Scrollback::default();
        let mut add = |app: String, stamp, text: String| {
            scrollback.add(&LogBatch {
                app,
                origin: BatchHeader::raw(stamp, LogStream::Out),
                bytes: text.into(),
            });
        };
        add("quiet".into(), 0, "x".repeat(100_000));
        (1..40).for_each(|stamp| add(format!("noisy-{}", stamp % 20), stamp, "y\n".repeat(3000)));

        let lines = scrollback.select(|_, _| true);
        assert!((MOST_IN_ALL / 2..=MOST_IN_ALL).contains(&lines.len()), "{}", lines.len());
        assert_eq!((lines[0].0, lines[0].1.text.len()), ("quiet", LONGEST_LINE));
        assert_eq!(lines.last().unwrap().1.place, (39, 2999));
    }
}
