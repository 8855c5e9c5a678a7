//! Has the user's Node evaluate a JavaScript file. Nothing else can tell what one means.

use std::io::{
    Read, {self},
};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde::Deserialize;
use serde_json::Value;

use super::format::Fault;
use crate::plan::find_on_path;
use crate::spec::{Environment, Variables};
use crate::text;

const PATIENCE: Duration = Duration::from_secs(10);

/// What `evaluate.cjs` prints.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Answer {
    Exports(Value, Variables),
    Fault(Option<usize>, String),
}

pub(super) fn evaluate(path: &Path, shell: &Environment) -> Result<(Value, Variables), Fault> {
    let fault = |text: String| (None, text);
    let node = ["node", "nodejs"].iter().find_map(|name| find_on_path(name, ".".as_ref(), shell));
    let node = node.ok_or_else(|| {
        fault(
            "reading JavaScript needs node, which is not on PATH; TOML, JSON and YAML do not"
                .into(),
        )
    })?;
    // The answer comes on descriptor 3, and whatever the file prints goes to our stderr. It gets our
    // arguments too, as some files look for `--env` there.
    let mut child = Command::new("/bin/sh")
        .args(["-c", "exec \"$@\" 3>&1 >&2", "sh"])
        .arg(node)
        .args(["--no-warnings", "-e", include_str!("evaluate.cjs"), "--"])
        .arg(path)
        .args(std::env::args_os().skip(1))
        .env_remove("NODE_CHANNEL_FD")
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .process_group(0)
        .spawn()
        .map_err(|error| fault(format!("cannot run node: {error}")))?;

    let (sender, printed) = mpsc::channel();
    let stdout = child.stdout.take();
    let reader = std::thread::spawn(move || {
        let mut line = Vec::new();
        let _ = stdout.map(|out| {
            io::BufRead::read_until(
                &mut io::BufReader::new(out.take(text::MAX_FILE_BYTES)),
                b'\n',
                &mut line,
            )
        });
        sender.send(line)
    });
    // `pmr runtime` goes on to fork, and must have no other thread by then.
    let printed = printed.recv_timeout(PATIENCE).inspect(|_| drop(reader.join()));
    let _ = killpg(Pid::from_raw(child.id() as i32), Signal::SIGKILL);
    let _ = child.wait();

    let printed = printed.map_err(|_| {
        fault(format!("node did not finish with it within {} s", PATIENCE.as_secs()))
    })?;
    match serde_json::from_slice(&printed) {
        Ok(Answer::Exports(value, variables)) => Ok((value, variables)),
        Ok(Answer::Fault(line, text)) => Err((line, text)),
        Err(_) if printed.is_empty() => {
            Err(fault("node ended before the file had exported anything".into()))
        }
        Err(_) => Err(fault(
            "what it exports is larger than 4 MiB, or nests more than 32 levels deep".into(),
        )),
    }
}
