//! A binary that is to take over in an update, and the check that it must pass first.
//!
//! The check runs `pmr daemon --rehearse` with the journal on standard input and the keeper's
//! hand-over in the environment. That command and its output are a released interface.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, IntoRawFd, RawFd};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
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
use crate::sys::{self, memory_file};

/// What a binary prints if it can take over.
pub(crate) const VERIFY_OK: &str = "fit to take over\n";
const VERIFY_ARGUMENTS: [&str; 2] = ["daemon", "--rehearse"];
const VERIFY_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_OUTPUT_BYTES: usize = 4096;

/// An open binary. The keeper executes the descriptor and not the path, so the file that has passed
/// the check is the one that runs, even if another is installed meanwhile.
pub(crate) struct CandidateBinary {
    name: String,
    pub(super) file: File,
}

/// Returns a path through which the file behind `fd` can be opened or executed.
pub(super) fn fd_path(fd: RawFd) -> PathBuf {
    format!("/proc/self/fd/{fd}").into()
}

impl CandidateBinary {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let file = File::options().read(true).custom_flags(libc::O_PATH).open(path);
        Ok(Self { file: file.cannot(format_args!("run {name}"))?, name })
    }

    /// Runs the binary to check that it can read `journal` and `handoff_json`. This blocks.
    pub(crate) fn verify(
        self,
        journal: File,
        handoff_json: &str,
        processes: &ProcessService,
    ) -> Result<Self> {
        /// A helper gets its first descriptor as standard input, and its second under this number.
        const BINARY_FD: RawFd = 3;

        let action = format!("run {}", self.name);
        let mark = Mark::unique();
        let mut env = daemon_environment();
        env.set(HANDOFF_VARIABLE, handoff_json);
        let argv = [fd_path(BINARY_FD)].into_iter().chain(VERIFY_ARGUMENTS.map(PathBuf::from));
        let caller = CallerContext::plain();
        let mut spawn_spec =
            SpawnSpec::new(argv, &env, "/".as_ref(), &caller, mark.as_limit()).cannot(&action)?;
        spawn_spec.descriptors =
            vec![journal.into(), self.file.try_clone().cannot(&action)?.into()];

        let output = helper_command::run_to_end(&self.name, spawn_spec, VERIFY_TIMEOUT, processes)?;
        self.check_output(&output)
    }

    /// Like [`Self::verify`], for the keeper, which has no [`ProcessService`].
    pub(super) fn verify_without_daemon(self, journal: &File, handoff_json: &str) -> Result<Self> {
        let run = || -> io::Result<_> {
            let stdout = memory_file("pmr verify")?;
            let stderr = memory_file("pmr verify")?;
            let mut child = Command::new(fd_path(self.file.as_raw_fd()))
                .args(VERIFY_ARGUMENTS)
                .env(HANDOFF_VARIABLE, handoff_json)
                .stdin(File::open(fd_path(journal.as_raw_fd()))?)
                .stdout(stdout.try_clone()?)
                .stderr(stderr.try_clone()?)
                .spawn()?;
            Ok((wait_or_kill(&mut child)?, read_start(&stdout)?, read_start(&stderr)?))
        };
        let (exit, stdout, stderr) = run().cannot(format_args!("run {}", self.name))?;
        let output = helper_command::output_or_error(&self.name, exit, stdout, &stderr)?;
        self.check_output(&output)
    }

    fn check_output(self, output: &str) -> Result<Self> {
        if output != VERIFY_OK {
            return Err(Error::new(format!("{} does not answer as pmr would", self.name)));
        }
        Ok(self)
    }

    /// Returns the message that asks the keeper to execute this binary. The descriptor stays open.
    pub(crate) fn into_exit_message(self) -> DaemonExit {
        DaemonExit::HandOverTo { name: self.name, file: self.file.into_raw_fd() }
    }
}

/// Waits for `child` to exit, and kills it after [`VERIFY_TIMEOUT`].
fn wait_or_kill(child: &mut Child) -> io::Result<ExitKind> {
    if let Some(pidfd) = sys::open_pidfd(Pid::from_raw(child.id() as i32)) {
        let timeout = PollTimeout::try_from(VERIFY_TIMEOUT).unwrap_or(PollTimeout::MAX);
        let _ = poll(&mut [PollFd::new(pidfd.as_fd(), PollFlags::POLLIN)], timeout);
    }
    // Killing a child that has already exited does not change its status.
    let killed = child.kill();
    let status = child.wait()?;
    killed.map(|()| ExitKind::of_status(status.into_raw()))
}

fn read_start(file: &File) -> io::Result<Vec<u8>> {
    let mut bytes = [0; MAX_OUTPUT_BYTES];
    let length = file.read_at(&mut bytes, 0)?;
    Ok(bytes[..length].to_vec())
}

/// Returns the error that the user sees when an update has failed.
pub(crate) fn update_error(cause: &str) -> Error {
    Error::new(format!("the new binary has not taken over: {cause}"))
        .next(format!("pmr {} goes on, and no worker was touched", env!("CARGO_PKG_VERSION")))
}
