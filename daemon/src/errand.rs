//! Runs an app's `env_command`, and returns what it printed. This blocks.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, PipeReader, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sched::CpuSet;
use nix::sys::stat::Mode;
use pmr_core::event::Ending;
use pmr_core::plan::Errand;
use pmr_core::{Context, Error, Result};

use crate::process::{Mark, Processes};
use crate::sys::spawn::{self, Recipe};

const PATIENCE: Duration = Duration::from_secs(30);
const MOST_OUTPUT: usize = 1 << 20;

pub(crate) fn run(errand: &Errand, processes: &Processes) -> Result<String> {
    let act = "run env_command";
    let ((stdout, their_stdout), (stderr, their_stderr)) =
        (io::pipe().cannot(act)?, io::pipe().cannot(act)?);
    let mark = Mark::unique();
    let recipe = Recipe {
        argv: ["/bin/sh", "-c", errand.line]
            .into_iter()
            .map(CString::new)
            .collect::<Result<_, _>>()
            .cannot(act)?,
        env: spawn::variables(errand.env).cannot(act)?,
        with_listen_pid: false,
        cwd: CString::new(errand.cwd.as_os_str().as_bytes()).cannot(act)?,
        descriptors: vec![
            File::open("/dev/null").cannot(act)?.into(),
            their_stdout.into(),
            their_stderr.into(),
        ],
        limits: errand.caller.limits().chain([mark.as_limit()]).collect(),
        umask: Mode::from_bits_truncate(errand.caller.umask),
        affinity: CpuSet::new(),
        identity: errand.identity.cloned(),
        filter: None,
    };
    let (tree, ended) = processes.run(recipe, mark).cannot(act)?;

    // It is the end of the process that counts: an agent that it leaves behind may hold the pipes.
    let (began, mut pipes) =
        (Instant::now(), [(Some(stdout), Vec::new()), (Some(stderr), Vec::new())]);
    let mut ending = None;
    while ending.is_none() || pipes.iter_mut().any(take_some) {
        let fault = match () {
            () if began.elapsed() > PATIENCE => {
                Some(format!("did not finish within {} s", PATIENCE.as_secs()))
            }
            () if pipes.iter().any(|(_, text)| text.len() > MOST_OUTPUT) => {
                Some("printed more than 1 MiB".to_owned())
            }
            () => None,
        };
        if let Some(fault) = fault {
            tree.kill_after(Duration::ZERO);
            return Err(Error::new(format!("env_command {fault}")));
        }
        let is_flowing =
            pipes.iter_mut().filter_map(|pipe| take_some(pipe).then_some(())).count() > 0;
        ending = ending.or_else(|| {
            ended.recv_timeout(Duration::from_millis(if is_flowing { 0 } else { 10 })).ok()
        });
    }

    let [(_, printed), (_, complaints)] = pipes;
    match ending {
        Some(Ending::Code(0)) | None => {
            String::from_utf8(printed).cannot("read what env_command printed")
        }
        Some(ending) => {
            let complaints = String::from_utf8_lossy(&complaints);
            let last: Vec<&str> = complaints.lines().rev().take(5).collect();
            let said: String =
                last.iter().rev().map(|line| format!("\nenv_command said: {line}")).collect();
            Err(Error::new(format!("env_command {ending}{said}")))
        }
    }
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
