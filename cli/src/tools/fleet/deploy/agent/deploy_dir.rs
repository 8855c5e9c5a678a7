//! The deploy folder of one environment on one host.
//!
//! ```text
//! current         a symlink to the release that is in service
//! releases/NAME/  one checkout for each deploy
//! shared/         files that outlive releases, which link to them
//! source/         pm2's checkout, if pm2 deployed here before
//! .pmr-deploy/    the bare repository, the lock and the release history
//! ```

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use pmr_core::spec::CallerContext;
use pmr_core::store::release_folder::{paths_used_by_processes, remove_path, shared_path};
use pmr_core::{Context, Error, Result};
use regex_lite::Regex;

/// The name of pm2's checkout. It counts as a release, but it is not in `releases/` and is never
/// removed.
pub(super) const PM2_CHECKOUT: &str = "source";

/// Matches the names that pmr gives to releases: the date, the time, the short commit id and, if
/// that name was taken, a number.
const RELEASE_NAME_PATTERN: &str = r"^\d{8}-\d{6}-[0-9a-f]{7}(-\d+)?$";

pub(super) struct DeployDir {
    /// The canonical path, if the folder exists.
    root: PathBuf,
}

impl DeployDir {
    /// Opens the deploy folder at `path`, which need not exist.
    pub(super) fn open(path: &str) -> Result<Self> {
        Ok(Self::at(path)?.canonicalize())
    }

    /// Opens the deploy folder at `path`, and creates it and its subfolders if they are missing.
    pub(super) fn create(path: &str) -> Result<Self> {
        let dir = Self::at(path)?;
        for folder in [dir.releases_folder(), dir.shared_folder(), dir.state_folder()] {
            fs::create_dir_all(&folder).cannot(format_args!("create {}", folder.display()))?;
        }
        // pm2's checkout is next to `shared/`, so existing hooks and apps use the path `../shared`.
        // This symlink makes that path work from a release too.
        let _ = symlink("../shared", dir.releases_folder().join("shared"));
        Ok(dir.canonicalize())
    }

    /// A relative `path` starts from the folder in which `ssh` started the agent.
    fn at(path: &str) -> Result<Self> {
        let working_dir = std::env::current_dir().cannot("find the current folder")?;
        Ok(Self { root: CallerContext::capture().resolve_path(&working_dir, path) })
    }

    fn canonicalize(self) -> Self {
        Self { root: self.root.canonicalize().unwrap_or(self.root) }
    }

    /// Returns the folder for the files that only pmr uses.
    pub(super) fn state_folder(&self) -> PathBuf {
        self.root.join(".pmr-deploy")
    }

    pub(super) fn history_file(&self) -> PathBuf {
        self.state_folder().join("ledger.json")
    }

    pub(super) fn repository_folder(&self) -> PathBuf {
        self.state_folder().join("repo.git")
    }

    pub(super) fn current_link(&self) -> PathBuf {
        self.root.join("current")
    }

    pub(super) fn release_folder(&self, name: &str) -> PathBuf {
        self.root.join(relative_release_path(name))
    }

    fn releases_folder(&self) -> PathBuf {
        self.root.join("releases")
    }

    fn shared_folder(&self) -> PathBuf {
        self.root.join("shared")
    }

    /// Returns the target of the `current` symlink, or `None` if there is no such symlink.
    pub(super) fn current_target(&self) -> Result<Option<PathBuf>> {
        let link = self.current_link();
        match link.read_link() {
            Ok(target) => Ok(Some(target)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) if error.kind() == ErrorKind::InvalidInput => {
                Err(Error::new(format!("{} is not a symlink", link.display()))
                    .next("Move it away, and link to it under that name"))
            }
            Err(error) => Err(error).cannot(format_args!("read {}", link.display())),
        }
    }

    /// Returns the name of the folder that `current` points to.
    pub(super) fn current_release(&self) -> Result<Option<String>> {
        let Some(target) = self.current_target()? else { return Ok(None) };
        Ok(target.file_name().map(|name| name.display().to_string()))
    }

    /// Points `current` at the release with this name.
    pub(super) fn set_current_release(&self, name: &str) -> Result<()> {
        self.set_current_target(Some(&relative_release_path(name)))
    }

    /// Replaces the `current` symlink atomically, or removes it if `target` is `None`.
    pub(super) fn set_current_target(&self, target: Option<&Path>) -> Result<()> {
        let link = self.current_link();
        let temporary_link = self.state_folder().join("next");
        let _ = fs::remove_file(&temporary_link);

        let result = match target {
            Some(target) => {
                symlink(target, &temporary_link).and_then(|()| fs::rename(&temporary_link, &link))
            }
            None => remove_path(&link),
        };
        result.cannot(format_args!("move {}", link.display()))
    }

