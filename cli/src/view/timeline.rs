//! Filters and prints batches of log lines and events, from the log files or from the daemon.

use std::borrow::Cow;
use std::io::{self, BufWriter, StdoutLock, Write};

use jiff::tz::TimeZone;
use pmr_core::event::{Event, EventKind};
use pmr_core::logs::{self, DateFormat, JsonLine, LogBatch, LogLevel, LogStream};
use serde_json::json;

use super::output::{AnsiStyle, EarlyExit, Output};
use super::sanitize::escape_controls;
use crate::args::LogsArgs;

const STDOUT_BUFFER_BYTES: usize = 64 * 1024;

/// The colours of app labels: cyan, green, magenta, yellow and blue, and then their bright forms.
/// Red is reserved for marking stderr.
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

/// Prints log batches to stdout, as the flags of `pmr logs` specify. The output is buffered.
pub(crate) struct TimelinePrinter<'a> {
    output: &'a Output,
    args: &'a LogsArgs,
    /// The format that `--timestamp` selects.
    date_format: Option<DateFormat>,
    stdout: BufWriter<StdoutLock<'static>>,
    /// The apps in the order in which they first appeared. That order decides their colours.
    seen_apps: Vec<String>,
    lines_to_skip: usize,
    /// Whether events are worded for `pmr dev`, where a stopped app waits for a file to change.
    is_for_dev: bool,
    /// Whether each line is prefixed with its stamp, which [`split_stamp`] reads.
    prints_stamps: bool,
    /// The source of the last line printed, if that line has no newline yet.
    unfinished_line: Option<LineSource>,
}

/// The stream of a worker that a line comes from.
#[derive(PartialEq)]
struct LineSource {
    app: String,
    slot: Option<u32>,
    stream: LogStream,
}

impl LineSource {
    fn of(batch: &LogBatch) -> Self {
        Self { app: batch.app.clone(), slot: batch.origin.slot, stream: batch.origin.kind }
    }
}

/// A line that has passed `--level` and `--grep`.
struct FilteredLine<'a> {
    /// The line as it is in the log file.
    text: &'a [u8],
    /// The part of the line that the app wrote.
    message: Cow<'a, [u8]>,
    /// Whether this is the rest of a line that began in an earlier batch.
    is_continuation: bool,
}

impl<'a> TimelinePrinter<'a> {
    pub(crate) fn new(output: &'a Output, args: &'a LogsArgs) -> Self {
        let date_format =
            args.timestamp.as_ref().map(|pattern| DateFormat::new(pattern, TimeZone::system()));
        Self {
            output,
            args,
            date_format,
            stdout: BufWriter::with_capacity(STDOUT_BUFFER_BYTES, io::stdout().lock()),
            seen_apps: Vec::new(),
            lines_to_skip: 0,
            is_for_dev: false,
            prints_stamps: args.stamped,
            unfinished_line: None,
        }
    }

    /// Creates a printer that words events for `pmr dev`.
    pub(crate) fn for_dev(output: &'a Output, args: &'a LogsArgs) -> Self {
        Self { is_for_dev: true, ..Self::new(output, args) }
    }

    /// Returns the streams that the flags select.
    pub(crate) fn wanted_streams(&self) -> Vec<LogStream> {
        let all_streams = [LogStream::Out, LogStream::Err, LogStream::Event];
        all_streams.into_iter().filter(|&stream| self.wants_stream(stream)).collect()
    }

    fn wants_stream(&self, stream: LogStream) -> bool {
        let LogsArgs { out, err, raw, format, .. } = *self.args;
        match stream {
            LogStream::Out => out || !err,
            LogStream::Err => err || !out,
            LogStream::Event => !(out || err || raw || format),
        }
    }

    /// Counts the lines of `batch` that pass `--level` and `--grep`. An event is one line.
    pub(crate) fn count_lines(&self, batch: &LogBatch) -> usize {
        match batch.origin.kind {
            LogStream::Event if filtered_event(self.args, batch).is_some() => 1,
            LogStream::Event => 0,
            LogStream::Out | LogStream::Err => filtered_lines(self.args, batch).count(),
        }
    }

    /// Makes the printer leave out the next `count` lines of app output.
    pub(crate) fn skip_lines(&mut self, count: usize) {
        self.lines_to_skip = count;
    }

