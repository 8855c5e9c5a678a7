//! The terminal dashboard of `pmr monit`.
//!
//! The main thread only updates and draws the [`Dashboard`]. Everything that can block, on a key
//! press or on the daemon, runs on a thread in [`event_sources`] and sends it a [`UiEvent`].

mod draw;
mod event_sources;
mod scrollback;
mod state;
mod terminal;
mod trends;

use std::io::{IsTerminal, stdin, stdout};
use std::sync::mpsc::sync_channel;
use std::time::{Duration, Instant};

use event_sources::UiEvent;
use pmr_core::Error;
use pmr_core::store::home::Home;
use state::{Dashboard, UiAction};
use terminal::TerminalGuard;

use crate::view::{EarlyExit, Output};

/// How long new log lines wait to be drawn, so that a flood of output causes few redraws.
const LOG_REDRAW_DELAY: Duration = Duration::from_millis(200);

/// When the event queue is full its senders block, and the daemon then skips the log lines that the
/// dashboard cannot keep up with.
const EVENT_QUEUE_LEN: usize = 16;

/// Shows the dashboard until the user quits.
pub(crate) fn run(home: &Home, output: &Output) -> Result<(), EarlyExit> {
    check_terminal()?;
    let mut terminal = TerminalGuard::enter().map_err(EarlyExit::from_stdout_error)?;
    let (sender, events) = sync_channel(EVENT_QUEUE_LEN);
    event_sources::spawn_all(home, &sender);

    let mut dashboard = Dashboard::default();
    // `None` while the screen is up to date.
    let mut redraw_at = Some(Instant::now());
    loop {
        if redraw_at.is_some_and(|deadline| deadline <= Instant::now()) {
            terminal
                .draw(|frame| draw::draw(frame, &mut dashboard, output.stdout.colour))
                .map_err(EarlyExit::from_stdout_error)?;
            redraw_at = None;
        }

        let timeout = match redraw_at {
            Some(deadline) => deadline.saturating_duration_since(Instant::now()),
            None => Duration::MAX,
        };
        let Ok(event) = events.recv_timeout(timeout) else { continue };

        let is_log_event = matches!(event, UiEvent::LogLines(_) | UiEvent::MissedLines(_));
        if !is_log_event {
            redraw_at = Some(Instant::now());
        } else if redraw_at.is_none() {
            redraw_at = Some(Instant::now() + LOG_REDRAW_DELAY);
        }

        match dashboard.handle_event(event) {
            Some(UiAction::Quit) => return Ok(()),
            Some(UiAction::Run(command)) => event_sources::spawn_command(home, command, &sender),
            None => {}
        }
    }
}

fn check_terminal() -> pmr_core::Result<()> {
    let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    if !stdin().is_terminal() || !stdout().is_terminal() || is_dumb {
        return Err(Error::new("the dashboard needs a terminal")
            .next("Over ssh, pass -t. In a script, use `pmr jlist` or `pmr metrics`"));
    }
    Ok(())
}
