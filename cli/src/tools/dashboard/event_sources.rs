//! The threads that wait. Each outlasts any daemon, and ends with the process.

use std::ops::RangeInclusive;
use std::sync::mpsc::SyncSender;
use std::thread::{sleep, spawn};
use std::time::Duration;

use pmr_core::Result;
use pmr_core::logs::{AppFilter, LogBatch, LogStream, TimelineQuery, TimelineReader, count_lines};
use pmr_core::protocol::report::{AppReport, UsageSample};
use pmr_core::protocol::{ControlCommand, Frame, Request};
use pmr_core::store::home::Home;
use ratatui::crossterm::event::{
    Event, {self},
};

use crate::client::{
    ReportDetail, {self},
};

const PERIOD: Duration = Duration::from_secs(1);

pub(super) enum UiEvent {
    /// `None` once the terminal is gone.
    Input(Option<Event>),
    /// With their history now and then.
    Apps(Result<Vec<AppReport>>),
    Lines(LogBatch),
    Missed(u64),
    /// An order with this title has ended.
    Done(String, Result<()>),
}

/// A command for the daemon.
pub(super) struct DashboardCommand {
    /// Such as "reload api".
    pub(super) title: String,
    pub(super) command: ControlCommand,
}

type UiEventSender = SyncSender<UiEvent>;

pub(super) fn start(home: &Home, news: &UiEventSender) {
    for source in [read_keys, poll_apps, follow_logs] {
        let (home, news) = (home.clone(), news.clone());
        spawn(move || source(&home, &news));
    }
}

fn read_keys(_: &Home, news: &UiEventSender) {
    while let Ok(event) = event::read() {
        let _ = news.send(UiEvent::Input(Some(event)));
    }
    let _ = news.send(UiEvent::Input(None));
}

fn poll_apps(home: &Home, news: &UiEventSender) {
    for round in (0..UsageSample::SPAN.div_duration_f32(PERIOD) as u32).cycle() {
        let detail = if round == 0 { ReportDetail::History } else { ReportDetail::Connections };
        let apps = client::list_apps(home, Vec::new(), detail).and_then(|apps| {
            if apps.is_empty() {
                client::ping(home)?.ok_or_else(|| client::no_daemon_error(home))?;
            }
            Ok(apps)
        });
        let _ = news.send(UiEvent::Apps(apps));
        sleep(PERIOD);
    }
}

fn follow_logs(home: &Home, news: &UiEventSender) {
    let mut seen = 0;
    loop {
        // What is wrong with the daemon shows in the poll.
        let _ = follow_one_daemon(home, news, &mut seen);
        sleep(PERIOD);
    }
}

/// `seen` is the stamp up to which nothing is still to come.
fn follow_one_daemon(home: &Home, news: &UiEventSender, seen: &mut u64) -> Result<()> {
    let mut client = client::send_request(home, &Request::Logs(AppFilter::default()))?;
    while let Some(frame) = client.receive()? {
        match frame {
            Frame::Following { after } => {
                replay(home, news, *seen + 1..=after)?;
                *seen = after;
            }
            Frame::Output { app, origin, bytes } => {
                let Some(bytes) = client.receive_bytes(bytes) else { continue };
                *seen = origin.stamp;
                let _ = news.send(UiEvent::Lines(LogBatch { app, origin, bytes }));
            }
            Frame::Missed(count) => _ = news.send(UiEvent::Missed(count)),
            _ => return Err(client::unexpected_reply_error()),
        }
    }
    Ok(())
}

/// Sends the last lines from the files: for each app apart, so that a noisy one hides no other,
/// unless there are too many for that.
fn replay(home: &Home, news: &UiEventSender, stamps: RangeInclusive<u64>) -> Result<()> {
    const LINES: usize = 300;
    const MOST_SEARCHES: usize = 32;
    let names: Vec<String> =
        client::find_apps(home, "all")?.into_iter().map(|app| app.name).collect();
    for apps in names.chunks(names.len().div_ceil(MOST_SEARCHES).max(1)) {
        let query = TimelineQuery {
            interest: AppFilter { apps: apps.to_vec(), slots: Vec::new() },
            kinds: vec![LogStream::Out, LogStream::Err, LogStream::Event],
            stamps: stamps.clone(),
        };
        for batch in
            TimelineReader::seek(home, query, LINES, |batch| count_lines(&batch.bytes) as usize)
        {
            let _ = news.send(UiEvent::Lines(batch));
        }
    }
    Ok(())
}

pub(super) fn carry_out(
    home: &Home,
    DashboardCommand { title, command }: DashboardCommand,
    news: &UiEventSender,
) {
    let (home, news) = (home.clone(), news.clone());
    spawn(move || _ = news.send(UiEvent::Done(title, outcome_of(&home, command))));
}

fn outcome_of(home: &Home, command: ControlCommand) -> Result<()> {
    let mut client = client::send_request(home, &Request::Control { command, wait: true })?;
    loop {
        // Its events come with the logs.
        if let Frame::Done(outcomes) = client::next_frame(&mut client)? {
            return outcomes.into_iter().find_map(|outcome| outcome.error).map_or(Ok(()), Err);
        }
    }
}
