//! What the agent does on its host, step by step.

use std::path::Path;
use std::process::{Command, Stdio};

use pmr_core::file::deploy::Recipe;
use pmr_core::home::Home;
use pmr_core::{Error, Result};
use serde_json::{Value, json};

use super::apps::Apps;
use super::ledger::{Ledger, Trial};
use super::lock::Lock;
use super::repository::Repository;
use super::site::{self, Site};
use super::step::{Release, Standing, Step};
use super::{shell, succeeded};
use crate::remote::{Link, agent};

pub(crate) struct Visit<'a> {
    home: &'a Home,
    link: &'a Link,
    work: Option<Work<'a>>,
}

struct Work<'a> {
    home: &'a Home,
    link: &'a Link,
    recipe: Recipe,
    site: Site,
    lock: Option<Lock>,
}

impl<'a> Visit<'a> {
    pub(crate) fn new(home: &'a Home, link: &'a Link) -> Self {
        Self { home, link, work: None }
    }

    pub(crate) fn take(&mut self, step: Step) -> Result<Value> {
        let work = match (step, &self.work) {
            (Step::Enter { recipe, holder }, None) => {
                self.work.insert(Work::begin(self.home, self.link, *recipe, holder)?)
            }
            (Step::Look, Some(work)) => work,
            (Step::Exec { words }, Some(work)) => work.exec(&words).map(|()| work)?,
            (step, Some(work @ Work { lock: Some(_), .. })) => {
                match step {
                    Step::Resolve { git_ref } => {
                        return Ok(json!(work.repository().resolve(git_ref.as_deref())?));
                    }
                    Step::SetUp(release) => work.set_up(&release),
                    Step::Release { release, file } => work.release(release, &file),
                    Step::Revert { name } => work.revert(&name),
                    Step::Confirm => work.confirm(),
                    Step::Undo => work.go_back(),
                    Step::Enter { .. } | Step::Look | Step::Exec { .. } => Err(out_of_order()),
                }?;
                work
            }
            _ => return Err(out_of_order()),
        };
        Ok(json!(work.standing()?))
    }

    /// The connection has ended, so a move that is not final never will be.
    pub(crate) fn end(self) {
        if let Some(work @ Work { lock: Some(_), .. }) = self.work {
            let _ = work.go_back();
        }
    }
}

fn out_of_order() -> Error {
    Error::new("the steps of the deploy have come out of order")
}

impl<'a> Work<'a> {
    fn begin(
        home: &'a Home,
        link: &'a Link,
        recipe: Recipe,
        holder: Option<String>,
    ) -> Result<Self> {
        let site = Site::at(&recipe.path, holder.is_some())?;
        let say = || link.progress("waiting for a deploy that is going back");
        let lock = holder.map(|holder| Lock::take(&site.own(), &holder, say)).transpose()?;
        let work = Self { home, link, recipe, site, lock };
        if work.lock.is_none() {
            return Ok(work);
        }
        work.repository().unlock();
        if work.ledger()?.trial.is_some() {
            link.progress("the last deploy was cut off");
            // This deploy may be the only way out, so it goes on.
            work.undo().err().inspect(|error| link.progress(&error.cause));
        }
        Ok(work)
    }

    fn apps(&self) -> Apps<'_> {
        Apps { home: self.home, site: &self.site, link: self.link }
    }

    fn repository(&self) -> Repository<'_> {
        let folder = self.site.own().join("repo.git");
        Repository { folder, recipe: &self.recipe, link: self.link }
    }

    fn ledger(&self) -> Result<Ledger> {
        Ledger::load(&self.site.own().join("ledger.json"))
    }

    fn amend_ledger(&self, change: impl FnOnce(&mut Ledger)) -> Result<()> {
        let mut ledger = self.ledger()?;
        change(&mut ledger);
        ledger.store(&self.site.own().join("ledger.json"))
    }

    fn standing(&self) -> Result<Standing> {
        let Ledger { history, trial, .. } = self.ledger()?;
        let running = self.apps().list()?.into_iter().filter(|app| app.saved.runs());
        Ok(Standing {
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
        command.stdin(self.lock.as_ref().map_or_else(Stdio::null, Lock::as_stdin));
        succeeded(what, self.link.run(command)?)
    }

    fn hook(&self, name: &str, line: Option<&str>, folder: &Path) -> Result<()> {
        let Some(line) = line else { return Ok(()) };
        self.link.progress(&format!("running {name}"));
        self.run(name, shell(line), folder)
    }

    fn exec(&self, words: &[String]) -> Result<()> {
        let command = match words {
            [line] => shell(line),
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

    fn set_up(&self, release: &Release) -> Result<()> {
        let Some(hook) = &self.recipe.post_setup else {
            return self.repository().obtain(&release.commit);
        };
        let folder = self.site.release(&release.name);
        self.repository().check_out(&release.commit, &folder)?;
        self.hook("post-setup", Some(hook), &folder)
    }

    fn release(&self, release: Release, file: &str) -> Result<()> {
        let (Recipe { shared, pre_deploy, post_deploy, env_name, .. }, site) =
            (&self.recipe, &self.site);
        let (name, folder) = (release.name.clone(), site.release(&release.name));
        self.link.progress(&format!("checking out {name}"));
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
            self.link.progress(&format!("reloading {file}"));
            let mut pmr = agent::own_command()?;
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
        self.link.progress(&format!("moving current to {name}"));
        self.site.point_to_release(name)
    }

    /// Notes the way back, and takes it if the `attempt` fails.
    fn try_out(&self, to: Release, attempt: impl FnOnce() -> Result<()>) -> Result<()> {
        let (from, apps) = (self.site.target()?, self.apps().settled()?);
        self.amend_ledger(|ledger| ledger.trial = Some(Trial { to, from, apps }))?;
        let Err(mut error) = attempt() else { return Ok(()) };
        if let Err(worse) = self.go_back() {
            error.cause += &format!("\ngoing back has failed too: {}", worse.cause);
        }
        Err(error)
    }

    /// Ends the deploy on this host.
    fn go_back(&self) -> Result<()> {
        self.lock.iter().for_each(Lock::announce_leaving);
        let undone = self.undo();
        self.prune();
        undone
    }

    /// Each part of it bears repeating.
    fn undo(&self) -> Result<()> {
        let Some(Trial { from, apps, .. }) = self.ledger()?.trial else { return Ok(()) };
        self.site.point_to(from.as_deref())?;
        let name = self.site.current_name()?;
        self.link.progress(&format!("going back to {}", name.as_deref().unwrap_or("no release")));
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
            if let Err(error) = site::remove(&self.site.release(&name)) {
                self.link.progress(&format!("cannot remove {name}: {error}"));
            }
        }
    }
}
