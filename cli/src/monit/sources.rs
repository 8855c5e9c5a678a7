//! The threads that wait. Each outlasts any daemon, and ends with the process.

use std::ops::RangeInclusive;
use std::sync::mpsc::SyncSender;
use std::thread::{sleep, spawn};
use std::time::Duration;

use pmr_core::Result;
use pmr_core::home::Home;
use pmr_core::logs::{Batch, History, Kind, Query, count_lines};
use pmr_core::protocol::{Control, Frame, Interest, Request};
use pmr_core::report::{AppReport, Sample};
use ratatui::crossterm::event::{self, Event};

use crate::daemon;
use crate::inspect::{self, Detail};

const PERIOD: Duration = Duration::from_secs(1);

pub(super) enum News {
    /// `None` once the terminal is gone.
    Input(Option<Event>),
    /// With their history now and then.
    Apps(Result<Vec<AppReport>>),
    Lines(Batch),
    Missed(u64),
    /// An order with this title has ended.
    Done(String, Result<()>),
}

/// A command for the daemon.
pub(super) struct Order {
    /// Such as "reload api".
    pub(super) title: String,
    pub(super) command: Control,
}

type Sender = SyncSender<News>;

pub(super) fn start(home: &Home, news: &Sender) {
    for source in [read_keys, poll_apps, follow_logs] {
        let (home, news) = (home.clone(), news.clone());
        spawn(move || source(&home, &news));
    }
}

fn read_keys(_: &Home, news: &Sender) {
    while let Ok(event) = event::read() {
        let _ = news.send(News::Input(Some(event)));
    }
    let _ = news.send(News::Input(None));
}

fn poll_apps(home: &Home, news: &Sender) {
    for round in (0..Sample::SPAN.div_duration_f32(PERIOD) as u32).cycle() {
        let detail = if round == 0 { Detail::History } else { Detail::Connections };
        let apps = inspect::apps(home, Vec::new(), detail).and_then(|apps| {
            if apps.is_empty() {
                daemon::ping(home)?.ok_or_else(|| daemon::absent(home))?;
            }
            Ok(apps)
        });
        let _ = news.send(News::Apps(apps));
        sleep(PERIOD);
    }
}

fn follow_logs(home: &Home, news: &Sender) {
    let mut seen = 0;
    loop {
        // What is wrong with the daemon shows in the poll.
        let _ = follow_one_daemon(home, news, &mut seen);
        sleep(PERIOD);
    }
}

/// `seen` is the stamp up to which nothing is still to come.
fn follow_one_daemon(home: &Home, news: &Sender, seen: &mut u64) -> Result<()> {
    let mut client = daemon::require(home, &Request::Logs(Interest::default()))?;
    while let Some(frame) = client.receive()? {
        match frame {
            Frame::Following { after } => {
                replay(home, news, *seen + 1..=after)?;
                *seen = after;
            }
            Frame::Output { app, origin, bytes } => {
                let Some(bytes) = client.receive_bytes(bytes) else { continue };
                *seen = origin.stamp;
                let _ = news.send(News::Lines(Batch { app, origin, bytes }));
            }
            Frame::Missed(count) => _ = news.send(News::Missed(count)),
            _ => return Err(daemon::out_of_turn()),
        }
    }
    Ok(())
}

/// Sends the last lines from the files: for each app apart, so that a noisy one hides no other,
/// unless there are too many for that.
fn replay(home: &Home, news: &Sender, stamps: RangeInclusive<u64>) -> Result<()> {
    const LINES: usize = 300;
    const MOST_SEARCHES: usize = 32;
    let names: Vec<String> = inspect::find(home, "all")?.into_iter().map(|app| app.name).collect();
    for apps in names.chunks(names.len().div_ceil(MOST_SEARCHES).max(1)) {
        let query = Query {
            interest: Interest { apps: apps.to_vec(), slots: Vec::new() },
            kinds: vec![Kind::Out, Kind::Err, Kind::Event],
            stamps: stamps.clone(),
        };
        for batch in History::seek(home, query, LINES, |batch| count_lines(&batch.bytes) as usize) {
            let _ = news.send(News::Lines(batch));
        }
    }
    Ok(())
}

pub(super) fn carry_out(home: &Home, Order { title, command }: Order, news: &Sender) {
    let (home, news) = (home.clone(), news.clone());
    spawn(move || _ = news.send(News::Done(title, outcome_of(&home, command))));
}

fn outcome_of(home: &Home, command: Control) -> Result<()> {
    let mut client = daemon::require(home, &Request::Control { command, wait: true })?;
    loop {
        // Its events come with the logs.
        if let Frame::Done(outcomes) = daemon::expect(&mut client)? {
            return outcomes.into_iter().find_map(|outcome| outcome.error).map_or(Ok(()), Err);
        }
    }
}
