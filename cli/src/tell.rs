//! Commands that talk to running workers: `sendSignal`, `send`, `trigger` and `attach`.

use nix::sys::signal::Signal;
use pmr_core::home::Home;
use pmr_core::protocol::{Frame, Message, Request, Response};
use pmr_core::{Error, Result};
use serde_json::json;

use crate::args::LogOptions;
use crate::output::{Halt, Output};
use crate::{daemon, logs, targets};

pub(crate) fn send(home: &Home, targets: Vec<String>, message: Message) -> Result<Vec<Response>> {
    let mut client = daemon::require(home, &Request::Tell { targets, message })?;
    let Frame::Responses(responses) = daemon::expect(&mut client)? else {
        return Err(daemon::out_of_turn());
    };
    Ok(responses)
}

/// It succeeds if any worker took the message: not all need run, or have the action.
pub(crate) fn run(
    home: &Home,
    output: &Output,
    words: &[String],
    message: Message,
) -> Result<(), Halt> {
    let has_replies = matches!(message, Message::Action { .. });
    let responses = send(home, targets::resolve(home, words)?, message)?;
    let any_took_it = responses.iter().any(|response| response.result.is_ok());
    let mut replies = Vec::new();
    for Response { app, namespace, id, result } in responses {
        match result {
            Ok(reply) if output.json => replies
                .push(json!({"name": app, "pm_id": id, "namespace": namespace, "return": reply})),
            Ok(reply) if has_replies => {
                output.line(format_args!("[{app}:{id}:{namespace}]={reply}"))?
            }
            Ok(_) => output.confirm(&format!("Sent to {app} worker {id}."))?,
            Err(fault) if any_took_it => output.warn(&format!("{app}: worker {id}: {fault}")),
            Err(fault) => {
                output.error(Some(&app), &Error::new(format!("worker {id}: {fault}")), &[])
            }
        }
    }
    if output.json {
        output.json(&replies)?;
    }
    if any_took_it { Ok(()) } else { Err(Halt::Reported) }
}

pub(crate) fn attach(home: &Home, output: &Output, target: String) -> Result<(), Halt> {
    let options = LogOptions {
        targets: targets::resolve(home, &[target])?,
        raw: true,
        ..LogOptions::default()
    };
    let feed = logs::subscribe(home, &options.targets)?;
    output.aside("Attached. What you type goes to the app; Ctrl-D or Ctrl-C leaves it running.\n");
    let (home, targets, own_output) = (home.clone(), options.targets.clone(), output.clone());
    std::thread::spawn(move || {
        for line in std::io::stdin().lines().map_while(Result::ok) {
            forward(&home, &own_output, targets.clone(), line);
        }
        // Time for the answer to a last line that was piped in.
        std::thread::sleep(std::time::Duration::from_millis(300));
        std::process::exit(0);
    });
    logs::follow(feed, output, &options)
}

/// Passes on a line that was typed, and complains if nobody took it.
pub(crate) fn forward(home: &Home, output: &Output, targets: Vec<String>, line: String) {
    let results = send(home, targets, Message::Input(line))
        .map(|all| all.into_iter().map(|response| response.result));
    let best = results
        .map_or_else(|error| Some(Err(error.cause)), |results| results.max_by_key(Result::is_ok));
    if let Some(Err(fault)) = best {
        output.warn(&format!("that line was not passed on: {fault}"));
    }
}

pub(crate) fn parse_signal(text: &str) -> Result<i32, String> {
    let mut settings = pmr_core::spec::Settings::default();
    pmr_core::spec::Setting::named("kill_signal")
        .map_or(Ok(()), |setting| setting.assign(&mut settings, &text.into()))?;
    let signal: Signal = settings.kill_signal().0;
    Ok(signal as i32)
}
