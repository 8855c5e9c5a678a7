//! `pmr kill`: stops every app, and then the daemon.

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pmr_core::counted;
use pmr_core::protocol::{Frame, Request};
use pmr_core::store::home::Home;
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde_json::json;

use crate::client;
use crate::view::{EarlyExit, Output, ProgressPrinter};

pub(crate) fn run(home: &Home, output: &Output) -> Result<(), EarlyExit> {
    let mut pid = None;
    if let Some(mut client) = client::send_request_if_running(home, &Request::Kill)? {
        let Frame::Pong(info) = client::next_frame(&mut client)? else {
            return Err(client::unexpected_reply_error().into());
        };
        let process = Pid::from_raw(info.keeper.unwrap_or(info.pid) as i32)
            .and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
        let mut progress = ProgressPrinter::new(output);
        while let Some(frame) = client.receive()? {
            if let Frame::Event(event) = frame {
                progress.print_event(&event);
            }
        }
        if let Some(process) = process {
            // The limit is for a pid that means another process in our pid namespace.
            let exited = PollFd::new(std::os::fd::AsFd::as_fd(&process), PollFlags::POLLIN);
            let _ = poll(&mut [exited], PollTimeout::from(5000u16));
        }
        pid = Some(info.pid);
    }
    // There are some if the daemon and its keeper have died, be it just now.
    let survivors = match pmr_daemon::stop_survivors(home) {
        // It is taking its time to leave, or somebody has started the next one already.
        Err(_) if pid.is_some() || client::ping(home)?.is_some() => 0,
        stopped => stopped?,
    };
    match pid {
        _ if output.json => output.print_json(&json!({ "pid": pid })),
        Some(_) => output.print_success("The apps and the daemon have stopped."),
        None if survivors > 0 => output.print_success(&format!(
            "No daemon was running. Stopped {} that had outlived it.",
            counted(survivors, "worker")
        )),
        None => output.print_success("No daemon was running."),
    }
}
