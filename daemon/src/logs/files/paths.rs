//! Resolves the paths of log files, and recognises those that name a descriptor.

use std::fs;
use std::path::{Path, PathBuf};

const DESCRIPTOR_PATH_PREFIXES: [&str; 4] = ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"];
/// The longest chain of symlinks that is followed.
const MAX_SYMLINKS: usize = 15;

/// Whether `path` names a descriptor, as `/dev/stdout` does. Such a path counts as a stream even if
/// it leads to a regular file, because that file is not pmr's to rotate.
pub(super) fn names_descriptor(path: &Path) -> bool {
    DESCRIPTOR_PATH_PREFIXES.iter().any(|prefix| path.starts_with(prefix))
}

/// Follows the symlinks in a log's path, so that rotation renames the file and not a link to it.
/// Creates the file's folder if it is missing.
pub(in crate::logs) fn resolve_log_path(path: &Path) -> PathBuf {
    // Follow one link at a time, in order to stop at `/dev/stdout` if `app.log` points there.
    let mut path = path.to_owned();
    for _ in 0..MAX_SYMLINKS {
        if names_descriptor(&path) {
            break;
        }
        let Some(target) = symlink_target(&path) else { break };
        path = target;
    }

    if names_descriptor(&path) {
        return path;
    }
    with_canonical_folder(&path).unwrap_or(path)
}

fn symlink_target(link: &Path) -> Option<PathBuf> {
    let target = link.read_link().ok()?;
    Some(link.parent()?.join(target))
}

fn with_canonical_folder(path: &Path) -> Option<PathBuf> {
    let folder = path.parent()?;
    fs::create_dir_all(folder).ok()?;
    let folder = folder.canonicalize().ok()?;
    Some(folder.join(path.file_name()?))
}