    /// Flushes the folder's file system, so that a built release survives a power cut.
    pub(super) fn sync(&self) -> Result<()> {
        let action = "write the release to disk";
        let root = fs::File::open(&self.root).cannot(action)?;
        rustix::fs::syncfs(root).cannot(action)
    }

    /// Returns the name of the release that contains `path`.
    ///
    /// A path through the `current` symlink gives the name `current`. An app that has never run can
    /// have such a path, because its symlinks have not been resolved yet.
    pub(super) fn release_containing(&self, path: &Path) -> Option<String> {
        let mut components = path.strip_prefix(&self.root).ok()?.iter();
        let name = match components.next()?.to_str()? {
            "releases" => components.next()?.to_str().filter(|&name| name != "shared")?,
            name @ (PM2_CHECKOUT | "current") => name,
            _ => return None,
        };
        Some(name.to_owned())
    }

    /// Rewrites a path through `current` so that it leads into `release`. Any other path is
    /// returned unchanged.
    pub(super) fn pin_path(&self, path: &str, release: &str) -> String {
        match Path::new(path).strip_prefix(self.current_link()) {
            Ok(relative) if release != "current" => {
                self.release_folder(release).join(relative).display().to_string()
            }
            _ => path.to_owned(),
        }
    }

    /// Returns the names of the folders in `releases/`, except those that pmr did not name.
    pub(super) fn list_releases(&self) -> Vec<String> {
        let pattern = Regex::new(RELEASE_NAME_PATTERN).expect("a valid pattern");
        let Ok(entries) = fs::read_dir(self.releases_folder()) else { return Vec::new() };
        entries
            .flatten()
            .filter_map(|entry| entry.file_name().into_string().ok())
            .filter(|name| pattern.is_match(name))
            .collect()
    }

    /// Returns the releases that contain the working folder, the executable or an argument of any
    /// visible process.
    pub(super) fn releases_used_by_processes(&self) -> Vec<String> {
        paths_used_by_processes().iter().filter_map(|path| self.release_containing(path)).collect()
    }

    /// Replaces `path` in a release with a symlink to the same path in `shared/`.
    ///
    /// If `shared/` does not have the path yet, the release's own copy is moved there. If the
    /// release has no copy either, and `path` ends with a slash, an empty folder is created.
    pub(super) fn link_shared(&self, release: &str, path: &str) -> Result<()> {
        let relative = shared_path(path);
        let release_folder = self.release_folder(release);
        let in_release = release_folder.join(&relative);
        let in_shared = self.shared_folder().join(&relative);
        let in_current = self.current_link().join(&relative);

        if !exists(&in_shared) {
            // The running apps may have written data there, which the new release would not see.
            if is_real_content(&in_current) {
                let cause = format!("{} is not in shared/ yet", in_current.display());
                return Err(Error::new(cause).next(format!(
                    "Move it to {}, and leave a symlink in its place",
                    in_shared.display()
                )));
            }
            if !is_real_content(&in_release) && !path.ends_with('/') {
                return Err(Error::new(format!("{} does not exist", in_shared.display())).next(
                    "Put it there, or end its name in `shared` with / to have a folder made",
                ));
            }
        }

        replace_with_link(&release_folder, &in_release, &in_shared)
            .cannot(format_args!("share {path}"))
    }
}

/// Returns the path of a release, relative to the deploy folder.
fn relative_release_path(name: &str) -> PathBuf {
    if name == PM2_CHECKOUT { PathBuf::from(name) } else { Path::new("releases").join(name) }
}

/// Makes `in_release` a symlink to `in_shared`, which is created first if it is missing.
fn replace_with_link(release_folder: &Path, in_release: &Path, in_shared: &Path) -> io::Result<()> {
    // If a parent is a symlink, the removal below could delete something outside the release, such
    // as a file in `shared/`.
    let mut parents = in_release.ancestors().skip(1).take_while(|&parent| parent != release_folder);
    if parents.any(Path::is_symlink) {
        return Err(io::Error::other("a symlink leads to it"));
    }

    for path in [in_release, in_shared] {
        if let Some(parent) = path.parent() {
            fs::create_dir_all(parent)?;
        }
    }
    if !exists(in_shared) {
        if is_real_content(in_release) {
            fs::rename(in_release, in_shared)?;
        } else {
            fs::create_dir(in_shared)?;
        }
    }

    remove_path(in_release)?;
    symlink(in_shared, in_release)
}

/// Whether anything is at `path`. Unlike [`Path::exists`], this counts a dangling symlink.
fn exists(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

/// Whether `path` exists and is not a symlink. A committed symlink cannot be moved into `shared/`,
/// because from there it would point somewhere else, or to itself.
fn is_real_content(path: &Path) -> bool {
    exists(path) && !path.is_symlink()
}
