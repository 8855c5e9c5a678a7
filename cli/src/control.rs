//! Commands that change what runs: send one, show its progress, report how it went.

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pmr_core::Error;
use pmr_core::home::Home;
use pmr_core::protocol::{Control, Frame, Outcome, Request};
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde_json::json;

use crate::output::{Halt, Output};
use crate::view::Progress;
use crate::{daemon, inspect};

/// How much of a failed worker's output is shown.
const EVIDENCE_LINES: usize = 30;

pub(crate) fn run(home: &Home, output: &Output, command: Control, wait: bool) -> Result<(), Halt> {
    // Stopping nothing succeeds. Restarting nothing fails, for `pmr restart all || pmr start ...`.
    let (targets, needs_an_app) = match &command {
        Control::Start(_) => (&[][..], true),
        Control::Scale { target, .. } => (std::slice::from_ref(target), true),
        Control::Replace { targets, .. } => (&targets[..], true),
        Control::Stop { targets } | Control::Delete { targets } => (&targets[..], false),
    };
    let request = Request::Control { command: command.clone(), wait };
    let outcomes = match daemon::ask(home, &request)? {
        None => inspect::match_nothing(targets).map(|()| Vec::new())?,
        Some(mut client) => {
            let mut progress = Progress::new(output);
            loop {
                match daemon::expect(&mut client)? {
                    Frame::Event(event) => progress.show(&event),
                    Frame::Done(outcomes) => break outcomes,
                    _ => return Err(daemon::out_of_turn().into()),
                }
            }
        }
    };
    if needs_an_app && outcomes.is_empty() && !inspect::is_known(home, "all")? {
        return Err(Error::new("there are no apps").next("Start one with `pmr start`").into());
    }

    let failed = outcomes.iter().any(|outcome| outcome.error.is_some());
    // After a failure the table would push the reason out of sight.
    let shown =
        if failed && !output.json { Ok(()) } else { inspect::list(home, output, Vec::new()) };
    outcomes.into_iter().for_each(|outcome| report(output, outcome));
    if failed { Err(Halt::Reported) } else { shown }
}

fn report(output: &Output, Outcome { app, notices, error, output: lines }: Outcome) {
    if let Some(error) = &error {
        output.error(Some(&app), error, &lines[lines.len().saturating_sub(EVIDENCE_LINES)..]);
        let is_taken =
            |line: &String| line.contains("EADDRINUSE") || line.contains("ddress already in use");
        if lines.iter().any(is_taken) {
            output.note(
                "another app or program has that port, or the workers are not sharing it: they do \
                 not in fork mode, nor if the app ignores the sockets that --listen passes. If a \
                 Node script leaves the listening to a child, start it as a quoted command line",
            );
        }
    }
    notices.iter().for_each(|notice| output.note(&format!("{app}: {notice}.")));
}

pub(crate) fn kill(home: &Home, output: &Output) -> Result<(), Halt> {
    let mut pid = None;
    if let Some(mut client) = daemon::ask(home, &Request::Kill)? {
        let Frame::Pong(info) = daemon::expect(&mut client)? else {
            return Err(daemon::out_of_turn().into());
        };
        let process = Pid::from_raw(info.pid as i32)
            .and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
        let mut progress = Progress::new(output);
        while let Some(frame) = client.receive()? {
            if let Frame::Event(event) = frame {
                progress.show(&event);
            }
        }
        if let Some(process) = process {
            // The limit is for a pid that means another process in our pid namespace.
            let exited = PollFd::new(std::os::fd::AsFd::as_fd(&process), PollFlags::POLLIN);
            let _ = poll(&mut [exited], PollTimeout::from(5000u16));
        }
        pid = Some(info.pid);
    }
    match pid {
        _ if output.json => output.json(&json!({ "pid": pid })),
        Some(_) => output.line("The apps and the daemon have stopped."),
        None => output.line("No daemon was running."),
    }
}
