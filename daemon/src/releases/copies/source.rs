//! The working folder that is to be copied, and what stays in it.

use std::fs;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use pmr_core::plan::{Plan, UserIdentity};
use pmr_core::spec::Spec;
use pmr_core::store::open_folder::OpenFolder;
use pmr_core::store::release_folder::shared_path;
use pmr_core::{Context, Error, Result};

use super::rules::{PathMatcher, entries_of, is_glob};
use crate::logs::transport_files;
use crate::sys::fs_credentials::FsCredentialsGuard;
use crate::triggers::{is_variant_of, node_env_files};

pub(super) struct CopySource {
    pub(super) folder: OpenFolder,
    pub(super) canonical_path: PathBuf,
    /// The app's `cwd` as it is written. Links to the working folder use this path, so that they
    /// follow a symlink such as `current`.
    pub(super) cwd: PathBuf,
    shared: PathMatcher,
    pub(super) disposable: PathMatcher,
    /// The paths that get a link even if they do not exist yet.
    pub(super) linked_paths: Vec<PathBuf>,
    /// The log files and pid files. Their archives and the like stay in the working folder too.
    output_files: Vec<PathBuf>,
    /// The device and inode of each of pmr's own folders, which are never copied.
    pub(super) excluded_folders: Vec<(u64, u64)>,
}

impl CopySource {
    /// `plan` is the plan for running `spec` in its working folder.
    pub(super) fn open(spec: &Spec, plan: &Plan, own_folders: &[&Path]) -> Result<Self> {
        let settings = &spec.settings;
        let working = &plan.command.cwd;
        check_is_project_folder(spec, working, own_folders)?;
        let cwd = PathBuf::from(settings.cwd.as_deref().unwrap_or("/"));

        let relative = |path: PathBuf| {
            let relative = path.strip_prefix(working).or_else(|_| path.strip_prefix(&cwd));
            relative.ok().filter(|relative| relative.file_name().is_some()).map(Path::to_owned)
        };
        let output_files = plan.logs.all().cloned().chain(transport_files(spec, plan));
        let env_files = settings.env_file.iter().flat_map(|files| &files.0);
        let env_files = env_files.map(|file| spec.caller.resolve_path(working, file));
        let mut linked_paths: Vec<PathBuf> =
            env_files.chain(node_env_files(&plan.command)).filter_map(relative).collect();

        let shared = entries_of(settings.shared.as_ref());
        let owner = plan.command.identity.as_ref();
        for entry in shared.iter().filter(|entry| !is_glob(entry)) {
            create_shared_folder(working, entry, owner, spec.caller.umask)?;
            linked_paths.push(shared_path(entry));
        }

        // The app's user may be able to point `cwd` at a folder that only root can reach.
        let folder = {
            let _credentials = FsCredentialsGuard::switch_to(owner);
            OpenFolder::open(working).cannot(format_args!("read {}", working.display()))?
        };
        let own_folders = own_folders.iter().filter_map(|folder| folder.metadata().ok());
        Ok(Self {
            folder,
            canonical_path: working.clone(),
            shared: PathMatcher::new(shared)?,
            disposable: PathMatcher::new(entries_of(settings.disposable.as_ref()))?,
            linked_paths,
            output_files: output_files.filter_map(relative).collect(),
            excluded_folders: own_folders.map(|folder| (folder.dev(), folder.ino())).collect(),
            cwd,
        })
    }

    /// Whether the copy gets a symlink to this path in place of its contents.
    pub(super) fn stays_in_working_folder(&self, relative: &Path) -> bool {
        self.shared.matches(relative)
            || self.linked_paths.iter().any(|path| path == relative)
            || self.output_files.iter().any(|file| is_variant_of(relative, file))
    }
}

/// Refuses the folders that are an app's `cwd` by accident, before reading any of their files.
fn check_is_project_folder(spec: &Spec, working: &Path, own_folders: &[&Path]) -> Result<()> {
    let is_working = |path: &Path| path.canonicalize().is_ok_and(|path| path == working);
    let kind = if working == Path::new("/") {
        "the whole file system"
    } else if spec.caller.env.get("HOME").is_some_and(|home| is_working(home.as_ref())) {
        "your home folder"
    } else if own_folders.iter().any(|folder| is_working(folder)) {
        "pmr's own folder"
    } else {
        return Ok(());
    };
    let cause = format!("keep_releases will not copy {}, which is {kind}", working.display());
    Err(Error::new(cause).next("Give the app a folder of its own with --cwd"))
}

/// Creates the folder that a missing entry of `shared` names, or the one that is to hold it.
///
/// An app can create a file through a dangling symlink, but not a folder. An entry counts as a
/// folder if it ends with a slash, or if its last name has no dot.
fn create_shared_folder(
    working: &Path,
    entry: &str,
    owner: Option<&UserIdentity>,
    umask: u32,
) -> Result<()> {
    let _credentials = FsCredentialsGuard::switch_to(owner);
    let path = working.join(shared_path(entry));
    if path.symlink_metadata().is_ok() {
        return Ok(());
    }

    let has_dot = path.file_name().is_some_and(|name| name.as_encoded_bytes().contains(&b'.'));
    let is_folder = entry.ends_with('/') || !has_dot;
    let folder = if is_folder { &path } else { path.parent().unwrap_or(working) };
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o777 & !umask)
        .create(folder)
        .cannot(format_args!("create the shared folder {}", folder.display()))
}
