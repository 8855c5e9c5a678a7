//! Puts the terminal in full-screen mode, and restores it after a return, a panic or a signal.

use std::io::{self, Stdout, stdout};
use std::{panic, process, thread};

use nix::sys::signal::{SigSet, Signal};
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::cursor::Show;
use ratatui::crossterm::event::{DisableBracketedPaste, EnableBracketedPaste};
use ratatui::crossterm::execute;
use ratatui::crossterm::terminal::{
    EnterAlternateScreen, LeaveAlternateScreen, disable_raw_mode, enable_raw_mode,
};
use ratatui::{Frame, Terminal};

/// The signals that would otherwise end the process and leave the terminal in raw mode.
const EXIT_SIGNALS: [Signal; 7] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGALRM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
];

/// As in a shell, the exit code after a signal is this plus the signal's number.
const SIGNAL_EXIT_CODE_BASE: i32 = 128;

/// The exit code that Rust uses for a panic.
const PANIC_EXIT_CODE: i32 = 101;

/// The terminal in full-screen mode. Dropping it restores the terminal.
pub(super) struct TerminalGuard(Terminal<CrosstermBackend<Stdout>>);

impl TerminalGuard {
    /// Enters raw mode and the alternate screen.
    ///
    /// Call this before any other thread starts. It blocks [`EXIT_SIGNALS`], and only threads that
    /// start later inherit that signal mask.
    pub(super) fn enter() -> io::Result<Self> {
        let signals = SigSet::from_iter(EXIT_SIGNALS);
        signals.thread_block()?;

        // This lock makes the signal thread wait, so that it cannot restore the terminal before the
        // setup below is complete.
        let setup_lock = stdout().lock();
        thread::spawn(move || restore_and_exit_on_signal(&signals));
        install_panic_hook();

        let guard = Self(Terminal::new(CrosstermBackend::new(stdout()))?);
        enable_raw_mode()?;
        // Without bracketed paste, pasted text could contain the keys that stop an app and confirm.
        execute!(stdout(), EnterAlternateScreen, EnableBracketedPaste)?;
        drop(setup_lock);
        Ok(guard)
    }

    pub(super) fn draw(&mut self, render: impl FnOnce(&mut Frame)) -> io::Result<()> {
        self.0.draw(render)?;
        Ok(())
    }
}

impl Drop for TerminalGuard {
    fn drop(&mut self) {
        restore_terminal();
    }
}

fn restore_and_exit_on_signal(signals: &SigSet) {
    let Ok(signal) = signals.wait() else { return };
    // The lock is held until the exit, so that the main thread cannot draw on the restored screen.
    let _stdout_lock = stdout().lock();
    restore_terminal();
    process::exit(SIGNAL_EXIT_CODE_BASE + signal as i32);
}

/// Makes a panic on any thread restore the terminal, print its message and end the process.
fn install_panic_hook() {
    let previous_hook = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        // The lock is held until the exit, so that no other thread can draw over the message.
        let _stdout_lock = stdout().lock();
        restore_terminal();
        previous_hook(info);
        process::exit(PANIC_EXIT_CODE);
    }));
}

/// Errors are ignored: they mean that the terminal is gone, so there is nowhere to report them.
fn restore_terminal() {
    let _ = disable_raw_mode();
    let _ = execute!(stdout(), DisableBracketedPaste, LeaveAlternateScreen, Show);
}
