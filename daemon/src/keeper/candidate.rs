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
use pmr_core::event::ExitKind;
use pmr_core::spec::CallerContext;
use pmr_core::{Context, Error, Result};

use crate::keeper_link::DaemonExit;
use crate::process::{Mark, ProcessService, helper_command};
use crate::support::environment::{HANDOFF_VARIABLE, daemon_environment};
use crate::sys::spawn::SpawnSpec;
use crate::sys::{
    memory_file, {self},
};

/// What it prints if it could take over.
pub(crate) const VERIFY_OK: &str = "fit to take over\n";
const ARGUMENTS: [&str; 2] = ["daemon", "--rehearse"];
const PATIENCE: Duration = Duration::from_secs(15);

/// It is held open, so the file that has passed is the one that runs, whatever is installed meanwhile.
pub(crate) struct CandidateBinary {
    name: String,
    pub(super) file: File,
}

pub(super) fn path_of(fd: RawFd) -> PathBuf {
    format!("/proc/self/fd/{fd}").into()
}

impl CandidateBinary {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let file = File::options().read(true).custom_flags(libc::O_PATH).open(path);
        Ok(Self { file: file.cannot(format_args!("run {name}"))?, name })
    }

    /// Has it show that it can read all that it would be left. This blocks.
    pub(crate) fn verify(
        self,
        journal: File,
        will: &str,
        processes: &ProcessService,
    ) -> Result<Self> {
        let (act, mark) = (format!("run {}", self.name), Mark::unique());
        let mut env = daemon_environment();
        env.set(HANDOFF_VARIABLE, will);
        let argv = [path_of(3)].into_iter().chain(ARGUMENTS.map(PathBuf::from));
        let recipe =
            SpawnSpec::new(argv, &env, "/".as_ref(), &CallerContext::plain(), mark.as_limit());
        let descriptors = vec![journal.into(), self.file.try_clone().cannot(&act)?.into()];
        let recipe = SpawnSpec { descriptors, ..recipe.cannot(&act)? };
        let printed = helper_command::run(&self.name, recipe, mark, PATIENCE, processes)?;
        self.judge(&printed)
    }

    /// The same for a keeper, which has no thread for processes.
    pub(super) fn verify_without_daemon(self, journal: &File, will: &str) -> Result<Self> {
        let run = || -> io::Result<_> {
            let (stdout, stderr) = (memory_file("pmr rehearsal")?, memory_file("pmr rehearsal")?);
            let mut child = Command::new(path_of(self.file.as_raw_fd()))
                .args(ARGUMENTS)
                .env(HANDOFF_VARIABLE, will)
                .stdin(File::open(path_of(journal.as_raw_fd()))?)
                .stdout(stdout.try_clone()?)
                .stderr(stderr.try_clone()?)
                .spawn()?;
            if let Some(end) = sys::open_pidfd(Pid::from_raw(child.id() as i32)) {
                let patience = PollTimeout::try_from(PATIENCE).unwrap_or(PollTimeout::MAX);
                let _ = poll(&mut [PollFd::new(end.as_fd(), PollFlags::POLLIN)], patience);
            }
            let status = child.kill().and(child.wait())?;
            Ok((ExitKind::of_status(status.into_raw()), head(&stdout)?, head(&stderr)?))
        };
        let (ending, printed, complaints) = run().cannot(format_args!("run {}", self.name))?;
        let printed = helper_command::output_or_error(&self.name, ending, printed, &complaints)?;
        self.judge(&printed)
    }

    fn judge(self, printed: &str) -> Result<Self> {
        match printed {
            VERIFY_OK => Ok(self),
            _ => Err(Error::new(format!("{} does not answer as pmr would", self.name))),
        }
    }

    /// The file stays open, in the table that the keeper shares.
    pub(crate) fn into_exit_message(self) -> DaemonExit {
        DaemonExit::HandOverTo { name: self.name, file: self.file.into_raw_fd() }
    }
}

fn head(file: &File) -> io::Result<Vec<u8>> {
    let mut bytes = [0; 4096];
    file.read_at(&mut bytes, 0).map(|length| bytes[..length].to_vec())
}

/// What the user is told when an update fails.
pub(crate) fn update_error(cause: &str) -> Error {
    Error::new(format!("the new binary has not taken over: {cause}"))
        .next(format!("pmr {} goes on, and no worker was touched", env!("CARGO_PKG_VERSION")))
}
