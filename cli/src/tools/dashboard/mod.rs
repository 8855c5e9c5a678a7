//! The terminal dashboard of `pmr monit`.
//!
//! The main thread only updates and draws the [`Dashboard`]. Everything that can block, on a key
//! press or on the daemon, runs on a thread in [`event_sources`] and sends a [`UiEvent`] to it.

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

/// A flood of output is drawn no more often than this.
const FRAME: Duration = Duration::from_millis(200);

pub(crate) fn run(home: &Home, output: &Output) -> Result<(), EarlyExit> {
    let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    if !stdin().is_terminal() || !stdout().is_terminal() || is_dumb {
        let error = Error::new("the dashboard needs a terminal");
        return Err(error
            .next("Over ssh, pass -t. In a script, use `pmr jlist` or `pmr metrics`")
            .into());
    }
    let mut screen = TerminalGuard::take()?;
    // When this is full the sources wait, and the daemon leaves out the lines that we miss.
    let (sender, inbox) = sync_channel(16);
    event_sources::start(home, &sender);

    let (mut dashboard, mut due) = (Dashboard::default(), Some(Instant::now()));
    loop {
        if due.take_if(|due| *due <= Instant::now()).is_some() {
            screen.draw(|frame| draw::draw(frame, &mut dashboard, output.stdout.colour))?;
        }
        let patience =
            due.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
        let Ok(news) = inbox.recv_timeout(patience) else { continue };
        due = match news {
            UiEvent::Lines(_) | UiEvent::Missed(_) => due.or(Some(Instant::now() + FRAME)),
            _ => Some(Instant::now()),
        };
        match dashboard.learn(news) {
            Some(UiAction::Quit) => return Ok(()),
            Some(UiAction::Run(order)) => event_sources::carry_out(home, order, &sender),
            None => {}
        }
    }
}
