//! The two streams. Results go to stdout; progress, notices and errors go to stderr.

use std::io::{self, ErrorKind, IsTerminal, Write};

use pmr_core::Error;
use serde::Serialize;

/// Why a command ends early.
pub(crate) enum Halt {
    Error(Error),
    /// It has failed, and has said why.
    Reported,
    /// The same, with this exit code in place of 1.
    Code(u8),
    /// Nobody reads our output any more, as after `| head`.
    PipeClosed,
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

impl From<io::Error> for Halt {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::BrokenPipe => Self::PipeClosed,
            _ => Self::Error(Error::new(format!("cannot print: {error}"))),
        }
    }
}

/// An ANSI style.
#[derive(Clone, Copy)]
pub(crate) struct Style(pub(crate) u8);

impl Style {
    pub(crate) const BOLD: Self = Self(1);
    pub(crate) const DIM: Self = Self(2);
    pub(crate) const RED: Self = Self(31);
    pub(crate) const GREEN: Self = Self(32);
    pub(crate) const YELLOW: Self = Self(33);
}

/// What one stream can show.
#[derive(Clone, Copy)]
pub(crate) struct Screen {
    pub(crate) colour: bool,
    /// Present on a terminal.
    pub(crate) width: Option<u16>,
}

impl Screen {
    fn of(stream: impl IsTerminal + std::os::fd::AsFd, no_color: bool) -> Self {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        let plain = no_color
            || variable("NO_COLOR").is_some()
            || variable("TERM").is_some_and(|t| t == "dumb");
        let columns = rustix::termios::tcgetwinsize(&stream).ok().map(|size| size.ws_col);
        Self {
            colour: stream.is_terminal() && !plain,
            width: columns.filter(|&columns| columns > 0),
        }
    }

    pub(crate) fn paint(self, style: Style, text: &str) -> String {
        if self.colour { format!("\x1b[{}m{text}\x1b[0m", style.0) } else { text.to_owned() }
    }
}

#[derive(Clone)]
pub(crate) struct Output {
    pub(crate) json: bool,
    pub(crate) silent: bool,
    pub(crate) stdout: Screen,
    pub(crate) stderr: Screen,
}

impl Output {
    pub(crate) fn new(json: bool, no_color: bool, silent: bool) -> Self {
        Self {
            json,
            silent,
            stdout: Screen::of(io::stdout(), no_color),
            stderr: Screen::of(io::stderr(), no_color),
        }
    }

    /// For work that reports in its own way.
    pub(crate) fn quiet() -> Self {
        Self::new(false, true, true)
    }

    pub(crate) fn line(&self, text: impl std::fmt::Display) -> Result<(), Halt> {
        Ok(io::stdout().write_all(format!("{text}\n").as_bytes())?)
    }

    pub(crate) fn json(&self, value: &impl Serialize) -> Result<(), Halt> {
        self.line(serde_json::to_string(value).map_err(io::Error::from)?)
    }

    /// Says that a command has done its work.
    pub(crate) fn confirm(&self, text: &str) -> Result<(), Halt> {
        if self.silent || self.json { Ok(()) } else { self.line(text) }
    }

    /// A failure to write here has nowhere to be reported.
    pub(crate) fn aside(&self, text: &str) {
        let _ = io::stderr().write_all(text.as_bytes());
    }

    pub(crate) fn note(&self, text: &str) {
        self.remark("note:", text);
    }

    pub(crate) fn warn(&self, text: &str) {
        self.remark("warning:", text);
    }

    /// A warning that `--silent` does not hide.
    pub(crate) fn insist(&self, text: &str) {
        Self { silent: false, ..*self }.warn(text);
    }

    fn remark(&self, label: &str, text: &str) {
        if !self.silent {
            self.aside(&format!("{} {text}\n", self.stderr.paint(Style::YELLOW, label)));
        }
    }

    /// Shows the cause, then any `evidence` from the app, then the next step.
    pub(crate) fn error(&self, app: Option<&str>, error: &Error, evidence: &[String]) {
        let label = self.stderr.paint(Style::RED, "error:");
        let app = app.map(|app| format!("{app}: ")).unwrap_or_default();
        let margin = self.stderr.paint(Style::DIM, "  │");
        let causes = error.cause.lines().map(|cause| format!("{label} {app}{cause}\n"));
        let evidence = evidence.iter().map(|line| format!("{margin} {line}\n"));
        let next_step = error.next_step.iter().map(|step| format!("{step}.\n"));
        self.aside(&causes.chain(evidence).chain(next_step).collect::<String>());
    }
}
