//! Filters and prints batches of log lines, past or live alike.

use std::borrow::Cow;
use std::io::{
    BufWriter, StdoutLock, Write, {self},
};

use jiff::tz::TimeZone;
use pmr_core::event::{Event, EventKind};
use pmr_core::logs::{
    DateFormat, JsonLine, LogBatch, LogLevel, LogStream, {self},
};
use serde_json::{Value, json};

use super::output::{AnsiStyle, Output};
use crate::args::LogsArgs;

/// Red is kept for standard error.
const APP_COLOURS: [AnsiStyle; 10] = [
    AnsiStyle(36),
    AnsiStyle(32),
    AnsiStyle(35),
    AnsiStyle(33),
    AnsiStyle(34),
    AnsiStyle(96),
    AnsiStyle(92),
    AnsiStyle(95),
    AnsiStyle(93),
    AnsiStyle(94),
];

pub(crate) struct TimelinePrinter<'a> {
    output: &'a Output,
    options: &'a LogsArgs,
    date: Option<DateFormat>,
    stdout: BufWriter<StdoutLock<'static>>,
    /// Apps get their colours in the order that they appear.
    apps: Vec<String>,
    to_skip: usize,
    /// Whether events are worded for `pmr dev`, where a stopped app waits for a file to change.
    is_for_dev: bool,
    /// Whether each line gets its stamp in front, for [`split_stamp`].
    is_stamping: bool,
    /// Whose line was printed last, if it has not ended.
    unfinished: Option<(String, Option<u32>, LogStream)>,
}

/// A line that has passed the filters.
struct FilteredLine<'a> {
    /// As it stands in the file.
    text: &'a [u8],
    /// What the app wrote.
    message: Cow<'a, [u8]>,
    continues: bool,
}

impl<'a> TimelinePrinter<'a> {
    pub(crate) fn new(output: &'a Output, options: &'a LogsArgs) -> Self {
        let date =
            options.timestamp.as_ref().map(|format| DateFormat::new(format, TimeZone::system()));
        let stdout = BufWriter::with_capacity(64 << 10, io::stdout().lock());
        let (apps, is_stamping) = (Vec::new(), options.stamped);
        Self {
            output,
            options,
            date,
            stdout,
            apps,
            to_skip: 0,
            is_for_dev: false,
            is_stamping,
            unfinished: None,
        }
    }

    /// Creates a printer that words events for `pmr dev`.
    pub(crate) fn for_dev(output: &'a Output, options: &'a LogsArgs) -> Self {
        Self { is_for_dev: true, ..Self::new(output, options) }
    }

    pub(crate) fn wanted_kinds(&self) -> Vec<LogStream> {
        let LogsArgs { out, err, raw, format, .. } = *self.options;
        let kinds = [
            (LogStream::Out, out || !err),
            (LogStream::Err, err || !out),
            (LogStream::Event, !(out || err || raw || format)),
        ];
        kinds.into_iter().filter_map(|(kind, is_wanted)| is_wanted.then_some(kind)).collect()
    }

    /// How many of the batch's lines would be shown.
    pub(crate) fn count_lines(&self, batch: &LogBatch) -> usize {
        match batch.origin.kind {
            LogStream::Event => self.event(batch).iter().count(),
            LogStream::Out | LogStream::Err => lines(self.options, batch).count(),
        }
    }

    /// Leaves out the first `count` lines of output.
    pub(crate) fn skip_lines(&mut self, count: usize) {
        self.to_skip = count;
    }

    fn event(&self, batch: &LogBatch) -> Option<Event> {
        let event: Event = serde_json::from_slice(&batch.bytes).ok()?;
        let matches =
            self.options.grep.as_ref().is_none_or(|grep| grep.is_match(&event.change.to_string()));
        (matches && event.change.level() >= self.options.level.unwrap_or(LogLevel::Info))
            .then_some(event)
    }

    pub(crate) fn print_batch(&mut self, batch: &LogBatch) -> io::Result<()> {
        let LogBatch { app, origin, .. } = batch;
        if !self.wanted_kinds().contains(&origin.kind)
            || self.options.since.is_some_and(|since| origin.stamp < since)
        {
            return Ok(());
        }
        let time = self.date.as_ref().map(|format| format.show(origin.stamp));
        if origin.kind == LogStream::Event {
            return self.event(batch).map_or(Ok(()), |event| self.show_event(batch, &event, time));
        }

        let label = self.label(batch, time.as_deref());
        let time = time.unwrap_or_else(|| DateFormat::iso(origin.stamp));
        let speaker = Some((app.clone(), origin.slot, origin.kind));
        for FilteredLine { text, message, continues } in lines(self.options, batch) {
            if self.to_skip > 0 {
                self.to_skip -= 1;
            } else if self.options.format {
                self.begin_line(batch)?;
                let id = origin.slot.map(|id| id.to_string()).unwrap_or_default();
                let kind = if origin.kind == LogStream::Err { "error" } else { "out" };
                writeln!(
                    self.stdout,
                    "timestamp={time} app={app} id={id} type={kind} message={}",
                    String::from_utf8_lossy(&message)
                )?;
            } else if self.output.json {
                let mut json = json!(JsonLine::new(&message, &time, app, origin));
                json["level"] = LogLevel::of(&message, origin.kind).name().into();
                self.begin_line(batch)?;
                writeln!(self.stdout, "{json}")?;
            } else {
                if !(continues && self.unfinished == speaker) {
                    self.begin_line(batch)?;
                    self.stdout.write_all(label.as_bytes())?;
                }
                self.stdout.write_all(text)?;
                self.unfinished = if text.ends_with(b"\n") { None } else { speaker.clone() };
            }
        }
        Ok(())
    }

