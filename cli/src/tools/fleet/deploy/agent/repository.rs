//! Fetches into a host's bare copy of the git repository, and makes checkouts from it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use pmr_core::process_file::deploy::ReleaseConfig;
use pmr_core::{Error, Result};

use crate::tools::fleet::deploy::hooks::check_exit_status;
use crate::tools::fleet::protocol::GitCommit;
use crate::tools::fleet::ssh::AgentConnection;
use crate::view::Redactor;

/// Each branch is fetched under two names, because a ref may be written `main` or `origin/main`.
const REFSPECS: [&str; 3] = [
    "+refs/heads/*:refs/heads/*",
    "+refs/heads/*:refs/remotes/origin/*",
    "+refs/tags/*:refs/tags/*",
];

/// The local ref into which the remote repository's `HEAD` is fetched.
const REMOTE_HEAD_REF: &str = "refs/their-head";

/// The settings for every git command. Git must not do its housekeeping in the background, because
/// that would continue after the deploy lock is released.
const GIT_SETTINGS: [&str; 3] =
    ["gc.autoDetach=false", "maintenance.autoDetach=false", "init.defaultBranch=main"];

/// The host's bare repository. Use it only while holding the deploy lock.
pub(super) struct GitRepository<'a> {
    pub(super) git_dir: PathBuf,
    pub(super) config: &'a ReleaseConfig,
    pub(super) connection: &'a AgentConnection,
}

impl GitRepository<'_> {
    /// Fetches, and returns the commit that `git_ref` names. `None` stands for the latest tag.
    pub(super) fn resolve_ref(&self, git_ref: Option<&str>) -> Result<GitCommit> {
        // The local `HEAD` is the commit that was checked out last, so a ref such as `HEAD~2` needs
        // the remote's `HEAD`. That is fetched only on demand, because it may point to no branch.
        let head_suffix = git_ref.and_then(strip_head_prefix);
        let head_refspec = head_suffix.map(|_| format!("+HEAD:{REMOTE_HEAD_REF}"));
        self.fetch(head_refspec.as_deref())?;

        let git_ref = match git_ref {
            Some(git_ref) => git_ref.to_owned(),
            None => self.latest_tag()?,
        };
        let revision = match head_suffix {
            Some(suffix) => format!("{REMOTE_HEAD_REF}{suffix}"),
            None => git_ref.clone(),
        };
        self.find_commit(&revision).ok_or_else(|| {
            Error::new(format!("the repo has no branch, tag or commit {git_ref:?}"))
                .next("Check that it is pushed")
        })
    }

    /// Checks out `commit` in a new `folder`. The checkout is a full clone, so it depends on
    /// nothing outside its folder. It shares git's objects with the bare repository through hard
    /// links.
    pub(super) fn check_out(&self, commit: &GitCommit, folder: &Path) -> Result<()> {
        self.fetch_if_missing(commit)?;
        self.run(self.bare_repo_command(&["update-ref", "--no-deref", "HEAD", &commit.id]))?;

        let mut clone = self.git_command(&["clone", "--quiet", "--no-checkout", "--"]);
        clone.args([&self.git_dir, folder]);
        self.run(clone)?;

        self.run_in(folder, &["checkout", "--quiet", "--detach", &commit.id])?;
        self.run_in(folder, &["remote", "set-url", "--", "origin", &self.config.repo])?;
        if folder.join(".gitmodules").exists() {
            self.run_in(folder, &["submodule", "--quiet", "update", "--init", "--recursive"])?;
        }
        Ok(())
    }

    /// Fetches unless the repository already has `commit`. Fails if the fetch does not bring it.
    pub(super) fn fetch_if_missing(&self, commit: &GitCommit) -> Result<()> {
        if self.find_commit(&commit.id).is_none() {
            self.resolve_ref(Some(&commit.id))?;
        }
        Ok(())
    }

    /// Removes the lock files that git leaves behind when it is killed.
    pub(super) fn remove_stale_locks(&self) {
        remove_lock_files(&self.git_dir);
    }

    /// Creates the bare repository if it does not exist, and fetches all branches and tags.
    fn fetch(&self, extra_refspec: Option<&str>) -> Result<()> {
        let url = &self.config.repo;
        let redacted_url = Redactor::default().redact_text(url);
        self.connection.send_progress(&format!("fetching {redacted_url}"));

        let mut init = self.git_command(&["init", "--quiet", "--bare", "--"]);
        init.arg(&self.git_dir);
        self.run(init)?;

        let mut fetch = self.bare_repo_command(&["fetch", "--quiet", "--prune", "--", url]);
        fetch.args(REFSPECS).args(extra_refspec);
        self.run(fetch)
    }

    /// Returns the ref of the newest tag. Among tags of the same date, the highest version wins.
    fn latest_tag(&self) -> Result<String> {
        let tag = self.query(&[
            "for-each-ref",
            "--format=%(refname)",
            "--sort=-version:refname",
            "--sort=-creatordate",
            "--count=1",
            "refs/tags",
        ]);
        tag.ok_or_else(|| Error::new("no ref was given, and the repo has no tag").next("Add a ref"))
    }

    fn find_commit(&self, revision: &str) -> Option<GitCommit> {
        let revision = format!("{revision}^{{commit}}");
        let id = self.query(&["rev-parse", "--verify", "--end-of-options", &revision])?;
        let subject = self.query(&["log", "-1", "--format=%s", &id, "--"]).unwrap_or_default();
        Some(GitCommit { id, subject })
    }

    /// Runs git on the bare repository. Returns its output, or `None` if it fails or prints
    /// nothing.
    fn query(&self, args: &[&str]) -> Option<String> {
        let output = self.bare_repo_command(args).output().ok()?;
        let text = String::from_utf8_lossy(&output.stdout).trim_end().to_owned();
        if output.status.success() && !text.is_empty() { Some(text) } else { None }
    }

    fn run_in(&self, folder: &Path, args: &[&str]) -> Result<()> {
        let mut git = self.git_command(args);
        git.current_dir(folder);
        self.run(git)
    }

    /// Runs a git command, and forwards its output to the controller.
    fn run(&self, git: Command) -> Result<()> {
        check_exit_status("git", self.connection.run_command(git)?)
    }

    fn bare_repo_command(&self, args: &[&str]) -> Command {
        let mut git = self.git_command(args);
        git.env("GIT_DIR", &self.git_dir);
        git
    }

    fn git_command(&self, args: &[&str]) -> Command {
        let mut git = Command::new("git");
        for setting in GIT_SETTINGS {
            git.args(["-c", setting]);
        }
        git.args(args).envs(&self.config.env.0).stdin(Stdio::null());
        git
    }
}

/// Returns what follows `HEAD` in a ref that is relative to it: `~2` for `origin/HEAD~2`, and an
/// empty string for `HEAD`. Returns `None` for any other ref.
fn strip_head_prefix(git_ref: &str) -> Option<&str> {
    let suffix = git_ref.trim_start_matches("origin/").strip_prefix("HEAD")?;
    if suffix.is_empty() || suffix.starts_with(['~', '^']) { Some(suffix) } else { None }
}

/// Removes every `*.lock` file in `folder` and its subfolders.
fn remove_lock_files(folder: &Path) {
    let Ok(entries) = fs::read_dir(folder) else { return };
    for entry in entries.flatten() {
        let path = entry.path();
        if entry.file_type().is_ok_and(|file_type| file_type.is_dir()) {
            remove_lock_files(&path);
        } else if path.extension().is_some_and(|extension| extension == "lock") {
            let _ = fs::remove_file(path);
        }
    }
}