    /// Prints the lines or the event of `batch` that pass the filters.
    pub(crate) fn print_batch(&mut self, batch: &LogBatch) -> Result<(), EarlyExit> {
        let is_too_old = self.args.since.is_some_and(|since| batch.origin.stamp < since);
        if is_too_old || !self.wants_stream(batch.origin.kind) {
            return Ok(());
        }

        let result = match batch.origin.kind {
            LogStream::Event => self.write_event(batch),
            LogStream::Out | LogStream::Err => self.write_lines(batch),
        };
        result.map_err(EarlyExit::from_stdout_error)
    }

    /// Marks the end of the past lines, and flushes them.
    ///
    /// With `--stamped`, this prints a blank line. The lines that follow have no stamp.
    pub(crate) fn end_history(&mut self) -> Result<(), EarlyExit> {
        if self.prints_stamps {
            self.prints_stamps = false;
            self.end_unfinished_line().map_err(EarlyExit::from_stdout_error)?;
            writeln!(self.stdout).map_err(EarlyExit::from_stdout_error)?;
        }
        self.flush()
    }

    /// Ends an unfinished line and flushes, so that the cursor is at the start of a line.
    pub(crate) fn finish_line(&mut self) -> Result<(), EarlyExit> {
        self.end_unfinished_line().map_err(EarlyExit::from_stdout_error)?;
        self.flush()
    }

    pub(crate) fn flush(&mut self) -> Result<(), EarlyExit> {
        self.stdout.flush().map_err(EarlyExit::from_stdout_error)
    }

    fn write_lines(&mut self, batch: &LogBatch) -> io::Result<()> {
        let label = self.label(batch);
        let time = self.format_time(batch);
        for line in filtered_lines(self.args, batch) {
            if self.lines_to_skip > 0 {
                self.lines_to_skip -= 1;
            } else if self.args.format {
                self.write_key_value_line(batch, &line, &time)?;
            } else if self.output.json {
                self.write_json_line(batch, &line, &time)?;
            } else {
                self.write_text_line(batch, &line, &label)?;
            }
        }
        Ok(())
    }

    fn write_key_value_line(
        &mut self,
        batch: &LogBatch,
        line: &FilteredLine,
        time: &str,
    ) -> io::Result<()> {
        let app = escape_controls(&batch.app);
        let id = batch.origin.slot.map(|id| id.to_string()).unwrap_or_default();
        let stream = if batch.origin.kind == LogStream::Err { "error" } else { "out" };
        let message = escape_controls(&String::from_utf8_lossy(&line.message));

        self.begin_line(batch)?;
        writeln!(self.stdout, "timestamp={time} app={app} id={id} type={stream} message={message}")
    }

    fn write_json_line(
        &mut self,
        batch: &LogBatch,
        line: &FilteredLine,
        time: &str,
    ) -> io::Result<()> {
        let mut json = json!(JsonLine::new(&line.message, time, &batch.app, &batch.origin));
        json["level"] = LogLevel::of(&line.message, batch.origin.kind).name().into();

        self.begin_line(batch)?;
        writeln!(self.stdout, "{json}")
    }

    fn write_text_line(
        &mut self,
        batch: &LogBatch,
        line: &FilteredLine,
        label: &str,
    ) -> io::Result<()> {
        // A continuation joins its first part only if nothing else was printed between them.
        let joins_last_line =
            line.is_continuation && self.unfinished_line == Some(LineSource::of(batch));
        if !joins_last_line {
            self.begin_line(batch)?;
            self.stdout.write_all(label.as_bytes())?;
        }

        self.stdout.write_all(line.text)?;
        self.unfinished_line =
            if line.text.ends_with(b"\n") { None } else { Some(LineSource::of(batch)) };
        Ok(())
    }

    fn write_event(&mut self, batch: &LogBatch) -> io::Result<()> {
        let Some(event) = filtered_event(self.args, batch) else { return Ok(()) };
        if self.output.json {
            self.write_json_event(batch, &event)
        } else {
            self.write_text_event(batch, &event)
        }
    }

    fn write_json_event(&mut self, batch: &LogBatch, event: &Event) -> io::Result<()> {
        let json = json!({
            "timestamp": self.format_time(batch),
            "type": "process_event",
            "status": event.change.name(),
            "app_name": event.app,
            "process_id": event.id,
            "level": event.change.level().name(),
            "message": event.change.to_string(),
        });

        self.begin_line(batch)?;
        writeln!(self.stdout, "{json}")
    }

