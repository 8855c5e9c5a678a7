//! `pmr kill`: stops every app, and then the daemon.

use std::collections::BTreeSet;
use std::os::fd::{AsFd, OwnedFd};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pmr_core::event::{EventKind, OUTLIVED_SIGKILL};
use pmr_core::protocol::{DaemonInfo, Frame, Request};
use pmr_core::store::home::Home;
use pmr_core::{Error, Result, counted};
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde_json::json;

use crate::client;
use crate::view::{EarlyExit, Output, ProgressPrinter};

/// How long to wait for the keeper to exit after the daemon has closed the connection.
///
/// The wait needs a limit because the daemon may be in another pid namespace. The pid that it
/// reports can then belong to an unrelated process here.
const EXIT_TIMEOUT_MILLIS: u16 = 5000;

pub(crate) fn run(home: &Home, output: &Output) -> Result<(), EarlyExit> {
    let daemon_pid = stop_daemon(home, output)?;

    // Workers survive if both the daemon and its keeper died, which may have happened just now.
    let survivor_count = match pmr_daemon::stop_survivors(home) {
        Ok(count) => count,
        // A daemon holds the home: the old one is slow to exit, or a new one has already started.
        Err(_) if daemon_pid.is_some() || client::ping(home)?.is_some() => 0,
        Err(error) => return Err(error.into()),
    };

    if output.json {
        output.print_json(&json!({ "pid": daemon_pid }))
    } else if daemon_pid.is_some() {
        output.print_success("The apps and the daemon have stopped.")
    } else if survivor_count > 0 {
        output.print_success(&format!(
            "No daemon was running. Stopped {} that had outlived it.",
            counted(survivor_count, "worker")
        ))
    } else {
        output.print_success("No daemon was running.")
    }
}

/// Stops the daemon and waits for it to exit. Returns its pid, or `None` if no daemon was running.
fn stop_daemon(home: &Home, output: &Output) -> Result<Option<u32>> {
    let Some(mut connection) = client::send_request_if_running(home, &Request::Kill)? else {
        return Ok(None);
    };
    let Frame::Pong(daemon) = client::next_frame(&mut connection)? else {
        return Err(client::unexpected_reply_error());
    };
    // The keeper exits last. Its pidfd is opened now, before the pid can be reused.
    let pidfd = open_pidfd(daemon.keeper.unwrap_or(daemon.pid));

    let mut progress = ProgressPrinter::new(output);
    let mut unstopped_apps = BTreeSet::new();
    while let Some(frame) = connection.receive()? {
        if let Frame::Event(event) = frame {
            progress.print_event(&event);
            if matches!(&event.change, EventKind::Notice { message } if message.ends_with(OUTLIVED_SIGKILL))
            {
                unstopped_apps.insert(event.app);
            }
        }
    }

    let has_keeper_exited = pidfd.is_some_and(|pidfd| {
        let mut poll_fds = [PollFd::new(pidfd.as_fd(), PollFlags::POLLIN)];
        poll(&mut poll_fds, PollTimeout::from(EXIT_TIMEOUT_MILLIS)) == Ok(1)
    });
    // If the daemon has crashed, the keeper's next daemon is still stopping the apps.
    let has_same_keeper = |next: DaemonInfo| next.keeper.is_some() && next.keeper == daemon.keeper;
    if !has_keeper_exited && client::ping(home)?.is_some_and(has_same_keeper) {
        stop_daemon(home, output)?;
    }

    if !unstopped_apps.is_empty() {
        let apps = Vec::from_iter(unstopped_apps).join(", ");
        let cause = format!("the daemon has stopped, but a process of {apps} {OUTLIVED_SIGKILL}");
        return Err(Error::new(cause).next(
            "It may be waiting for a mount that does not answer: find it with `ps axo pid,stat,wchan,cmd`",
        ));
    }
    Ok(Some(daemon.pid))
}

fn open_pidfd(pid: u32) -> Option<OwnedFd> {
    pidfd_open(Pid::from_raw(pid as i32)?, PidfdFlags::empty()).ok()
}