    fn show_event(
        &mut self,
        batch: &LogBatch,
        event: &Event,
        time: Option<String>,
    ) -> io::Result<()> {
        let level = event.change.level();
        if self.output.json {
            let json: Value = json!({
                "timestamp": time.unwrap_or_else(|| DateFormat::iso(batch.origin.stamp)),
                "type": "process_event",
                "status": event.change.name(),
                "app_name": event.app,
                "process_id": event.id,
                "level": level.name(),
                "message": event.change.to_string(),
            });
            self.begin_line(batch)?;
            return writeln!(self.stdout, "{json}");
        }
        let pid = event.pid.map(|pid| format!("pid {pid} ")).unwrap_or_default();
        let style = if level >= LogLevel::Error { AnsiStyle::RED } else { AnsiStyle::DIM };
        let text = match event.change {
            EventKind::Online | EventKind::Deleted if self.is_for_dev => return Ok(()),
            EventKind::Stopped if self.is_for_dev => "[pmr] waiting for a change".to_owned(),
            _ => format!("[pmr] {pid}{}", event.change),
        };
        let text = self.output.stdout.paint(style, &text);
        let label = self.label(batch, time.as_deref());
        self.begin_line(batch)?;
        writeln!(self.stdout, "{label}{text}")
    }

    fn label(&mut self, LogBatch { app, origin, .. }: &LogBatch, time: Option<&str>) -> String {
        let screen = self.output.stdout;
        let time = time.map(|time| screen.paint(AnsiStyle::DIM, time) + " ").unwrap_or_default();
        if self.options.raw {
            return time;
        }
        let rank = self.apps.iter().position(|known| known == app).unwrap_or_else(|| {
            self.apps.push(app.clone());
            self.apps.len() - 1
        });
        let colour = APP_COLOURS[rank % APP_COLOURS.len()];
        let id = origin.slot.map(|id| format!("{id}|")).unwrap_or_default();
        let bar =
            screen.paint(if origin.kind == LogStream::Err { AnsiStyle::RED } else { colour }, "|");
        format!("{time}{} {bar} ", screen.paint(colour, &format!("{id}{app}")))
    }

    fn begin_line(&mut self, batch: &LogBatch) -> io::Result<()> {
        self.break_line()?;
        if self.is_stamping { write!(self.stdout, "{} ", batch.origin.stamp) } else { Ok(()) }
    }

    pub(crate) fn end_history(&mut self) -> io::Result<()> {
        if std::mem::take(&mut self.is_stamping) {
            self.break_line()?;
            writeln!(self.stdout)?;
        }
        self.flush()
    }

    fn break_line(&mut self) -> io::Result<()> {
        self.unfinished.take().map_or(Ok(()), |_| self.stdout.write_all(b"\n"))
    }

    /// Leaves the screen at the start of a line.
    pub(crate) fn finish_line(&mut self) -> io::Result<()> {
        self.break_line().and_then(|()| self.flush())
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        self.stdout.flush()
    }
}

/// The stamp and the rest of a past line from `logs --stamped`. `None` at the end of the past.
pub(crate) fn split_stamp(line: &[u8]) -> Option<(u64, &[u8])> {
    let space = line.iter().position(|&byte| byte == b' ')?;
    Some((str::from_utf8(&line[..space]).ok()?.parse().ok()?, &line[space + 1..]))
}

fn lines<'a>(options: &'a LogsArgs, batch: &'a LogBatch) -> impl Iterator<Item = FilteredLine<'a>> {
    let line = |(number, text)| FilteredLine {
        text,
        message: batch.message(number, text),
        continues: number == 0 && batch.origin.continues,
    };
    logs::lines(&batch.bytes).enumerate().map(line).filter(|FilteredLine { message, .. }| {
        options.level.is_none_or(|least| LogLevel::of(message, batch.origin.kind) >= least)
            && options
                .grep
                .as_ref()
                .is_none_or(|grep| grep.is_match(&String::from_utf8_lossy(message)))
    })
}
