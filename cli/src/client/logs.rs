//! Follows the live output of apps, and asks the daemon to reopen its log files.

use pmr_core::logs::{AppFilter, LogBatch, LogManifest, TimelineQuery, TimelineReader};
use pmr_core::protocol::client::DaemonClient;
use pmr_core::protocol::{Frame, Request};
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

use super::apps::{filter_for_targets, find_apps};
use super::connection::{
    is_daemon_running, next_frame, no_daemon_error, request_one_frame, send_request_if_running,
    unexpected_reply_error,
};
use super::targets::resolve_targets_or_keep;
use crate::view::{self, EarlyExit, Output, TimelinePrinter};

/// A subscription to the output and events that the daemon captures from now on.
pub(crate) struct LiveLogs {
    connection: DaemonClient,
    home: Home,
    filter: AppFilter,
    /// Every batch that is still to come has a stamp greater than this.
    pub(crate) last_stamp: u64,
}

impl LiveLogs {
    /// Subscribes to the apps that `filter` selects. Returns `None` if no daemon runs.
    pub(crate) fn open(home: &Home, filter: AppFilter) -> Result<Option<Self>> {
        let request = Request::Logs(filter.clone());
        let Some(mut connection) = send_request_if_running(home, &request)? else {
            return Ok(None);
        };
        let Frame::Following { after } = next_frame(&mut connection)? else {
            return Err(unexpected_reply_error());
        };
        Ok(Some(Self { connection, home: home.clone(), filter, last_stamp: after }))
    }

    /// Subscribes to the apps that `targets` name. Fails if no daemon runs.
    pub(crate) fn for_targets(home: &Home, targets: &[String]) -> Result<Self> {
        let filter = filter_for_targets(home, targets)?;
        Self::open(home, filter)?.ok_or_else(|| no_daemon_error(home))
    }

    /// Prints each batch as it arrives, until the daemon exits or stdout is closed.
    pub(crate) fn follow(
        mut self,
        timeline: &mut TimelinePrinter,
        output: &Output,
    ) -> Result<(), EarlyExit> {
        view::exit_when_stdout_closes();
        while let Some(frame) = self.connection.receive()? {
            match frame {
                Frame::Output { app, origin, bytes: len } => {
                    let Some(bytes) = self.connection.receive_bytes(len) else { continue };
                    self.last_stamp = origin.stamp;
                    timeline.print_batch(&LogBatch { app, origin, bytes })?;
                    timeline.flush()?;
                }
                // A new daemon has taken over, and sends only what it captures after this stamp.
                Frame::Following { after } => self.catch_up_from_files(after, timeline)?,
                Frame::Missed(count) => {
                    timeline.finish_line()?;
                    output.note(&format!(
                        "missed {count} lines, which came faster than they were read; the files \
                         have them"
                    ));
                }
                _ => return Err(unexpected_reply_error().into()),
            }
        }
        timeline.finish_line()
    }

    /// Prints the batches after the last one received, up to `end_stamp`, from the log files.
    fn catch_up_from_files(
        &mut self,
        end_stamp: u64,
        timeline: &mut TimelinePrinter,
    ) -> Result<(), EarlyExit> {
        let query = TimelineQuery {
            interest: self.filter.clone(),
            kinds: timeline.wanted_streams(),
            stamps: self.last_stamp + 1..=end_stamp,
        };
        // With no limit on the number of lines, the reader does not need them counted.
        for batch in TimelineReader::seek(&self.home, query, usize::MAX, |_| 0) {
            timeline.print_batch(&batch)?;
        }
        timeline.flush()?;
        self.last_stamp = end_stamp;
        Ok(())
    }
}

/// Resolves `targets` into a filter for log files. Fails for a target that cannot have logs.
pub(crate) fn resolve_log_filter(home: &Home, targets: &[String]) -> Result<AppFilter> {
    let targets = resolve_targets_or_keep(home, targets)?;
    for target in &targets {
        if !may_have_logs(home, target)? {
            return Err(Error::unknown_target(target));
        }
    }
    filter_for_targets(home, &targets)
}

/// Whether `target` is in the app list, or names a deleted app whose logs remain.
fn may_have_logs(home: &Home, target: &str) -> Result<bool> {
    if target == "all" || !find_apps(home, target)?.is_empty() {
        return Ok(true);
    }

    let has_log_files = LogManifest::all(home)
        .any(|manifest| manifest.writers().iter().any(|writer| writer.app == target));
    if has_log_files {
        return Ok(true);
    }

    // Only the daemon can look up an id. Without a daemon, any number is accepted.
    Ok(target.parse::<u32>().is_ok() && !is_daemon_running(home)?)
}

/// Asks the daemon to read `config.toml` again and to reopen its log files.
///
/// Returns false if no daemon runs.
pub(crate) fn reload_logs(home: &Home) -> Result<bool> {
    let reply = request_one_frame(home, &Request::ReloadLogs)?;
    Ok(reply.is_some())
}