    fn write_text_event(&mut self, batch: &LogBatch, event: &Event) -> io::Result<()> {
        let pid = event.pid.map(|pid| format!("pid {pid} ")).unwrap_or_default();
        let text = match event.change {
            EventKind::Online | EventKind::Deleted if self.is_for_dev => return Ok(()),
            EventKind::Stopped if self.is_for_dev => "[pmr] waiting for a change".to_owned(),
            _ => format!("[pmr] {pid}{}", event.change),
        };
        let is_error = event.change.level() >= LogLevel::Error;
        let style = if is_error { AnsiStyle::RED } else { AnsiStyle::DIM };
        let text = self.output.stdout.paint(style, &escape_controls(&text));
        let label = self.label(batch);

        self.begin_line(batch)?;
        writeln!(self.stdout, "{label}{text}")
    }

    /// Formats the time of `batch` as `--timestamp` specifies, or else in ISO 8601.
    fn format_time(&self, batch: &LogBatch) -> String {
        match &self.date_format {
            Some(date_format) => date_format.show(batch.origin.stamp),
            None => DateFormat::iso(batch.origin.stamp),
        }
    }

    /// Returns the prefix for the lines of `batch`, such as `0|api | `.
    ///
    /// `--timestamp` puts the time in front of it, and `--raw` leaves out all but that time.
    fn label(&mut self, batch: &LogBatch) -> String {
        let terminal = self.output.stdout;
        let time = if self.date_format.is_some() {
            terminal.paint(AnsiStyle::DIM, &self.format_time(batch)) + " "
        } else {
            String::new()
        };
        if self.args.raw {
            return time;
        }

        let colour = self.app_colour(&batch.app);
        let id = batch.origin.slot.map(|id| format!("{id}|")).unwrap_or_default();
        let name = terminal.paint(colour, &format!("{id}{}", escape_controls(&batch.app)));
        let bar_colour = if batch.origin.kind == LogStream::Err { AnsiStyle::RED } else { colour };
        let bar = terminal.paint(bar_colour, "|");
        format!("{time}{name} {bar} ")
    }

    /// Returns the colour of `app`. An app that is new gets the next colour.
    fn app_colour(&mut self, app: &str) -> AnsiStyle {
        let index = match self.seen_apps.iter().position(|seen| seen == app) {
            Some(index) => index,
            None => {
                self.seen_apps.push(app.to_owned());
                self.seen_apps.len() - 1
            }
        };
        APP_COLOURS[index % APP_COLOURS.len()]
    }

    fn begin_line(&mut self, batch: &LogBatch) -> io::Result<()> {
        self.end_unfinished_line()?;
        if self.prints_stamps {
            write!(self.stdout, "{} ", batch.origin.stamp)?;
        }
        Ok(())
    }

    fn end_unfinished_line(&mut self) -> io::Result<()> {
        if self.unfinished_line.take().is_some() {
            self.stdout.write_all(b"\n")?;
        }
        Ok(())
    }
}

/// Splits a past line of `pmr logs --stamped` into its stamp and its text.
///
/// Returns `None` for the blank line that ends the past lines.
pub(crate) fn split_stamp(line: &[u8]) -> Option<(u64, &[u8])> {
    let space = line.iter().position(|&byte| byte == b' ')?;
    let stamp = str::from_utf8(&line[..space]).ok()?.parse().ok()?;
    Some((stamp, &line[space + 1..]))
}

/// Returns the event in `batch` if it passes `--level` and `--grep`.
///
/// Without `--level`, events below the info level are left out.
fn filtered_event(args: &LogsArgs, batch: &LogBatch) -> Option<Event> {
    let event: Event = serde_json::from_slice(&batch.bytes).ok()?;
    let has_level = event.change.level() >= args.level.unwrap_or(LogLevel::Info);
    let has_match = args.grep.as_ref().is_none_or(|grep| grep.is_match(&event.change.to_string()));
    (has_level && has_match).then_some(event)
}

/// Returns the lines of `batch` that pass `--level` and `--grep`.
fn filtered_lines<'a>(
    args: &'a LogsArgs,
    batch: &'a LogBatch,
) -> impl Iterator<Item = FilteredLine<'a>> {
    logs::lines(&batch.bytes)
        .enumerate()
        .map(|(index, text)| FilteredLine {
            text,
            message: batch.message(index, text),
            is_continuation: index == 0 && batch.origin.continues,
        })
        .filter(|line| passes_filters(args, &line.message, batch.origin.kind))
}

fn passes_filters(args: &LogsArgs, message: &[u8], stream: LogStream) -> bool {
    if args.level.is_some_and(|min_level| LogLevel::of(message, stream) < min_level) {
        return false;
    }
    args.grep.as_ref().is_none_or(|grep| grep.is_match(&String::from_utf8_lossy(message)))
}
