//! A host's copy of the git repository, and checkouts from it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use pmr_core::process_file::deploy::ReleaseConfig;
use pmr_core::{Error, Result};

use crate::tools::fleet::deploy::hooks::check_exit_status;
use crate::tools::fleet::protocol::GitCommit;
use crate::tools::fleet::ssh::AgentConnection;
use crate::view::Redactor;

/// Branches are there under both names, as a ref may be `main` or `origin/main`.
const REFSPECS: [&str; 3] = [
    "+refs/heads/*:refs/heads/*",
    "+refs/heads/*:refs/remotes/origin/*",
    "+refs/tags/*:refs/tags/*",
];

/// To be used under the site's lock.
pub(super) struct GitRepository<'a> {
    pub(super) folder: PathBuf,
    pub(super) recipe: &'a ReleaseConfig,
    pub(super) link: &'a AgentConnection,
}

impl GitRepository<'_> {
    pub(super) fn resolve(&self, git_ref: Option<&str>) -> Result<GitCommit> {
        // Our own `HEAD` is whatever was checked out last. The repo's may lead nowhere, so it is
        // fetched only when it is asked for.
        let past_head =
            git_ref.and_then(|it| it.trim_start_matches("origin/").strip_prefix("HEAD"));
        let past_head = past_head.filter(|rest| rest.is_empty() || rest.starts_with(['~', '^']));
        self.fetch(past_head.map(|_| "+HEAD:refs/their-head"))?;
        let latest_tag = || {
            let newest = ["--sort=-version:refname", "--sort=-creatordate", "--count=1"];
            self.ask(
                &[&["for-each-ref", "--format=%(refname)"], &newest[..], &["refs/tags"]].concat(),
            )
            .ok_or_else(|| {
                Error::new("no ref was given, and the repo has no tag").next("Add a ref")
            })
        };
        let git_ref = git_ref.map_or_else(latest_tag, |given| Ok(given.to_owned()))?;
        let wanted = past_head.map_or(git_ref.clone(), |rest| format!("refs/their-head{rest}"));
        self.commit(&wanted).ok_or_else(|| {
            Error::new(format!("the repo has no branch, tag or commit {git_ref:?}"))
                .next("Check that it is pushed")
        })
    }

    /// The checkout needs nothing outside its folder. It shares git's objects by hard links.
    pub(super) fn check_out(&self, commit: &GitCommit, folder: &Path) -> Result<()> {
        self.obtain(commit)?;
        self.run(self.bare(&["update-ref", "--no-deref", "HEAD", &commit.id]))?;
        let mut clone = self.git(&["clone", "--quiet", "--no-checkout", "--"]);
        clone.args([&self.folder, folder]);
        self.run(clone)?;
        let inside = |words: &[&str]| {
            let mut git = self.git(words);
            git.current_dir(folder);
            self.run(git)
        };
        inside(&["checkout", "--quiet", "--detach", &commit.id])?;
        inside(&["remote", "set-url", "--", "origin", &self.recipe.repo])?;
        match folder.join(".gitmodules").exists() {
            true => inside(&["submodule", "--quiet", "update", "--init", "--recursive"]),
            false => Ok(()),
        }
    }

    /// Fetches, unless it is here already.
    pub(super) fn obtain(&self, commit: &GitCommit) -> Result<()> {
        self.commit(&commit.id).map_or_else(|| self.resolve(Some(&commit.id)), Ok).map(drop)
    }

    fn fetch(&self, also: Option<&str>) -> Result<()> {
        let repo = &self.recipe.repo;
        self.link.send_progress(&format!("fetching {}", Redactor::default().redact_text(repo)));
        let mut init = self.git(&["init", "--quiet", "--bare", "--"]);
        init.arg(&self.folder);
        self.run(init)?;
        self.run(
            self.bare(
                &[&["fetch", "--quiet", "--prune", "--", repo], &REFSPECS[..], also.as_slice()]
                    .concat(),
            ),
        )
    }

    /// A git that was killed has left its locks.
    pub(super) fn unlock(&self) {
        remove_locks(&self.folder);
    }

    fn commit(&self, git_ref: &str) -> Option<GitCommit> {
        let wanted = format!("{git_ref}^{{commit}}");
        let id = self.ask(&["rev-parse", "--verify", "--end-of-options", &wanted])?;
        let subject = self.ask(&["log", "-1", "--format=%s", &id, "--"]).unwrap_or_default();
        Some(GitCommit { id, subject })
    }

    fn git(&self, words: &[&str]) -> Command {
        let mut git = Command::new("git");
        // Housekeeping in the background would outlast the lock.
        for setting in
            ["gc.autoDetach=false", "maintenance.autoDetach=false", "init.defaultBranch=main"]
        {
            git.args(["-c", setting]);
        }
        git.args(words).envs(&self.recipe.env.0).stdin(Stdio::null());
        git
    }

    fn bare(&self, words: &[&str]) -> Command {
        let mut git = self.git(words);
        git.env("GIT_DIR", &self.folder);
        git
    }

    fn run(&self, git: Command) -> Result<()> {
        check_exit_status("git", self.link.run_command(git)?)
    }

    fn ask(&self, words: &[&str]) -> Option<String> {
        let found = self.bare(words).output().ok()?;
        let line = String::from_utf8_lossy(&found.stdout).trim_end().to_owned();
        (found.status.success() && !line.is_empty()).then_some(line)
    }
}

fn remove_locks(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let path = entry.path();
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            remove_locks(&path);
        } else if path.extension().is_some_and(|extension| extension == "lock") {
            let _ = fs::remove_file(path);
        }
    }
}
