//! Writes to the standard streams: results to stdout; progress, notes and errors to stderr.

use std::io::{
    ErrorKind, IsTerminal, Write, {self},
};
use std::os::fd::AsFd;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pmr_core::Error;
use serde::Serialize;

/// Why a command ends early.
pub(crate) enum EarlyExit {
    Error(Error),
    /// It has failed, and has said why.
    Reported,
    /// The command has printed all that it has to say, and exits with this code.
    Code(u8),
    /// Nobody reads our output any more, as after `| head`.
    PipeClosed,
}

impl From<Error> for EarlyExit {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

impl From<io::Error> for EarlyExit {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::BrokenPipe => Self::PipeClosed,
            _ => Self::Error(Error::new(format!("cannot print: {error}"))),
        }
    }
}

/// An ANSI style.
#[derive(Clone, Copy)]
pub(crate) struct AnsiStyle(pub(crate) u8);

impl AnsiStyle {
    pub(crate) const BOLD: Self = Self(1);
    pub(crate) const DIM: Self = Self(2);
    pub(crate) const RED: Self = Self(31);
    pub(crate) const GREEN: Self = Self(32);
    pub(crate) const YELLOW: Self = Self(33);
}

/// What one stream can show.
#[derive(Clone, Copy)]
pub(crate) struct TerminalInfo {
    pub(crate) colour: bool,
    /// Present on a terminal.
    pub(crate) width: Option<u16>,
}

impl TerminalInfo {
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

    pub(crate) fn paint(self, style: AnsiStyle, text: &str) -> String {
        if self.colour { format!("\x1b[{}m{text}\x1b[0m", style.0) } else { text.to_owned() }
    }
}

#[derive(Clone)]
pub(crate) struct Output {
    pub(crate) json: bool,
    pub(crate) silent: bool,
    pub(crate) stdout: TerminalInfo,
    pub(crate) stderr: TerminalInfo,
}

impl Output {
    pub(crate) fn new(json: bool, no_color: bool, silent: bool) -> Self {
        Self {
            json,
            silent,
            stdout: TerminalInfo::of(io::stdout(), no_color),
            stderr: TerminalInfo::of(io::stderr(), no_color),
        }
    }

    /// For work that reports in its own way.
    pub(crate) fn quiet() -> Self {
        Self::new(false, true, true)
    }

    pub(crate) fn print_line(&self, text: impl std::fmt::Display) -> Result<(), EarlyExit> {
        Ok(io::stdout().write_all(format!("{text}\n").as_bytes())?)
    }

    pub(crate) fn print_json(&self, value: &impl Serialize) -> Result<(), EarlyExit> {
        self.print_line(serde_json::to_string(value).map_err(io::Error::from)?)
    }

    /// Says that a command has done its work.
    pub(crate) fn print_success(&self, text: &str) -> Result<(), EarlyExit> {
        if self.silent || self.json { Ok(()) } else { self.print_line(text) }
    }

    /// A failure to write here has nowhere to be reported.
    pub(crate) fn print_stderr(&self, text: &str) {
        let _ = io::stderr().write_all(text.as_bytes());
    }

    pub(crate) fn note(&self, text: &str) {
        self.remark("note:", text);
    }

    pub(crate) fn warn(&self, text: &str) {
        self.remark("warning:", text);
    }

    /// A warning that `--silent` does not hide.
    pub(crate) fn warn_always(&self, text: &str) {
        Self { silent: false, ..*self }.warn(text);
    }

    fn remark(&self, label: &str, text: &str) {
        if !self.silent {
            self.print_stderr(&format!("{} {text}\n", self.stderr.paint(AnsiStyle::YELLOW, label)));
        }
    }

    /// Shows the cause, then any `evidence` from the app, then the next step.
    pub(crate) fn print_error(&self, app: Option<&str>, error: &Error, evidence: &[String]) {
        let label = self.stderr.paint(AnsiStyle::RED, "error:");
        let app = app.map(|app| format!("{app}: ")).unwrap_or_default();
        let margin = self.stderr.paint(AnsiStyle::DIM, "  │");
        let causes = error.cause.lines().map(|cause| format!("{label} {app}{cause}\n"));
        let evidence = evidence.iter().map(|line| format!("{margin} {line}\n"));
        let next_step = error.next_step.iter().map(|step| format!("{step}.\n"));
        self.print_stderr(&causes.chain(evidence).chain(next_step).collect::<String>());
    }
}

/// A quiet app would leave `pmr logs | head` hanging, with no write to fail.
pub(crate) fn exit_when_stdout_closes() {
    std::thread::spawn(|| {
        if poll(&mut [PollFd::new(io::stdout().as_fd(), PollFlags::empty())], PollTimeout::NONE)
            == Ok(1)
        {
            std::process::exit(0);
        }
    });
}
