//! Runs the steps of a deploy on one host: checkouts, hooks, switches and rollbacks.

use std::path::Path;
use std::process::{Command, Stdio};

use pmr_core::process_file::deploy::ReleaseConfig;
use pmr_core::store::home::Home;
use pmr_core::store::release_folder::remove_path;
use pmr_core::{Error, Result};

use super::apps::HostApps;
use super::deploy_dir::DeployDir;
use super::history::{PendingSwitch, ReleaseHistory};
use super::lock::DeployLock;
use super::repository::GitRepository;
use crate::own_binary;
use crate::tools::fleet::deploy::hooks::{check_exit_status, hook_command};
use crate::tools::fleet::protocol::{DeployRelease, GitCommit, HostStatus};
use crate::tools::fleet::ssh::AgentConnection;

/// One deploy on this host. Only [`Self::status`] and [`Self::exec`] may run without the lock.
pub(super) struct HostDeploy<'a> {
    home: &'a Home,
    connection: &'a AgentConnection,
    config: ReleaseConfig,
    dir: DeployDir,
    lock: Option<DeployLock>,
}

impl<'a> HostDeploy<'a> {
    /// Begins a deploy. With a `lock_holder`, this also creates the folders, takes the lock and
    /// cleans up after an earlier deploy that was interrupted.
    pub(super) fn begin(
        home: &'a Home,
        connection: &'a AgentConnection,
        config: ReleaseConfig,
        lock_holder: Option<String>,
    ) -> Result<Self> {
        let Some(lock_holder) = lock_holder else {
            let dir = DeployDir::open(&config.path)?;
            return Ok(Self { home, connection, config, dir, lock: None });
        };

        let dir = DeployDir::create(&config.path)?;
        let lock = DeployLock::acquire(&dir.state_folder(), &lock_holder, || {
            connection.send_progress("waiting for a deploy that is going back");
        })?;
        let deploy = Self { home, connection, config, dir, lock: Some(lock) };
        deploy.recover_interrupted_deploy()?;
        Ok(deploy)
    }

    pub(super) fn holds_lock(&self) -> bool {
        self.lock.is_some()
    }

    pub(super) fn status(&self) -> Result<HostStatus> {
        let history = self.load_history()?;

        let mut running_apps = Vec::new();
        for app in self.apps().list()? {
            if app.saved.should_run()
                && let Some(release) = app.release
            {
                running_apps.push((app.saved.spec.name, release));
            }
        }

        Ok(HostStatus {
            current: self.dir.current_release()?,
            history: history.entries.into_iter().map(|entry| entry.release).collect(),
            pending: history.pending.map(|pending| pending.to),
            release_folders: self.dir.list_releases(),
            running_apps,
        })
    }

    /// Runs a command in the current release. Without `args`, `program` is a shell command line.
    pub(super) fn exec(&self, program: &str, args: &[String]) -> Result<()> {
        let mut command =
            if args.is_empty() { hook_command(program) } else { Command::new(program) };
        command.args(args);

        let current = self.dir.current_link();
        if !current.is_dir() {
            return Err(Error::new("it has no current release").next("Deploy one first"));
        }
        self.run_command("the command", command, &current)
    }

    /// Fetches, and returns the commit that `git_ref` names. `None` stands for the latest tag.
    pub(super) fn resolve_ref(&self, git_ref: Option<&str>) -> Result<GitCommit> {
        self.repository().resolve_ref(git_ref)
    }

    /// Fetches the release's commit, and runs the `post-setup` hook in a checkout of it. The
    /// checkout never enters the history, so it is pruned when the deploy ends.
    pub(super) fn set_up(&self, release: &DeployRelease) -> Result<()> {
        let Some(hook) = &self.config.post_setup else {
            return self.repository().fetch_if_missing(&release.commit);
        };
        let folder = self.dir.release_folder(&release.name);
        self.repository().check_out(&release.commit, &folder)?;
        self.run_hook("post-setup", hook, &folder)
    }

    /// Checks out a new release and switches to it. `process_file` is relative to the release.
    pub(super) fn deploy_release(&self, release: &DeployRelease, process_file: &str) -> Result<()> {
        self.apps().check_no_canary_is_held()?;

        let name = &release.name;
        let folder = self.dir.release_folder(name);
        self.connection.send_progress(&format!("checking out {name}"));
        self.repository().check_out(&release.commit, &folder)?;

        if self.config.post_deploy.is_none() && !folder.join(process_file).is_file() {
            return Err(Error::new(format!("the commit has no {process_file} to reload"))
                .next("Commit it, or add a post-deploy hook"));
        }
        for path in &self.config.shared {
            self.dir.link_shared(name, path)?;
        }

        self.switch_with_rollback(release, || {
            if let Some(hook) = &self.config.pre_deploy {
                self.run_hook("pre-deploy", hook, &folder)?;
            }
            self.set_current(name)?;
            match &self.config.post_deploy {
                Some(hook) => self.run_hook("post-deploy", hook, &self.dir.current_link()),
                None => self.reload_process_file(process_file),
            }
        })
    }

    /// Switches to an earlier release, without running any hook.
    pub(super) fn revert(&self, name: &str) -> Result<()> {
        let entries = self.load_history()?.entries;
        let index = entries
            .iter()
            .position(|entry| entry.release.name == name)
            .filter(|_| self.dir.release_folder(name).is_dir())
            .ok_or_else(|| Error::new(format!("it does not have {name}")))?;

        let target = &entries[index];
        let newer_releases: Vec<&str> =
            entries[index + 1..].iter().map(|entry| entry.release.name.as_str()).collect();
        self.switch_with_rollback(&target.release, || {
            self.set_current(name)?;
            self.apps().revert(name, &target.apps, &newer_releases)
        })
    }

