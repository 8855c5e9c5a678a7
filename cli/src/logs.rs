//! `logs`, `flush` and `reloadLogs`.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;

use jiff::tz::TimeZone;
use jiff::{Timestamp, civil};
use nix::fcntl::OFlag;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use pmr_core::client::Client;
use pmr_core::home::Home;
use pmr_core::logs::{Batch, History, Kind, Ledger, Query};
use pmr_core::protocol::{Frame, Interest, Request};
use pmr_core::spec::Millis;
use pmr_core::{Context, Error, Result};
use serde_json::json;

use crate::args::LogOptions;
use crate::output::{Halt, Output};
use crate::view::Timeline;
use crate::{daemon, inspect};

const USUAL_LINES: usize = 15;

pub(crate) fn run(home: &Home, output: &Output, options: &LogOptions) -> Result<(), Halt> {
    if std::process::id() == 1 && !options.nostream {
        output.note("as PID 1 this ignores SIGTERM, so the apps will be killed without a drain. Run them with `pmr runtime`.");
    }
    let interest = known_interest(home, &options.targets)?;
    let mut past = interest.clone();
    if past.apps.is_empty() && past.slots.is_empty() {
        // Apps that were deleted long ago would only be in the way.
        past.apps = inspect::find(home, "all")?.into_iter().map(|app| app.name).collect();
    }
    // Following begins first, so that the past can end exactly where it does.
    let feed = if options.nostream { None } else { Feed::open(home, interest)? };
    let until = feed.as_ref().map_or(u64::MAX, |feed| feed.seen);

    // Two descriptors for each log file.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
    let mut timeline = Timeline::new(output, options);
    let lines =
        options.lines.unwrap_or(if options.since.is_some() { usize::MAX } else { USUAL_LINES });
    let query = Query {
        interest: past,
        kinds: timeline.kinds(),
        stamps: options.since.unwrap_or(0)..=until,
    };
    let mut history = History::seek(home, query, lines, |batch| timeline.count(batch));
    timeline.skip(history.surplus);
    history.by_ref().try_for_each(|batch| timeline.show(&batch))?;
    timeline.end_past()?;
    for path in history.gaps() {
        output.note(&format!(
            "an archive of {} was deleted or is damaged, so lines are missing",
            path.display()
        ));
    }

    match feed {
        Some(feed) => show_live(feed, &mut timeline, output)?,
        None if options.nostream => {}
        None => output.note("no daemon runs, so there is nothing to follow"),
    }
    Ok(timeline.end_line()?)
}

/// The daemon's live output.
pub(crate) struct Feed {
    client: Client,
    home: Home,
    interest: Interest,
    /// The stamp up to which nothing is still to come.
    seen: u64,
}

impl Feed {
    fn open(home: &Home, interest: Interest) -> Result<Option<Self>> {
        let Some(mut client) = daemon::ask(home, &Request::Logs(interest.clone()))? else {
            return Ok(None);
        };
        match daemon::expect(&mut client)? {
            Frame::Following { after } => {
                Ok(Some(Self { client, home: home.clone(), interest, seen: after }))
            }
            _ => Err(daemon::out_of_turn()),
        }
    }
}

/// Begins to follow the apps that `targets` name. [`follow`] shows what comes.
pub(crate) fn subscribe(home: &Home, targets: &[String]) -> Result<Feed> {
    Feed::open(home, inspect::interest(home, targets)?)?.ok_or_else(|| daemon::absent(home))
}

pub(crate) fn follow(feed: Feed, output: &Output, options: &LogOptions) -> Result<(), Halt> {
    let mut timeline = Timeline::new(output, options);
    show_live(feed, &mut timeline, output)?;
    Ok(timeline.end_line()?)
}

/// A quiet app would leave `pmr logs | head` hanging, with no write to fail.
pub(crate) fn end_with_reader() {
    std::thread::spawn(|| {
        if poll(&mut [PollFd::new(io::stdout().as_fd(), PollFlags::empty())], PollTimeout::NONE)
            == Ok(1)
        {
            std::process::exit(0);
        }
    });
}

fn show_live(feed: Feed, timeline: &mut Timeline, output: &Output) -> Result<(), Halt> {
    end_with_reader();
    let Feed { mut client, home, interest, mut seen } = feed;
    while let Some(frame) = client.receive()? {
        match frame {
            Frame::Output { app, origin, bytes } => {
                let Some(bytes) = client.receive_bytes(bytes) else { continue };
                seen = origin.stamp;
                timeline.show(&Batch { app, origin, bytes })?;
                timeline.flush()?;
            }
            // A new daemon has taken over, and what lies between the two is in the files.
            Frame::Following { after } => {
                let query = Query {
                    interest: interest.clone(),
                    kinds: timeline.kinds(),
                    stamps: seen + 1..=after,
                };
                History::seek(&home, query, usize::MAX, |_| 0)
                    .try_for_each(|batch| timeline.show(&batch))?;
                timeline.flush()?;
                seen = after;
            }
            Frame::Missed(count) => {
                timeline.end_line()?;
                output.note(&format!("missed {count} lines, which came faster than they were read; the files have them"));
            }
            _ => return Err(daemon::out_of_turn().into()),
        }
    }
    Ok(())
}

