//! Runs a program for what it prints: an app's `env_command`, or a new pmr on trial. This blocks.

use std::fs::File;
use std::io::{
    PipeReader, Read, {self},
};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use pmr_core::event::ExitKind;
use pmr_core::plan::HelperCommand;
use pmr_core::spec::Millis;
use pmr_core::{Context, Error, Result};

use super::{Mark, ProcessService, ProcessTree};
use crate::sys::spawn::SpawnSpec;

const MOST_OUTPUT: usize = 1 << 20;

pub(crate) fn run_env_command(
    errand: &HelperCommand,
    processes: &ProcessService,
) -> Result<String> {
    let (name, mark) = ("env_command", Mark::unique());
    run(name, shell_spawn_spec(name, errand, mark)?, mark, Duration::from_secs(30), processes)
}

pub(crate) fn shell_spawn_spec(
    name: &str,
    errand: &HelperCommand,
    mark: Mark,
) -> Result<SpawnSpec> {
    let (act, &HelperCommand { line, cwd, env, caller, identity }) =
        (format!("run {name}"), errand);
    let recipe = SpawnSpec::new(["/bin/sh", "-c", line], env, cwd, caller, mark.as_limit());
    Ok(SpawnSpec {
        descriptors: vec![File::open("/dev/null").cannot(&act)?.into()],
        identity: identity.cloned(),
        ..recipe.cannot(&act)?
    })
}

/// The recipe has the standard input. Any further descriptors become 3 and so on.
pub(crate) fn run(
    name: &str,
    mut recipe: SpawnSpec,
    mark: Mark,
    patience: Duration,
    processes: &ProcessService,
) -> Result<String> {
    let act = format!("run {name}");
    let ((stdout, their_stdout), (stderr, their_stderr)) =
        (io::pipe().cannot(&act)?, io::pipe().cannot(&act)?);
    recipe.descriptors.splice(1..1, [their_stdout.into(), their_stderr.into()]);
    let ended = processes.spawn_helper(recipe).cannot(&act)?;

    // It is the end of the process that counts: an agent that it leaves behind may hold the pipes.
    let (began, mut pipes) =
        (Instant::now(), [(Some(stdout), Vec::new()), (Some(stderr), Vec::new())]);
    let mut ending = None;
    loop {
        let is_flowing =
            pipes.iter_mut().filter_map(|pipe| take_some(pipe).then_some(())).count() > 0;
        let fault = match () {
            () if began.elapsed() > patience => {
                Some(format!("did not finish within {}", Millis(patience.as_millis() as u64)))
            }
            () if pipes.iter().any(|(_, text)| text.len() > MOST_OUTPUT) => {
                Some("printed more than 1 MiB".to_owned())
            }
            () => None,
        };
        if let Some(fault) = fault {
            ProcessTree::from_mark(mark).kill_after(Duration::ZERO);
            return Err(Error::new(format!("{name} {fault}")));
        } else if ending.is_some() && !is_flowing {
            break;
        }
        ending = ending.or_else(|| {
            ended.recv_timeout(Duration::from_millis(if is_flowing { 0 } else { 10 })).ok()
        });
    }

    let [(_, printed), (_, complaints)] = pipes;
    output_or_error(name, ending.unwrap_or(ExitKind::Code(0)), printed, &complaints)
}

/// What a program has printed if it has succeeded, and else its last complaints.
pub(crate) fn output_or_error(
    name: &str,
    ending: ExitKind,
    printed: Vec<u8>,
    complaints: &[u8],
) -> Result<String> {
    if matches!(ending, ExitKind::Code(0)) {
        return String::from_utf8(printed).cannot(format_args!("read what {name} printed"));
    }
    let complaints = String::from_utf8_lossy(complaints);
    let last: Vec<&str> = complaints.lines().rev().take(5).collect();
    let said: String = last.iter().rev().map(|line| format!("\n{name} said: {line}")).collect();
    Err(Error::new(format!("{name} {ending}{said}")))
}

/// Returns whether there was anything to take.
fn take_some((pipe, text): &mut (Option<PipeReader>, Vec<u8>)) -> bool {
    let is_readable = |pipe: &&mut PipeReader| {
        poll(&mut [PollFd::new(pipe.as_fd(), PollFlags::POLLIN)], 0u8) == Ok(1)
    };
    let Some(reader) = pipe.as_mut().filter(is_readable) else { return false };
    let mut buffer = [0; 16 << 10];
    let count = reader.read(&mut buffer).unwrap_or(0);
    text.extend_from_slice(&buffer[..count]);
    pipe.take_if(|_| count == 0).is_none()
}