    /// Makes the pending switch final, and removes the releases that are no longer needed.
    pub(super) fn confirm(&self) -> Result<()> {
        let apps = self.apps().list_when_idle()?;
        self.dir.sync()?;
        self.update_history(|history| history.confirm(apps, self.config.keep as usize))?;
        self.prune_releases();
        Ok(())
    }

    /// Ends the deploy on this host: undoes the pending switch, if there is one, and removes the
    /// releases that are no longer needed.
    pub(super) fn roll_back(&self) -> Result<()> {
        if let Some(lock) = &self.lock {
            lock.mark_releasing();
        }
        let result = self.undo_pending_switch();
        self.prune_releases();
        result
    }

    fn recover_interrupted_deploy(&self) -> Result<()> {
        self.repository().remove_stale_locks();
        if self.load_history()?.pending.is_none() {
            return Ok(());
        }

        self.connection.send_progress("the last deploy was cut off");
        // A failure does not stop the new deploy, which may be the only way to repair the host.
        if let Err(error) = self.undo_pending_switch() {
            self.connection.send_progress(&error.cause);
        }
        Ok(())
    }

    /// Records a pending switch to `release`, and then runs `switch`. Rolls back if `switch` fails.
    fn switch_with_rollback(
        &self,
        release: &DeployRelease,
        switch: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let from = self.dir.current_target()?;
        let apps_before = self.apps().list_when_idle()?;
        let pending = PendingSwitch { to: release.clone(), from, apps_before };
        self.update_history(|history| history.pending = Some(pending))?;

        let Err(mut error) = switch() else { return Ok(()) };
        if let Err(rollback_error) = self.roll_back() {
            error.cause += &format!("\ngoing back has failed too: {}", rollback_error.cause);
        }
        Err(error)
    }

    /// Restores `current` and the apps from the rollback record. Each step is idempotent, so the
    /// next agent can repeat all of them if this one is killed.
    fn undo_pending_switch(&self) -> Result<()> {
        let Some(pending) = self.load_history()?.pending else { return Ok(()) };
        self.dir.set_current_target(pending.from.as_deref())?;

        let release = self.dir.current_release()?;
        let release = release.as_deref().unwrap_or("no release");
        self.connection.send_progress(&format!("going back to {release}"));

        // The record is cleared even if an app could not be restored.
        let restore_result = self.apps().restore(&pending.apps_before);
        self.update_history(|history| history.pending = None)?;
        restore_result
    }

    /// Removes the releases that are neither in the history nor in use. Removes nothing if it
    /// cannot find out which those are.
    fn prune_releases(&self) {
        let Ok(needed) = self.needed_releases() else { return };
        for name in self.dir.list_releases() {
            if needed.contains(&name) {
                continue;
            }
            if let Err(error) = remove_path(&self.dir.release_folder(&name)) {
                self.connection.send_progress(&format!("cannot remove {name}: {error}"));
            }
        }
    }

    fn needed_releases(&self) -> Result<Vec<String>> {
        let history = self.load_history()?;
        let apps = self.apps().list()?;
        let current = self.dir.current_release()?;

        let mut needed = self.dir.releases_used_by_processes();
        // An app that has no process now may still be restarted, or run on a schedule.
        needed.extend(apps.into_iter().filter_map(|app| app.release));
        needed.extend(current);
        needed.extend(history.entries.into_iter().map(|entry| entry.release.name));
        Ok(needed)
    }

    fn set_current(&self, release: &str) -> Result<()> {
        self.connection.send_progress(&format!("moving current to {release}"));
        self.dir.set_current_release(release)
    }

    fn reload_process_file(&self, process_file: &str) -> Result<()> {
        self.connection.send_progress(&format!("reloading {process_file}"));
        let env_flag = format!("--env={}", self.config.env_name);
        let mut pmr = own_binary::command()?;
        pmr.args(["reload", &format!("./{process_file}"), &env_flag]);
        self.run_command("pmr reload", pmr, &self.dir.current_link())
    }

    fn run_hook(&self, name: &str, command_line: &str, folder: &Path) -> Result<()> {
        self.connection.send_progress(&format!("running {name}"));
        self.run_command(name, hook_command(command_line), folder)
    }

    /// Runs `command` in `folder` with the deploy's variables. An error calls the command `name`.
    fn run_command(&self, name: &str, mut command: Command, folder: &Path) -> Result<()> {
        // `PWD` keeps the symlinks in `folder` unresolved. An app that is started in `current` then
        // stores that path, and follows the symlink to later releases.
        command.current_dir(folder).envs(&self.config.env.0).env("PWD", folder);
        command.stdin(self.lock.as_ref().map_or_else(Stdio::null, DeployLock::as_stdin));
        check_exit_status(name, self.connection.run_command(command)?)
    }

    fn load_history(&self) -> Result<ReleaseHistory> {
        ReleaseHistory::load(&self.dir.history_file())
    }

    fn update_history(&self, update: impl FnOnce(&mut ReleaseHistory)) -> Result<()> {
        let mut history = self.load_history()?;
        update(&mut history);
        history.save(&self.dir.history_file())
    }

    fn apps(&self) -> HostApps<'_> {
        HostApps { home: self.home, dir: &self.dir, connection: self.connection }
    }

    fn repository(&self) -> GitRepository<'_> {
        let git_dir = self.dir.repository_folder();
        GitRepository { git_dir, config: &self.config, connection: self.connection }
    }
}
