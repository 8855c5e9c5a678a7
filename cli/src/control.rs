//! Commands that change what runs: send one, show its progress, report how it went.

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pmr_core::home::Home;
use pmr_core::protocol::{Control, Frame, MAX_REQUEST_BYTES, Outcome, Request, Size};
use pmr_core::{Error, counted};
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde::Serialize;
use serde_json::json;

use crate::args::{Chosen, ListOptions};
use crate::output::{Halt, Output};
use crate::targets::{self, Catalog};
use crate::view::Progress;
use crate::{daemon, inspect};

/// How much of a failed worker's output is shown.
const EVIDENCE_LINES: usize = 30;

/// Acts on the targets that are known, and fails for the rest: `pmr delete a b || true` must delete `a`.
pub(crate) fn on_targets(
    home: &Home,
    output: &Output,
    chosen: &Chosen,
    command: fn(Vec<String>) -> Control,
) -> Result<(), Halt> {
    daemon::revive(home, output)?;
    let catalog = Catalog::fetch(home)?;
    let (mut known, mut outcomes) = (Vec::new(), Vec::new());
    for word in &chosen.targets {
        match catalog.expand(word, &chosen.file)? {
            Some(targets) => known.extend(targets),
            None => outcomes.push(unknown(word)),
        }
    }
    // To the daemon no target means all. Stopping nothing succeeds.
    if !known.is_empty() && !catalog.0.is_empty() {
        outcomes.extend(send(home, output, command(known), true)?);
    }
    conclude(home, output, outcomes)
}

pub(crate) fn scale(home: &Home, output: &Output, word: String, size: Size) -> Result<(), Halt> {
    daemon::revive(home, output)?;
    let mut outcomes = Vec::new();
    for target in targets::resolve(home, &[word])? {
        outcomes.extend(send(home, output, Control::Scale { target, size }, true)?);
    }
    conclude(home, output, outcomes)
}

pub(crate) fn unknown(target: &str) -> Outcome {
    Outcome { error: Some(Error::unknown_target(target)), ..Outcome::default() }
}

/// Shows the command's progress until it ends.
pub(crate) fn send(
    home: &Home,
    output: &Output,
    command: Control,
    wait: bool,
) -> pmr_core::Result<Vec<Outcome>> {
    let mut client = daemon::require(home, &Request::Control { command, wait })?;
    let mut progress = Progress::new(output);
    loop {
        match daemon::expect(&mut client)? {
            Frame::Accepted => {}
            Frame::Event(event) => progress.show(&event),
            Frame::Done(outcomes) => return Ok(outcomes),
            _ => return Err(daemon::out_of_turn()),
        }
    }
}

/// The same for a command that adds apps, and so may have to start the daemon. Each app carries an
/// environment, so a thousand may not fit one request.
pub(crate) fn send_in_parts<App: Clone + Serialize>(
    home: &Home,
    output: &Output,
    apps: &[App],
    command: impl Fn(Vec<App>) -> Control,
    wait: bool,
) -> pmr_core::Result<Vec<Outcome>> {
    let largest = apps.iter().map(|app| serde_json::to_vec(app).map_or(1, |json| json.len())).max();
    let mut outcomes = Vec::new();
    for part in apps.chunks((MAX_REQUEST_BYTES / 2 / largest.unwrap_or(1)).max(1)) {
        daemon::ensure(home, output)?;
        outcomes.extend(send(home, output, command(part.to_vec()), wait)?);
    }
    Ok(outcomes)
}

/// Shows the list as it now is, and how each app fared.
pub(crate) fn conclude(home: &Home, output: &Output, outcomes: Vec<Outcome>) -> Result<(), Halt> {
    let failed = outcomes.iter().any(|outcome| outcome.error.is_some());
    let did_nothing = failed && outcomes.iter().all(|outcome| outcome.app.is_empty());
    // After a failure the table would push the reason out of sight.
    let is_wanted = if output.json { !did_nothing } else { !failed && !output.silent };
    let shown =
        if is_wanted { inspect::list(home, output, &ListOptions::default()) } else { Ok(()) };
    outcomes.into_iter().for_each(|outcome| report(output, outcome));
    if failed { Err(Halt::Reported) } else { shown }
}

fn report(output: &Output, Outcome { app, notices, warnings, error, output: lines }: Outcome) {
    if let Some(error) = &error {
        output.error(
            Some(app.as_str()).filter(|app| !app.is_empty()),
            error,
            &lines[lines.len().saturating_sub(EVIDENCE_LINES)..],
        );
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
    warnings.iter().for_each(|warning| output.insist(&format!("{warning}.")));
}

pub(crate) fn kill(home: &Home, output: &Output) -> Result<(), Halt> {
    let mut pid = None;
    if let Some(mut client) = daemon::ask(home, &Request::Kill)? {
        let Frame::Pong(info) = daemon::expect(&mut client)? else {
            return Err(daemon::out_of_turn().into());
        };
        let process = Pid::from_raw(info.keeper.unwrap_or(info.pid) as i32)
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
    // There are some if the daemon and its keeper have died, be it just now.
    let survivors = match pmr_daemon::stop_survivors(home) {
        // It is taking its time to leave, or somebody has started the next one already.
        Err(_) if pid.is_some() || daemon::ping(home)?.is_some() => 0,
        stopped => stopped?,
    };
    match pid {
        _ if output.json => output.json(&json!({ "pid": pid })),
        Some(_) => output.confirm("The apps and the daemon have stopped."),
        None if survivors > 0 => output.confirm(&format!(
            "No daemon was running. Stopped {} that had outlived it.",
            counted(survivors, "worker")
        )),
        None => output.confirm("No daemon was running."),
    }
}
