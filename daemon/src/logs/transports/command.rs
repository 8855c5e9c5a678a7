//! JSON lines to the standard input of any program.

use std::fs::File;
use std::io::{
    PipeWriter, Write, {self},
};
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::time::Duration;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};
use pmr_core::spec::CallerContext;

use super::record::Layout;
use super::{Context, Receipt, Record, Sink, Target};
use crate::process::{Mark, ProcessTree};
use crate::support::environment::daemon_environment;
use crate::sys::spawn::{
    SpawnSpec, {self},
};

struct Command {
    program: PathBuf,
    args: Vec<String>,
    cwd: PathBuf,
    child: Option<Child>,
}

/// The daemon reaps it, like any other child.
struct Child {
    stdin: Option<PipeWriter>,
    tree: ProcessTree,
}

pub(super) fn build(target: &mut Target) -> Result<Box<dyn Sink>, String> {
    let words = target.words()?;
    let (name, args) = words.split_first().ok_or("its URL names no program")?;
    let program = target.program(name).ok_or("that program is not on PATH")?;
    Ok(Box::new(Command {
        program,
        args: args.to_vec(),
        cwd: target.cwd().to_owned(),
        child: None,
    }))
}

impl Sink for Command {
    /// A record counts as sent once the program has read it, so those that a dying one leaves in
    /// the pipe go to its successor.
    fn deliver(&mut self, batch: &[Record], context: &Context) -> Result<Receipt, String> {
        let child = self
            .child
            .take()
            .filter(|child| child.stdin.as_ref().is_some_and(|stdin| !is_broken(stdin, 0)));
        let child = child
            .map_or_else(|| self.start(context), Ok)
            .map_err(|error| format!("cannot start it: {error}"))?;
        let lines: Vec<String> = batch.iter().map(|record| record.line(Layout::Json)).collect();
        let text = lines.concat();
        let mut taken =
            child.stdin.as_ref().map_or(0, |stdin| feed(stdin, text.as_bytes(), context));
        if taken == text.len() {
            self.child = Some(child);
        }
        let is_taken =
            |line: &&String| taken.checked_sub(line.len()).inspect(|&rest| taken = rest).is_some();
        match lines.iter().take_while(is_taken).count() {
            0 => Err("it ended without reading its input".to_owned()),
            sent => Ok(Receipt::sent(sent)),
        }
    }
}

impl Command {
    /// It gets the environment of the app, or else of the daemon.
    fn start(&self, context: &Context) -> io::Result<Child> {
        let env =
            context.owner.as_ref().map_or_else(daemon_environment, |owner| owner.plan.env.clone());
        let (owner, mark, plain) = (context.owner.as_ref(), Mark::unique(), CallerContext::plain());
        let (their_stdin, stdin) = io::pipe()?;
        fcntl(&stdin, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let null = || File::options().write(true).open("/dev/null").map(OwnedFd::from);
        let argv =
            [self.program.as_os_str()].into_iter().chain(self.args.iter().map(AsRef::as_ref));
        let caller = owner.map_or(&plain, |owner| &owner.spec.caller);
        let recipe = SpawnSpec {
            descriptors: vec![their_stdin.into(), null()?, null()?],
            identity: owner.and_then(|owner| owner.plan.command.identity.clone()),
            ..SpawnSpec::new(argv, &env, &self.cwd, caller, mark.as_limit())?
        };
        spawn::spawn(&recipe).map_err(|(_, errno)| errno)?;
        Ok(Child { stdin: Some(stdin), tree: ProcessTree::from_mark(mark) })
    }
}

/// Waits up to `millis` for the pipe to lose its reader.
fn is_broken(pipe: &PipeWriter, millis: u16) -> bool {
    poll(&mut [PollFd::new(pipe.as_fd(), PollFlags::empty())], millis) == Ok(1)
}

/// Returns how much of `text` the program has read: all of it, unless it ends or time runs out.
fn feed(mut stdin: &PipeWriter, text: &[u8], context: &Context) -> usize {
    let (mut written, mut pause) = (0, 1);
    loop {
        // Room in the pipe can be waited for. Its being empty can only be looked for.
        let interest = if written < text.len() { PollFlags::POLLOUT } else { PollFlags::empty() };
        let _ = poll(&mut [PollFd::new(stdin.as_fd(), interest)], pause);
        pause = (pause * 2).min(200u16);
        written += stdin.write(&text[written..]).unwrap_or(0);
        let is_over = is_broken(stdin, 0) || context.queue.is_out_of_time();
        let taken = written.saturating_sub(rustix::io::ioctl_fionread(stdin).unwrap_or(0) as usize);
        if taken == text.len() || is_over {
            return taken;
        }
    }
}

impl Drop for Child {
    /// The end of its input asks it to finish.
    fn drop(&mut self) {
        self.stdin = None;
        self.tree.kill_after(Duration::from_millis(500));
    }
}