/// Each target must be in the list, or have left logs behind.
fn known_interest(home: &Home, words: &[String]) -> Result<Interest> {
    let targets = &crate::targets::resolve_known(home, words)?;
    let has_logs =
        |app: &str| Ledger::all(home).any(|ledger| ledger.writers().iter().any(|w| w.app == app));
    for target in targets.iter().filter(|target| *target != "all") {
        // With no daemon there is no list to look an id up in.
        let may_be_id =
            || Ok::<_, Error>(target.parse::<u32>().is_ok() && Client::connect(home)?.is_none());
        if !(inspect::is_known(home, target)? || has_logs(target) || may_be_id()?) {
            return Err(Error::unknown_target(target));
        }
    }
    inspect::interest(home, targets)
}

/// To the daemon this is just another tool that truncates its files, so it works without one too.
pub(crate) fn flush(home: &Home, output: &Output, targets: &[String]) -> Result<(), Halt> {
    let interest = known_interest(home, targets)?;
    // The paths come from the home, which root must not trust if it is someone else's.
    home.prepare()?;
    let is_meant = |ledger: &Ledger| {
        let covers = |app: &str| interest.covers(app, None);
        ledger
            .writers()
            .iter()
            .any(|writer| covers(&writer.app) && (writer.kind != Kind::Event || covers("")))
    };
    let mut paths: BTreeSet<_> = Ledger::all(home)
        .filter(is_meant)
        .filter(Ledger::owns_log)
        .map(|l| l.log().to_owned())
        .collect();
    for (_, id) in &interest.slots {
        let slots = inspect::find(home, &id.to_string())?.into_iter().flat_map(|app| app.slots);
        paths.extend(
            slots.filter_map(|slot| slot.logs).flat_map(|l| [l.out, l.error, l.combined]).flatten(),
        );
    }
    paths.retain(|path| path.symlink_metadata().is_ok_and(|file| file.is_file()));
    for path in &paths {
        let emptied = File::options()
            .write(true)
            .truncate(true)
            .custom_flags(OFlag::O_NONBLOCK.bits())
            .open(path);
        emptied.cannot(format_args!("empty {}", path.display()))?;
    }
    if output.json {
        output.json(&json!({ "emptied": paths }))
    } else {
        output.confirm(&format!("Emptied {} log files.", paths.len()))
    }
}

/// Has the daemon read `config.toml` again and reopen its files. Returns whether one runs.
pub(crate) fn reopen(home: &Home) -> Result<bool> {
    let Some(mut client) = daemon::ask(home, &Request::ReloadLogs)? else { return Ok(false) };
    daemon::expect(&mut client).map(|_| true)
}

pub(crate) fn reload(home: &Home, output: &Output) -> Result<(), Halt> {
    let reopened = reopen(home)?;
    match reopened {
        _ if output.json => output.json(&json!({ "reopened": reopened })),
        true => output.confirm("The log files have been reopened."),
        false => output.confirm("No daemon runs, so no log file is open."),
    }
}

/// A span before now, or a moment, as a stamp.
pub(crate) fn parse_since(text: &str) -> Result<u64, &'static str> {
    since(text.trim(), Timestamp::now(), &TimeZone::system())
        .map(|moment| moment.as_microsecond().max(0) as u64)
        .ok_or("expected a span such as 10m or 2h, or a time such as 03:04 or \"2030-01-02 03:04\"")
}

fn since(text: &str, now: Timestamp, zone: &TimeZone) -> Option<Timestamp> {
    // A bare number could be anything.
    if let (Ok(span), true) = (text.parse::<Millis>(), text.ends_with(char::is_alphabetic)) {
        return Some(
            now.checked_sub(std::time::Duration::from(span)).unwrap_or(Timestamp::UNIX_EPOCH),
        );
    }
    let local = |moment: civil::DateTime| zone.to_timestamp(moment).ok();
    let last_time_it_was = || {
        let time: civil::Time = text.parse().ok().filter(|_| text.contains(':'))?;
        let today = zone.to_datetime(now).date();
        local(today.to_datetime(time))
            .filter(|&then| then <= now)
            .or_else(|| local(today.yesterday().ok()?.to_datetime(time)))
    };
    text.parse().ok().or_else(|| local(text.parse().ok()?)).or_else(last_time_it_was)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn since_takes_spans_and_local_times() {
        let (now, zone) =
            ("2030-01-02T10:00:00Z".parse().unwrap(), TimeZone::fixed(jiff::tz::offset(2)));
        for (text, moment) in [
            ("90m", "2030-01-02T08:30:00Z"),
            ("11:30", "2030-01-02T09:30:00Z"),
            ("12:30", "2030-01-01T10:30:00Z"),
            ("2030-01-01", "2029-12-31T22:00:00Z"),
            ("2030-01-01 03:04", "2030-01-01T01:04:00Z"),
            ("2030-01-01T03:04:05Z", "2030-01-01T03:04:05Z"),
        ] {
            assert_eq!(since(text, now, &zone).unwrap().to_string(), moment, "{text}");
        }
        for text in ["10", "soon", "25:00", ""] {
            assert_eq!(since(text, now, &zone), None, "{text}");
        }
    }
}
