//! The work on log files that can block. A job owns all that it needs, so any thread can run it.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use pmr_core::logs::{BatchHeader, WriterInfo};
use pmr_core::plan::UserIdentity;
use pmr_core::store::home::Home;

use super::archiver::Archiver;
use super::job_queues::QueueKey;
use super::log_file::{AppendInfo, LogFile};
use super::open_file::LineAuthor;
use super::paths::{names_descriptor, resolve_log_path};
use super::pending::PendingLines;
use super::rotation::RotationPolicy;
use crate::logs::write_failure::WriteFailure;
use crate::sys::fs_credentials::{FsCredentialsGuard, identity_for_writing};

pub(in crate::logs) struct FileJob {
    pub(super) queue: QueueKey,
    /// How long the job may hold up the log thread.
    pub(in crate::logs) timeout: Duration,
    pub(super) input: JobInput,
}

pub(super) enum JobInput {
    Resolve(Box<PathLookup>),
    /// The job has the file to itself until it gives the file back in its result.
    Act(Box<LogFile>, FileAction),
    Close(Box<LogFile>),
}

pub(in crate::logs) struct FileJobResult {
    pub(super) queue: QueueKey,
    pub(super) output: JobOutput,
}

pub(super) enum JobOutput {
    Resolved(ResolvedPath),
    Acted(Box<LogFile>, ActionResult),
    Closed,
}

impl FileJob {
    /// Blocks for as long as the disk takes.
    pub(in crate::logs) fn run(self) -> FileJobResult {
        let output = match self.input {
            JobInput::Resolve(lookup) => JobOutput::Resolved(lookup.run()),
            JobInput::Act(mut file, action) => {
                let result = action.run(&mut file);
                JobOutput::Acted(file, result)
            }
            JobInput::Close(file) => {
                file.close();
                JobOutput::Closed
            }
        };
        FileJobResult { queue: self.queue, output }
    }
}

/// Finds out which file a configured path leads to, and on which disk.
#[derive(Clone)]
pub(super) struct PathLookup {
    pub(super) path: PathBuf,
    pub(super) app_user: Option<UserIdentity>,
    pub(super) rotation: RotationPolicy,
    pub(super) home: Home,
    pub(super) archiver: Archiver,
}

pub(super) struct ResolvedPath {
    /// Not open yet. It is discarded if another writer already has a file with the same path.
    pub(super) file: Box<LogFile>,
    /// The app's user, if that user controls the path. The file is then opened as that user.
    pub(super) user: Option<UserIdentity>,
    pub(super) device: u64,
    pub(super) is_stream: bool,
}

impl PathLookup {
    fn run(self) -> ResolvedPath {
        let user = identity_for_writing(&self.path, self.app_user.as_ref(), &self.home);
        let credentials = FsCredentialsGuard::switch_to(user.as_ref());
        let path = resolve_log_path(&self.path);
        // A file that does not exist yet will be on the disk of its folder.
        let nearest = path.ancestors().find_map(|ancestor| ancestor.metadata().ok());
        drop(credentials);

        let is_special = nearest.as_ref().is_some_and(|found| !found.is_file() && !found.is_dir());
        let rotation = self.rotation.with_user(user.clone());
        ResolvedPath {
            device: nearest.map_or(0, |found| found.dev()),
            is_stream: is_special || names_descriptor(&path),
            file: Box::new(LogFile::new(&self.home, &path, rotation, self.archiver)),
            user,
        }
    }
}

#[derive(Clone)]
pub(super) enum FileAction {
    /// Opens or reopens the file. If that fails, each write tries again.
    Open(Box<OpenRequest>),
    Append(QueuedAppend),
    Maintain {
        stamp: u64,
    },
}

#[derive(Clone)]
pub(super) struct OpenRequest {
    pub(super) writer: WriterInfo,
    pub(super) rotation: RotationPolicy,
    /// Who may continue the line that the previous daemon left unfinished in the file.
    pub(super) continued_by: Option<LineAuthor>,
    /// The bytes that the previous daemon could not write to this stream.
    pub(super) inherited_backlog: Vec<u8>,
}

#[derive(Clone)]
pub(super) struct QueuedAppend {
    pub(super) pending: Arc<PendingLines>,
    /// The index of the file among the paths of the lines' target.
    pub(super) path_index: usize,
    pub(super) is_copy: bool,
    /// The stamp for the file's index.
    pub(super) stamp: u64,
}

pub(super) enum ActionResult {
    Opened,
    Appended(Result<(), WriteFailure>),
    /// Says how soon the file needs maintenance again, if at all.
    Maintained(Option<Duration>),
}

impl FileAction {
    fn run(self, file: &mut LogFile) -> ActionResult {
        match self {
            Self::Open(request) => {
                if let Err(error) = file.open_for(&request.writer, request.rotation) {
                    tracing::warn!("cannot open {}: {error}", file.path().display());
                }
                if let Some(author) = request.continued_by {
                    file.claim_unfinished_line(author);
                }
                file.restore_backlog(&request.inherited_backlog);
                ActionResult::Opened
            }
            Self::Append(QueuedAppend { pending, is_copy, stamp, .. }) => {
                let lines = &pending.lines;
                let header = BatchHeader { stamp, ..lines.header };
                let author = pending.target.author();
                let info = AppendInfo { author, app: &lines.app, header, is_copy };
                ActionResult::Appended(file.append(info, &lines.bytes))
            }
            Self::Maintain { stamp } => ActionResult::Maintained(file.run_maintenance(stamp)),
        }
    }
}
