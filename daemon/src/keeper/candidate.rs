//! A binary that is to take over, and the rehearsal that it must pass first.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, IntoRawFd, RawFd};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::Pid;
use pmr_core::event::Ending;
use pmr_core::spec::Caller;
use pmr_core::{Context, Error, Result};

use crate::keeper_link::Parting;
use crate::process::{Mark, Processes, helper_command};
use crate::support::environment::{HANDOFF_VARIABLE, daemon_environment};
use crate::sys::spawn::Recipe;
use crate::sys::{self, memory_file};

/// What it prints if it could take over.
pub(crate) const FIT: &str = "fit to take over\n";
const ARGUMENTS: [&str; 2] = ["daemon", "--rehearse"];
const PATIENCE: Duration = Duration::from_secs(15);

/// It is held open, so the file that has passed is the one that runs, whatever is installed meanwhile.
pub(crate) struct Heir {
    name: String,
    pub(super) file: File,
}

pub(super) fn path_of(fd: RawFd) -> PathBuf {
    format!("/proc/self/fd/{fd}").into()
}

impl Heir {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let file = File::options().read(true).custom_flags(libc::O_PATH).open(path);
        Ok(Self { file: file.cannot(format_args!("run {name}"))?, name })
    }

    /// Has it show that it can read all that it would be left. This blocks.
    pub(crate) fn rehearse(self, journal: File, will: &str, processes: &Processes) -> Result<Self> {
        let (act, mark) = (format!("run {}", self.name), Mark::unique());
        let mut env = daemon_environment();
        env.set(HANDOFF_VARIABLE, will);
        let argv = [path_of(3)].into_iter().chain(ARGUMENTS.map(PathBuf::from));
        let recipe = Recipe::new(argv, &env, "/".as_ref(), &Caller::plain(), mark.as_limit());
        let descriptors = vec![journal.into(), self.file.try_clone().cannot(&act)?.into()];
        let recipe = Recipe { descriptors, ..recipe.cannot(&act)? };
        let printed = helper_command::run(&self.name, recipe, mark, PATIENCE, processes)?;
        self.judge(&printed)
    }

    /// The same for a keeper, which has no thread for processes.
    pub(super) fn rehearse_alone(self, journal: &File, will: &str) -> Result<Self> {
        let run = || -> io::Result<_> {
            let (stdout, stderr) = (memory_file("pmr rehearsal")?, memory_file("pmr rehearsal")?);
            let mut child = Command::new(path_of(self.file.as_raw_fd()))
                .args(ARGUMENTS)
                .env(HANDOFF_VARIABLE, will)
                .stdin(File::open(path_of(journal.as_raw_fd()))?)
                .stdout(stdout.try_clone()?)
                .stderr(stderr.try_clone()?)
                .spawn()?;
            if let Some(end) = sys::pin(Pid::from_raw(child.id() as i32)) {
                let patience = PollTimeout::try_from(PATIENCE).unwrap_or(PollTimeout::MAX);
                let _ = poll(&mut [PollFd::new(end.as_fd(), PollFlags::POLLIN)], patience);
            }
            let status = child.kill().and(child.wait())?;
            Ok((Ending::of_status(status.into_raw()), head(&stdout)?, head(&stderr)?))
        };
        let (ending, printed, complaints) = run().cannot(format_args!("run {}", self.name))?;
        let printed = helper_command::verdict(&self.name, ending, printed, &complaints)?;
        self.judge(&printed)
    }

    fn judge(self, printed: &str) -> Result<Self> {
        match printed {
            FIT => Ok(self),
            _ => Err(Error::new(format!("{} does not answer as pmr would", self.name))),
        }
    }

    /// The file stays open, in the table that the keeper shares.
    pub(crate) fn into_parting(self) -> Parting {
        Parting::HandOverTo { name: self.name, file: self.file.into_raw_fd() }
    }
}

fn head(file: &File) -> io::Result<Vec<u8>> {
    let mut bytes = [0; 4096];
    file.read_at(&mut bytes, 0).map(|length| bytes[..length].to_vec())
}

/// What the user is told when an update fails.
pub(crate) fn setback(cause: &str) -> Error {
    Error::new(format!("the new binary has not taken over: {cause}"))
        .next(format!("pmr {} goes on, and no worker was touched", env!("CARGO_PKG_VERSION")))
}
