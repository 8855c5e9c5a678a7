//! One stream of one worker: cuts what comes into whole lines, and dresses them for the files.

use std::borrow::Cow;
use std::io::PipeReader;
use std::time::Instant;

use pmr_core::logs::{
    BatchHeader, DateFormat, JsonLine, LineFormat, LogStream, {self},
};
use pmr_core::spec::LogType;
use pmr_engine::WorkerLaunch;
use rustix::buffer::spare_capacity;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

/// The most that is read at once, and so what a kill of the daemon can lose.
pub(super) const READ: usize = 64 << 10;
/// A line that grows past this is passed on in pieces.
const LONGEST_HELD: usize = 16 << 20;

pub(super) struct Pipe {
    pub(super) reader: PipeReader,
    pub(super) kind: LogStream,
    date: Option<DateFormat>,
    is_json: bool,
    /// What has been read and not passed on.
    held: Vec<u8>,
    /// When the oldest of that was read.
    pub(super) held_since: Option<Instant>,
    /// The start of the line at hand, which the files have been shown early.
    shown: Vec<u8>,
    /// Whether what was last passed on ended in the middle of a line.
    is_mid_line: bool,
}

/// The start of a line, on its way from one daemon to the next.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Unfinished {
    held: Vec<u8>,
    shown: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Flow {
    /// There may be more.
    Going,
    Dry,
    Ended,
}

/// Lines to pass on.
pub(super) struct Cut {
    pub(super) text: Vec<u8>,
    continues: bool,
    /// What belongs in front of `text` for those who take whole lines. `None` if the line goes on.
    start: Option<Vec<u8>>,
}

impl Cut {
    /// The same for those who are not shown a line before its end.
    pub(super) fn whole_lines(&self) -> Cow<'_, [u8]> {
        match self.start.as_deref() {
            None => Cow::default(),
            Some([]) => self.text.as_slice().into(),
            Some(start) => [start, &self.text].concat().into(),
        }
    }
}

impl Pipe {
    pub(super) fn new(
        reader: PipeReader,
        kind: LogStream,
        launch: &WorkerLaunch,
        as_json: bool,
        Unfinished { held, shown }: Unfinished,
    ) -> Self {
        let settings = &launch.generation.spec.settings;
        let given = settings.log_date_format.as_ref().map(|pattern| pattern.0.as_str());
        let pattern = if settings.time() {
            Some(DateFormat::DEFAULT_PATTERN)
        } else {
            given.filter(|p| !p.is_empty())
        };
        let date =
            pattern.map(|pattern| DateFormat::new(pattern, launch.generation.plan.env.time_zone()));
        let is_json = as_json || settings.log_type == Some(LogType::Json);
        Self {
            reader,
            kind,
            date,
            is_json,
            held_since: (!held.is_empty()).then(Instant::now),
            is_mid_line: !shown.is_empty(),
            held,
            shown,
        }
    }

    pub(super) fn take_unfinished(&mut self) -> Unfinished {
        self.held_since = None;
        Unfinished { held: std::mem::take(&mut self.held), shown: std::mem::take(&mut self.shown) }
    }

    pub(super) fn is_mid_line(&self) -> bool {
        self.is_mid_line
    }

    pub(super) fn held(&self) -> usize {
        self.held.len() + self.shown.len()
    }

    /// Whether a line written in pieces is still one line in the file.
    pub(super) fn can_write_pieces(&self) -> bool {
        !self.is_json
    }

    /// Reads once, and returns the lines that are now whole.
    pub(super) fn read(&mut self) -> (Flow, Option<Cut>) {
        // What is read goes on to the file without a copy, unless it continues a long line.
        let carried = if self.held.len() < READ / 16 { self.held.as_slice() } else { &[] };
        let mut text = Vec::with_capacity(carried.len() + READ);
        text.extend_from_slice(carried);
        let fresh = match rustix::io::read(&self.reader, spare_capacity(&mut text)) {
            Err(Errno::AGAIN | Errno::INTR) => return (Flow::Dry, None),
            Ok(0) | Err(_) => return (Flow::Ended, self.release()),
            Ok(count) => text.len() - count,
        };
        let newline = memchr::memrchr(b'\n', &text[fresh..]);
        let rest = text.split_off(newline.map_or(fresh, |last| fresh + last + 1));
        if newline.is_some() && fresh == self.held.len() {
            self.held = text;
        } else {
            self.held.extend_from_slice(&text[fresh..]);
        }
        let cut =
            if newline.is_some() || self.held() >= LONGEST_HELD { self.release() } else { None };
        self.held.extend(rest);
        self.held_since = self.held_since.or_else(|| (!self.held.is_empty()).then(Instant::now));
        (Flow::Going, cut)
    }

    /// Lets go of all that is held, whole or not.
    pub(super) fn release(&mut self) -> Option<Cut> {
        let (text, start) = (std::mem::take(&mut self.held), std::mem::take(&mut self.shown));
        let continues = self.is_mid_line;
        self.is_mid_line = *text.last().or(start.last())? != b'\n';
        self.held_since = None;
        Some(Cut { text, continues, start: Some(start) })
    }

    /// Lets the files have an unfinished line, such as a prompt.
    pub(super) fn preview(&mut self) -> Option<Cut> {
        let Cut { text, continues, start } = self.release()?;
        self.shown = [start?, text.clone()].concat();
        Some(Cut { text, continues, start: None })
    }

    /// The lines as they are to stand in a file.
    pub(super) fn dress<'a>(
        &self,
        cut: &'a Cut,
        launch: &WorkerLaunch,
        stamp: u64,
    ) -> (BatchHeader, Cow<'a, [u8]>) {
        let Cut { text, continues, .. } = cut;
        let mut origin = BatchHeader {
            stamp,
            slot: Some(launch.slot),
            kind: self.kind,
            form: LineFormat::Raw,
            continues: *continues,
        };
        let date = self.date.as_ref().map(|format| format.show(stamp));
        if !self.is_json && date.is_none() {
            return (origin, text.into());
        }

        let mut dressed = Vec::with_capacity(text.len() * 3 / 2);
        if self.is_json {
            (origin.form, origin.continues) = (LineFormat::Json, false);
            let (date, app) =
                (date.unwrap_or_else(|| DateFormat::iso(stamp)), &launch.generation.spec.name);
            for line in logs::lines(text) {
                JsonLine::new(logs::without_newline(line), &date, app, &origin)
                    .append_to(&mut dressed);
            }
        } else {
            let prefix = date.unwrap_or_default() + ": ";
            origin.form = LineFormat::Prefixed(prefix.len() as u16);
            for (number, line) in logs::lines(text).enumerate() {
                if number > 0 || !continues {
                    dressed.extend_from_slice(prefix.as_bytes());
                }
                dressed.extend_from_slice(line);
            }
        }
        (origin, dressed.into())
    }
}
