//! Takes over the terminal, and gives it back however the process ends.

use std::io::{
    Stdout, stdout, {self},
};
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

const ENDINGS: [Signal; 7] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGALRM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
];

pub(super) struct TerminalGuard(Terminal<CrosstermBackend<Stdout>>);

impl TerminalGuard {
    /// This must come before any other thread, so that all of them block the signals.
    pub(super) fn take() -> io::Result<Self> {
        let endings = SigSet::from_iter(ENDINGS);
        endings.thread_block()?;
        // Whoever holds the lock until the exit keeps a late frame off the restored screen.
        let setting_up = stdout().lock();
        thread::spawn(move || {
            if let Ok(signal) = endings.wait() {
                let _last_word = stdout().lock();
                restore();
                process::exit(128 + signal as i32);
            }
        });
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            let _last_word = stdout().lock();
            restore();
            report(panic);
            process::exit(101);
        }));

        let screen = Self(Terminal::new(CrosstermBackend::new(stdout()))?);
        enable_raw_mode()?;
        // Pasted text must not pass for keys that stop an app and confirm it.
        execute!(stdout(), EnterAlternateScreen, EnableBracketedPaste)?;
        drop(setting_up);
        Ok(screen)
    }

    pub(super) fn draw(&mut self, render: impl FnOnce(&mut Frame)) -> io::Result<()> {
        self.0.draw(render).map(drop)
    }
}

impl Drop for TerminalGuard {
    fn drop(&mut self) {
        restore();
    }
}

/// The terminal may be gone, and then there is nobody to tell.
fn restore() {
    let _ = disable_raw_mode();
    let _ = execute!(stdout(), DisableBracketedPaste, LeaveAlternateScreen, Show);
}
