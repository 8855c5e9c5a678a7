//! The threads that wait for keys, reports, log lines and the results of commands.
//!
//! The threads that talk to the daemon reconnect when it restarts. No thread is joined: they all
//! end with the process.

use std::ops::RangeInclusive;
use std::sync::mpsc::SyncSender;
use std::thread;
use std::time::Duration;

use pmr_core::Result;
use pmr_core::logs::{AppFilter, LogBatch, LogStream, TimelineQuery, TimelineReader, count_lines};
use pmr_core::protocol::report::{AppReport, UsageSample};
use pmr_core::protocol::{ControlCommand, Frame, Request};
use pmr_core::store::home::Home;
use ratatui::crossterm::event::{self, Event};

use crate::client::{self, ReportDetail};

/// How often the apps are listed, and how often a lost log connection is retried.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// The usage history is requested only as often as the daemon adds a sample to it.
const POLLS_PER_HISTORY_REQUEST: u64 = UsageSample::SPAN.as_secs() / POLL_INTERVAL.as_secs();

/// How many past lines each search of the log files returns.
const PAST_LINES_PER_SEARCH: usize = 300;

/// With more apps than this, several apps share one search of the log files.
const MAX_LOG_SEARCHES: usize = 32;

/// An input to the dashboard.
pub(super) enum UiEvent {
    /// A key press, a paste or a resize.
    Input(Event),
    TerminalClosed,
    /// The latest reports. Only some of these events include the usage history.
    Apps(Result<Vec<AppReport>>),
    LogLines(LogBatch),
    /// The daemon skipped this many log lines, because the dashboard was too slow.
    MissedLines(u64),
    /// The [`DashboardCommand`] with this title has ended.
    CommandFinished {
        title: String,
        result: Result<()>,
    },
}

/// A command that the user has asked the daemon to run.
pub(super) struct DashboardCommand {
    /// The text that the user sees, such as "reload api". It also identifies a running command.
    pub(super) title: String,
    pub(super) command: ControlCommand,
}

type UiEventSender = SyncSender<UiEvent>;

/// Starts the threads that read the terminal, poll the apps and follow the logs.
pub(super) fn spawn_all(home: &Home, events: &UiEventSender) {
    spawn_source(home, events, |_, events| read_terminal(events));
    spawn_source(home, events, poll_apps);
    spawn_source(home, events, follow_logs);
}

/// Runs a command on a new thread, which sends [`UiEvent::CommandFinished`] when the command ends.
pub(super) fn spawn_command(home: &Home, command: DashboardCommand, events: &UiEventSender) {
    let DashboardCommand { title, command } = command;
    spawn_source(home, events, move |home, events| {
        let result = run_command(home, command);
        let _ = events.send(UiEvent::CommandFinished { title, result });
    });
}

fn spawn_source(
    home: &Home,
    events: &UiEventSender,
    source: impl FnOnce(&Home, &UiEventSender) + Send + 'static,
) {
    let home = home.clone();
    let events = events.clone();
    thread::spawn(move || source(&home, &events));
}

fn read_terminal(events: &UiEventSender) {
    while let Ok(event) = event::read() {
        let _ = events.send(UiEvent::Input(event));
    }
    let _ = events.send(UiEvent::TerminalClosed);
}

fn poll_apps(home: &Home, events: &UiEventSender) {
    for poll in (0..POLLS_PER_HISTORY_REQUEST).cycle() {
        let detail = if poll == 0 { ReportDetail::History } else { ReportDetail::Connections };
        let _ = events.send(UiEvent::Apps(list_apps(home, detail)));
        thread::sleep(POLL_INTERVAL);
    }
}

/// Lists the apps. Unlike [`client::list_apps`], this fails if no daemon is running.
fn list_apps(home: &Home, detail: ReportDetail) -> Result<Vec<AppReport>> {
    let apps = client::list_apps(home, Vec::new(), detail)?;
    if apps.is_empty() && client::ping(home)?.is_none() {
        return Err(client::no_daemon_error(home));
    }
    Ok(apps)
}

fn follow_logs(home: &Home, events: &UiEventSender) {
    let mut last_stamp = 0;
    loop {
        // The error is ignored, because `poll_apps` reports any problem with the daemon.
        let _ = follow_logs_until_disconnect(home, events, &mut last_stamp);
        thread::sleep(POLL_INTERVAL);
    }
}

/// Sends the log lines that are newer than `last_stamp`, and advances it. The next connection then
/// continues where this one ended.
fn follow_logs_until_disconnect(
    home: &Home,
    events: &UiEventSender,
    last_stamp: &mut u64,
) -> Result<()> {
    let mut client = client::send_request(home, &Request::Logs(AppFilter::default()))?;
    while let Some(frame) = client.receive()? {
        match frame {
            Frame::Following { after } => {
                send_past_lines(home, events, *last_stamp + 1..=after)?;
                *last_stamp = after;
            }
            Frame::Output { app, origin, bytes } => {
                let Some(bytes) = client.receive_bytes(bytes) else { continue };
                *last_stamp = origin.stamp;
                let _ = events.send(UiEvent::LogLines(LogBatch { app, origin, bytes }));
            }
            Frame::Missed(count) => {
                let _ = events.send(UiEvent::MissedLines(count));
            }
            _ => return Err(client::unexpected_reply_error()),
        }
    }
    Ok(())
}

/// Sends the last lines within `stamps` from the log files. Each app gets a search of its own where
/// possible, so that a noisy app does not hide the lines of the others.
fn send_past_lines(home: &Home, events: &UiEventSender, stamps: RangeInclusive<u64>) -> Result<()> {
    let names: Vec<String> =
        client::find_apps(home, "all")?.into_iter().map(|app| app.name).collect();
    let apps_per_search = names.len().div_ceil(MAX_LOG_SEARCHES).max(1);

    for apps in names.chunks(apps_per_search) {
        let query = TimelineQuery {
            interest: AppFilter { apps: apps.to_vec(), slots: Vec::new() },
            kinds: vec![LogStream::Out, LogStream::Err, LogStream::Event],
            stamps: stamps.clone(),
        };
        let line_count = |batch: &LogBatch| count_lines(&batch.bytes) as usize;
        for batch in TimelineReader::seek(home, query, PAST_LINES_PER_SEARCH, line_count) {
            let _ = events.send(UiEvent::LogLines(batch));
        }
    }
    Ok(())
}

/// Sends a command and waits until it ends. Fails with the error of the first app that failed.
fn run_command(home: &Home, command: ControlCommand) -> Result<()> {
    let mut client = client::send_request(home, &Request::Control { command, wait: true })?;
    loop {
        // The command's events are skipped here, because they also arrive with the logs.
        let Frame::Done(outcomes) = client::next_frame(&mut client)? else { continue };
        return match outcomes.into_iter().find_map(|outcome| outcome.error) {
            Some(error) => Err(error),
            None => Ok(()),
        };
    }
}
