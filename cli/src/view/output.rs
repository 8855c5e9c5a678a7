//! Writes to the standard streams: results to stdout; progress, notes and errors to stderr.

use std::fmt::Display;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::fd::AsFd;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pmr_core::{Context, Error};
use serde::Serialize;

use super::sanitize::escape_controls;

/// Why a command ends early. `main` turns this into the exit code.
pub(crate) enum EarlyExit {
    /// The command failed, and `main` must print this error.
    Error(Error),
    /// The command failed, and has already printed why.
    Reported,
    /// The command has printed all of its output, and exits with this code.
    Code(u8),
    /// The reader of stdout has closed it, as in `pmr list | head`. This is not a failure.
    PipeClosed,
}

impl EarlyExit {
    /// Converts an error from a write to stdout. Any other I/O error needs its own message.
    pub(crate) fn from_stdout_error(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::BrokenPipe => Self::PipeClosed,
            _ => Self::Error(Error::new(format!("cannot print: {error}"))),
        }
    }
}

impl From<Error> for EarlyExit {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// A colour or text attribute, as the number in its ANSI escape sequence.
#[derive(Clone, Copy)]
pub(crate) struct AnsiStyle(pub(crate) u8);

impl AnsiStyle {
    pub(crate) const BOLD: Self = Self(1);
    pub(crate) const DIM: Self = Self(2);
    pub(crate) const RED: Self = Self(31);
    pub(crate) const GREEN: Self = Self(32);
    pub(crate) const YELLOW: Self = Self(33);
}

/// What stdout or stderr can display.
#[derive(Clone, Copy)]
pub(crate) struct TerminalInfo {
    /// Whether escape sequences may be written to the stream.
    pub(crate) colour: bool,
    /// The number of columns. `None` if the stream is not a terminal, or its size is unknown.
    pub(crate) width: Option<u16>,
}

impl TerminalInfo {
    fn detect(stream: impl IsTerminal + AsFd, no_color: bool) -> Self {
        let is_colour_disabled = no_color
            || std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
            || std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        let columns = rustix::termios::tcgetwinsize(&stream).ok().map(|size| size.ws_col);
        Self {
            colour: stream.is_terminal() && !is_colour_disabled,
            width: columns.filter(|&columns| columns > 0),
        }
    }

    /// Returns `text` in `style`, or unchanged if the stream has no colour.
    pub(crate) fn paint(self, style: AnsiStyle, text: &str) -> String {
        if self.colour { format!("\x1b[{}m{text}\x1b[0m", style.0) } else { text.to_owned() }
    }
}

/// Prints a command's output in the way that the global flags ask for.
#[derive(Clone)]
pub(crate) struct Output {
    /// `--json`: print results as JSON.
    pub(crate) json: bool,
    /// `--silent`: print no progress, notes, warnings or success messages.
    pub(crate) silent: bool,
    pub(crate) stdout: TerminalInfo,
    pub(crate) stderr: TerminalInfo,
}

impl Output {
    pub(crate) fn new(json: bool, no_color: bool, silent: bool) -> Self {
        Self {
            json,
            silent,
            stdout: TerminalInfo::detect(io::stdout(), no_color),
            stderr: TerminalInfo::detect(io::stderr(), no_color),
        }
    }

    /// Returns a silent output with no colour, for callers that report progress themselves.
    pub(crate) fn quiet() -> Self {
        Self::new(false, true, true)
    }

    /// Writes `text` to stdout as it is.
    pub(crate) fn print(&self, text: &str) -> Result<(), EarlyExit> {
        io::stdout().write_all(text.as_bytes()).map_err(EarlyExit::from_stdout_error)
    }

    /// Writes `text` and a newline to stdout.
    pub(crate) fn print_line(&self, text: impl Display) -> Result<(), EarlyExit> {
        self.print(&format!("{text}\n"))
    }

    /// Writes a line that quotes an app or a user to stdout, with its control characters as text.
    pub(crate) fn print_escaped(&self, text: impl Display) -> Result<(), EarlyExit> {
        self.print_line(escape_controls(&text.to_string()))
    }

    /// Writes `value` to stdout as one line of JSON.
    pub(crate) fn print_json(&self, value: &impl Serialize) -> Result<(), EarlyExit> {
        self.print_line(serde_json::to_string(value).cannot("print")?)
    }

    /// Writes a success message to stdout, unless `--silent` or `--json` was given.
    pub(crate) fn print_success(&self, text: &str) -> Result<(), EarlyExit> {
        if self.silent || self.json { Ok(()) } else { self.print_escaped(text) }
    }

    /// Writes `text` to stderr as it is, even with `--silent`.
    pub(crate) fn print_stderr(&self, text: &str) {
        // There is nowhere left to report a failure to write to stderr.
        let _ = io::stderr().write_all(text.as_bytes());
    }

    /// Writes a note to stderr, unless `--silent` was given.
    pub(crate) fn note(&self, text: &str) {
        if !self.silent {
            self.print_labelled("note:", text);
        }
    }

    /// Writes a warning to stderr, unless `--silent` was given.
    pub(crate) fn warn(&self, text: &str) {
        if !self.silent {
            self.warn_always(text);
        }
    }

    /// Writes a warning to stderr, even with `--silent`.
    pub(crate) fn warn_always(&self, text: &str) {
        self.print_labelled("warning:", text);
    }

    fn print_labelled(&self, label: &str, text: &str) {
        let label = self.stderr.paint(AnsiStyle::YELLOW, label);
        self.print_stderr(&format!("{label} {}\n", escape_controls(text)));
    }

    /// Writes an error to stderr: its cause, then the lines of `app_output`, then its next step.
    pub(crate) fn print_error(&self, app: Option<&str>, error: &Error, app_output: &[String]) {
        let label = self.stderr.paint(AnsiStyle::RED, "error:");
        let app_prefix = app.map(|app| escape_controls(app) + ": ").unwrap_or_default();
        let margin = self.stderr.paint(AnsiStyle::DIM, "  │");

        let mut text = String::new();
        for cause in error.cause.lines() {
            text += &format!("{label} {app_prefix}{}\n", escape_controls(cause));
        }
        for line in app_output {
            text += &format!("{margin} {}\n", escape_controls(line));
        }
        if let Some(next_step) = &error.next_step {
            text += &format!("{}.\n", escape_controls(next_step));
        }
        self.print_stderr(&text);
    }
}

/// Prints an error, or the help or version text, from clap.
pub(crate) fn print_usage_error(error: &clap::Error) {
    // clap quotes arguments among its own colours, where the two cannot be told apart. Its plain
    // form of the message has neither's escape sequences.
    let quotes_controls = error.context().any(|(_, value)| {
        let text = value.to_string();
        escape_controls(&text) != text
    });
    if quotes_controls {
        Output::quiet().print_stderr(&escape_controls(&error.to_string()));
    } else {
        let _ = error.print();
    }
}

/// Starts a thread that exits the process with code 0 when the reader of stdout closes it.
///
/// Otherwise only a failed write would reveal the closed pipe, and `pmr logs | head` would hang for
/// as long as the app prints nothing.
pub(crate) fn exit_when_stdout_closes() {
    std::thread::spawn(|| {
        // With no events requested, `poll` returns only for an error or a hang-up.
        let stdout = io::stdout();
        let mut poll_fds = [PollFd::new(stdout.as_fd(), PollFlags::empty())];
        if poll(&mut poll_fds, PollTimeout::NONE) == Ok(1) {
            std::process::exit(0);
        }
    });
}
