//! The remote side of a deploy. It carries out the controller's steps on one host.

mod apps;
mod deploy_dir;
#[cfg(test)]
mod format_tests;
mod history;
mod lock;
mod repository;

use std::path::Path;
use std::process::{Command, Stdio};

use apps::HostApps;
use deploy_dir::DeployDir;
use history::{PendingSwitch, ReleaseHistory};
use lock::DeployLock;
use pmr_core::process_file::deploy::ReleaseConfig;
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};
use repository::GitRepository;
use serde_json::{Value, json};

use super::hooks::{check_exit_status, hook_command};
use crate::own_binary;
use crate::tools::fleet::protocol::{DeployRelease, DeployStep, HostStatus};
use crate::tools::fleet::ssh::AgentConnection;

pub(crate) struct AgentSession<'a> {
    home: &'a Home,
    link: &'a AgentConnection,
    work: Option<HostDeploy<'a>>,
}

struct HostDeploy<'a> {
    home: &'a Home,
    link: &'a AgentConnection,
    recipe: ReleaseConfig,
    site: DeployDir,
    lock: Option<DeployLock>,
}

impl<'a> AgentSession<'a> {
    pub(crate) fn new(home: &'a Home, link: &'a AgentConnection) -> Self {
        Self { home, link, work: None }
    }

    pub(crate) fn handle_step(&mut self, step: DeployStep) -> Result<Value> {
        let work = match (step, &self.work) {
            (DeployStep::Enter { recipe, holder }, None) => {
                self.work.insert(HostDeploy::begin(self.home, self.link, *recipe, holder)?)
            }
            (DeployStep::Look, Some(work)) => work,
            (DeployStep::Exec { words }, Some(work)) => work.exec(&words).map(|()| work)?,
            (step, Some(work @ HostDeploy { lock: Some(_), .. })) => {
                match step {
                    DeployStep::Resolve { git_ref } => {
                        return Ok(json!(work.repository().resolve(git_ref.as_deref())?));
                    }
                    DeployStep::SetUp(release) => work.set_up(&release),
                    DeployStep::Release { release, file } => work.release(release, &file),
                    DeployStep::Revert { name } => work.revert(&name),
                    DeployStep::Confirm => work.confirm(),
                    DeployStep::Undo => work.go_back(),
                    DeployStep::Enter { .. } | DeployStep::Look | DeployStep::Exec { .. } => {
                        Err(out_of_order())
                    }
                }?;
                work
            }
            _ => return Err(out_of_order()),
        };
        Ok(json!(work.standing()?))
    }

    /// The connection has ended, so a move that is not final never will be.
    pub(crate) fn close(self) {
        if let Some(work @ HostDeploy { lock: Some(_), .. }) = self.work {
            let _ = work.go_back();
        }
    }
}

fn out_of_order() -> Error {
    Error::new("the steps of the deploy have come out of order")
}

impl<'a> HostDeploy<'a> {
    fn begin(
        home: &'a Home,
        link: &'a AgentConnection,
        recipe: ReleaseConfig,
        holder: Option<String>,
    ) -> Result<Self> {
        let site = DeployDir::at(&recipe.path, holder.is_some())?;
        let say = || link.send_progress("waiting for a deploy that is going back");
        let lock = holder.map(|holder| DeployLock::take(&site.own(), &holder, say)).transpose()?;
        let work = Self { home, link, recipe, site, lock };
        if work.lock.is_none() {
            return Ok(work);
        }
        work.repository().unlock();
        if work.ledger()?.trial.is_some() {
            link.send_progress("the last deploy was cut off");
            // This deploy may be the only way out, so it goes on.
            work.undo().err().inspect(|error| link.send_progress(&error.cause));
        }
        Ok(work)
    }

