//! Follows the live output of apps, and asks the daemon to reopen its log files.

use pmr_core::logs::{AppFilter, LogBatch, LogManifest, TimelineQuery, TimelineReader};
use pmr_core::protocol::client::DaemonClient;
use pmr_core::protocol::{Frame, Request};
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

use super::apps::{is_known_target, subscription_for};
use super::connection::{
    next_frame, no_daemon_error, send_request_if_running, unexpected_reply_error,
};
use super::targets::resolve_targets_or_keep;
use crate::view::{
    EarlyExit, Output, TimelinePrinter, {self},
};

/// The daemon's live output.
pub(crate) struct LiveLogs {
    client: DaemonClient,
    home: Home,
    interest: AppFilter,
    /// The stamp up to which nothing is still to come.
    pub(crate) last_stamp: u64,
}

impl LiveLogs {
    pub(crate) fn open(home: &Home, interest: AppFilter) -> Result<Option<Self>> {
        let Some(mut client) = send_request_if_running(home, &Request::Logs(interest.clone()))?
        else {
            return Ok(None);
        };
        match next_frame(&mut client)? {
            Frame::Following { after } => {
                Ok(Some(Self { client, home: home.clone(), interest, last_stamp: after }))
            }
            _ => Err(unexpected_reply_error()),
        }
    }
}

/// Begins to follow the apps that `targets` name. [`follow_logs`] shows what comes.
pub(crate) fn subscribe_to_logs(home: &Home, targets: &[String]) -> Result<LiveLogs> {
    LiveLogs::open(home, subscription_for(home, targets)?)?.ok_or_else(|| no_daemon_error(home))
}

pub(crate) fn follow_logs(
    stream: LiveLogs,
    timeline: &mut TimelinePrinter,
    output: &Output,
) -> Result<(), EarlyExit> {
    view::exit_when_stdout_closes();
    let LiveLogs { mut client, home, interest, mut last_stamp } = stream;
    while let Some(frame) = client.receive()? {
        match frame {
            Frame::Output { app, origin, bytes } => {
                let Some(bytes) = client.receive_bytes(bytes) else { continue };
                last_stamp = origin.stamp;
                timeline.print_batch(&LogBatch { app, origin, bytes })?;
                timeline.flush()?;
            }
            // A new daemon has taken over, and what lies between the two is in the files.
            Frame::Following { after } => {
                let query = TimelineQuery {
                    interest: interest.clone(),
                    kinds: timeline.wanted_kinds(),
                    stamps: last_stamp + 1..=after,
                };
                TimelineReader::seek(&home, query, usize::MAX, |_| 0)
                    .try_for_each(|batch| timeline.print_batch(&batch))?;
                timeline.flush()?;
                last_stamp = after;
            }
            Frame::Missed(count) => {
                timeline.finish_line()?;
                output.note(&format!("missed {count} lines, which came faster than they were read; the files have them"));
            }
            _ => return Err(unexpected_reply_error().into()),
        }
    }
    Ok(timeline.finish_line()?)
}

/// Each target must be in the list, or have left logs behind.
pub(crate) fn log_subscription_for(home: &Home, words: &[String]) -> Result<AppFilter> {
    let targets = &resolve_targets_or_keep(home, words)?;
    let has_logs = |app: &str| {
        LogManifest::all(home).any(|ledger| ledger.writers().iter().any(|w| w.app == app))
    };
    for target in targets.iter().filter(|target| *target != "all") {
        // With no daemon there is no list to look an id up in.
        let may_be_id = || {
            Ok::<_, Error>(target.parse::<u32>().is_ok() && DaemonClient::connect(home)?.is_none())
        };
        if !(is_known_target(home, target)? || has_logs(target) || may_be_id()?) {
            return Err(Error::unknown_target(target));
        }
    }
    subscription_for(home, targets)
}

/// Has the daemon read `config.toml` again and reopen its files. Returns whether one runs.
pub(crate) fn reload_logs(home: &Home) -> Result<bool> {
    let Some(mut client) = send_request_if_running(home, &Request::ReloadLogs)? else {
        return Ok(false);
    };
    next_frame(&mut client).map(|_| true)
}