    fn apps(&self) -> HostApps<'_> {
        HostApps { home: self.home, site: &self.site, link: self.link }
    }

    fn repository(&self) -> GitRepository<'_> {
        let folder = self.site.own().join("repo.git");
        GitRepository { folder, recipe: &self.recipe, link: self.link }
    }

    fn ledger(&self) -> Result<ReleaseHistory> {
        ReleaseHistory::load(&self.site.own().join("ledger.json"))
    }

    fn amend_ledger(&self, change: impl FnOnce(&mut ReleaseHistory)) -> Result<()> {
        let mut ledger = self.ledger()?;
        change(&mut ledger);
        ledger.store(&self.site.own().join("ledger.json"))
    }

    fn standing(&self) -> Result<HostStatus> {
        let ReleaseHistory { history, trial, .. } = self.ledger()?;
        let running = self.apps().list()?.into_iter().filter(|app| app.saved.should_run());
        Ok(HostStatus {
            current: self.site.current_name()?,
            history: history.into_iter().map(|chapter| chapter.release).collect(),
            on_trial: trial.map(|trial| trial.to),
            folders: self.site.folders(),
            apps: running.filter_map(|app| Some((app.saved.spec.name, app.folder?))).collect(),
        })
    }

    /// With `PWD` as given, apps that are started in `current` follow it.
    fn run(&self, what: &str, mut command: Command, folder: &Path) -> Result<()> {
        command.current_dir(folder).envs(&self.recipe.env.0).env("PWD", folder);
        command.stdin(self.lock.as_ref().map_or_else(Stdio::null, DeployLock::as_stdin));
        check_exit_status(what, self.link.run_command(command)?)
    }

    fn hook(&self, name: &str, line: Option<&str>, folder: &Path) -> Result<()> {
        let Some(line) = line else { return Ok(()) };
        self.link.send_progress(&format!("running {name}"));
        self.run(name, hook_command(line), folder)
    }

    fn exec(&self, words: &[String]) -> Result<()> {
        let command = match words {
            [line] => hook_command(line),
            [program, arguments @ ..] => {
                let mut command = Command::new(program);
                command.args(arguments);
                command
            }
            [] => return Err(out_of_order()),
        };
        if !self.site.current().is_dir() {
            return Err(Error::new("it has no current release").next("Deploy one first"));
        }
        self.run("the command", command, &self.site.current())
    }

    fn set_up(&self, release: &DeployRelease) -> Result<()> {
        let Some(hook) = &self.recipe.post_setup else {
            return self.repository().obtain(&release.commit);
        };
        let folder = self.site.release(&release.name);
        self.repository().check_out(&release.commit, &folder)?;
        self.hook("post-setup", Some(hook), &folder)
    }

    fn release(&self, release: DeployRelease, file: &str) -> Result<()> {
        let (ReleaseConfig { shared, pre_deploy, post_deploy, env_name, .. }, site) =
            (&self.recipe, &self.site);
        let (name, folder) = (release.name.clone(), site.release(&release.name));
        self.link.send_progress(&format!("checking out {name}"));
        self.repository().check_out(&release.commit, &folder)?;
        if post_deploy.is_none() && !folder.join(file).is_file() {
            return Err(Error::new(format!("the commit has no {file} to reload"))
                .next("Commit it, or add a post-deploy hook"));
        }
        shared.iter().try_for_each(|path| site.share(&name, path))?;
        self.try_out(release, || {
            self.hook("pre-deploy", pre_deploy.as_deref(), &folder)?;
            self.move_to(&name)?;
            if post_deploy.is_some() {
                return self.hook("post-deploy", post_deploy.as_deref(), &site.current());
            }
            self.link.send_progress(&format!("reloading {file}"));
            let mut pmr = own_binary::command()?;
            pmr.args(["reload", &format!("./{file}"), &format!("--env={env_name}")]);
            self.run("pmr reload", pmr, &site.current())
        })
    }

    fn revert(&self, name: &str) -> Result<()> {
        let mut onward =
            self.ledger()?.history.into_iter().skip_while(|it| it.release.name != name);
        let chapter = onward.next().filter(|_| self.site.release(name).is_dir());
        let chapter = chapter.ok_or_else(|| Error::new(format!("it does not have {name}")))?;
        let newer = Vec::from_iter(onward.map(|it| it.release.name));
        self.try_out(chapter.release, || {
            self.move_to(name)?;
            self.apps().revert(name, &chapter.apps, &newer)
        })
    }

    fn move_to(&self, name: &str) -> Result<()> {
        self.link.send_progress(&format!("moving current to {name}"));
        self.site.point_to_release(name)
    }

    /// Notes the way back, and takes it if the `attempt` fails.
    fn try_out(&self, to: DeployRelease, attempt: impl FnOnce() -> Result<()>) -> Result<()> {
        let (from, apps) = (self.site.target()?, self.apps().settled()?);
        self.amend_ledger(|ledger| ledger.trial = Some(PendingSwitch { to, from, apps }))?;
        let Err(mut error) = attempt() else { return Ok(()) };
        if let Err(worse) = self.go_back() {
            error.cause += &format!("\ngoing back has failed too: {}", worse.cause);
        }
        Err(error)
    }

    /// Ends the deploy on this host.
    fn go_back(&self) -> Result<()> {
        self.lock.iter().for_each(DeployLock::announce_leaving);
        let undone = self.undo();
        self.prune();
        undone
    }

    /// Each part of it bears repeating.
    fn undo(&self) -> Result<()> {
        let Some(PendingSwitch { from, apps, .. }) = self.ledger()?.trial else { return Ok(()) };
        self.site.point_to(from.as_deref())?;
        let name = self.site.current_name()?;
        self.link
            .send_progress(&format!("going back to {}", name.as_deref().unwrap_or("no release")));
        let restored = self.apps().undo(&apps);
        self.amend_ledger(|ledger| ledger.trial = None).and(restored)
    }

    fn confirm(&self) -> Result<()> {
        let apps = self.apps().settled()?;
        self.site.sync()?;
        self.amend_ledger(|ledger| ledger.confirm(apps, self.recipe.keep as usize))?;
        self.prune();
        Ok(())
    }

    /// Removes the releases that are not in the history and not in use. If in doubt, they stay.
    fn prune(&self) {
        let (Ok(ledger), Ok(apps), Ok(current)) =
            (self.ledger(), self.apps().list(), self.site.current_name())
        else {
            return;
        };
        let mut needed = self.site.occupied();
        // An app with no process may still be respawned, or have a schedule.
        needed.extend(apps.into_iter().filter_map(|app| app.folder).chain(current));
        needed.extend(ledger.history.into_iter().map(|chapter| chapter.release.name));
        for name in self.site.folders().into_iter().filter(|name| !needed.contains(name)) {
            if let Err(error) = deploy_dir::remove(&self.site.release(&name)) {
                self.link.send_progress(&format!("cannot remove {name}: {error}"));
            }
        }
    }
}
