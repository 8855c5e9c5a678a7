//! Takes the hosts through a deploy, one at a time.

use std::path::Path;
use std::process::{Command, Stdio};

use jiff::Timestamp;
use nix::unistd::{User, gethostname, getuid};
use pmr_core::file::deploy::Deployment;
use pmr_core::spec::unique_name;
use pmr_core::{Context, Error, Result, counted};
use serde::de::DeserializeOwned;

use super::step::{Commit, Release, Standing, Step};
use super::{shell, survey};
use crate::output::{Halt, Output};
use crate::remote::{Host, Order, Session, Tag, ssh};

pub(super) struct Conductor<'a> {
    deployment: &'a Deployment,
    output: &'a Output,
    hosts: Vec<Host>,
}

/// A host that we are connected to. Its errors have been shown by the time that they are returned.
struct Member<'a> {
    host: &'a Host,
    session: Session,
    /// As it was found.
    standing: Standing,
}

impl Member<'_> {
    fn ask<T: DeserializeOwned>(&mut self, step: Step) -> Result<T, Halt> {
        let (host, is_exec) = (self.host, matches!(step, Step::Exec { .. }));
        // What a hook prints is progress, and no result.
        let show = |tag, line: &[u8]| {
            let _ = host.show(if tag == Tag::Stdout && !is_exec { Tag::Stderr } else { tag }, line);
        };
        self.session.ask(&Order::Deploy(step), show).map_err(|error| reported(host, &error))
    }

    fn take(&mut self, step: Step) -> Result<Standing, Halt> {
        self.ask(step)
    }
}

fn reported(host: &Host, error: &Error) -> Halt {
    host.report(error);
    Halt::Reported
}

impl<'a> Conductor<'a> {
    pub(super) fn new(deployment: &'a Deployment, output: &'a Output) -> Self {
        Self { deployment, output, hosts: Host::all(&deployment.hosts, output) }
    }

    pub(super) fn set_up(&self) -> Result<(), Halt> {
        if let Some(hook) = &self.deployment.pre_setup {
            for host in &self.hosts {
                self.pre_setup(host, hook).map_err(|error| reported(host, &error))?;
            }
        }
        let mut members = self.lock_all()?;
        let release = self.next_release(&mut members)?;
        members.iter_mut().try_for_each(|it| it.take(Step::SetUp(release.clone())).map(drop))?;
        self.output.confirm(&format!("Set up {}.", counted(members.len(), "host")))
    }

    /// It may be what installs pmr, so it goes without the agent.
    fn pre_setup(&self, host: &Host, hook: &str) -> Result<()> {
        let _ = host.show(Tag::Progress, b"running pre-setup");
        let script = Path::new(hook).is_file().then(|| std::fs::File::open(hook));
        let script = script.transpose().cannot(format_args!("read {hook}"))?;
        let line = if script.is_some() { "bash -s" } else { hook };
        let mut ssh = ssh(&host.name, &self.deployment.login, line);
        let (printed, writer) = std::io::pipe().cannot("run ssh")?;
        ssh.stdin(script.map_or_else(Stdio::null, Stdio::from));
        ssh.stdout(writer).stderr(Stdio::inherit());
        let mut child = ssh.spawn().cannot("run ssh")?;
        drop(ssh);
        host.relay(printed);
        super::succeeded("pre-setup", child.wait().cannot("run ssh")?)
    }

    pub(super) fn update(&self) -> Result<(), Halt> {
        if let Some(hook) = &self.deployment.pre_deploy_local {
            let mut hook = shell(hook);
            let status =
                hook.envs(&self.deployment.recipe.env.0).stdout(std::io::stderr()).status();
            super::succeeded("pre-deploy-local", status.cannot("run pre-deploy-local")?)?;
        }
        let mut members = self.lock_all()?;
        let (release, file) = (self.next_release(&mut members)?, file_in_repo(self.deployment));
        self.move_all(&mut members, || Step::Release {
            release: release.clone(),
            file: file.clone(),
        })
    }

    pub(super) fn revert(&self, steps: usize) -> Result<(), Halt> {
        let mut members = self.lock_all()?;
        let env_name = &self.deployment.recipe.env_name;
        let see_list = |cause| {
            Error::new(cause).next(format!("Nothing was changed. See `pmr deploy {env_name} list`"))
        };
        let Member { host, standing, .. } = &members[0];
        let Some(Release { name, .. }) = standing.lineage().nth(steps).cloned() else {
            let earlier = counted(standing.lineage().skip(1).count(), "earlier release");
            return Err(reported(host, &see_list(format!("it has {earlier}"))));
        };
        let lacks = |it: &&Member| !it.standing.history.iter().any(|known| known.name == name);
        if let Some(member) = members.iter().find(lacks) {
            return Err(reported(member.host, &see_list(format!("it does not have {name}"))));
        }
        self.move_all(&mut members, || Step::Revert { name: name.clone() })
    }

    /// Shows the release of this `age` on each host, or all of them.
    pub(super) fn show(&self, age: Option<usize>) -> Result<(), Halt> {
        let found = self.hosts.iter().map(|host| (host, self.enter(host, None).ok()));
        let found = Vec::from_iter(found.map(|(host, it)| (host, it.map(|it| it.standing))));
        survey::print(self.output, &found, age)?;
        if found.iter().all(|(_, it)| it.is_some()) { Ok(()) } else { Err(Halt::Reported) }
    }

    pub(super) fn exec(&self, words: &[String]) -> Result<(), Halt> {
        let exec = |host| self.enter(host, None)?.take(Step::Exec { words: words.to_vec() });
        let failures = self.hosts.iter().map(exec).filter(Result::is_err).count();
        if failures == 0 { Ok(()) } else { Err(Halt::Reported) }
    }

    fn enter<'h>(&self, host: &'h Host, holder: Option<String>) -> Result<Member<'h>, Halt> {
        let session = Session::open(host, &self.deployment.login);
        let session = session.map_err(|error| reported(host, &error))?;
        let mut member = Member { host, session, standing: Standing::default() };
        let recipe = Box::new(self.deployment.recipe.clone());
        member.standing = member.take(Step::Enter { recipe, holder })?;
        Ok(member)
    }

    /// Nothing begins unless every host can be reached, and is free.
    fn lock_all(&self) -> Result<Vec<Member<'_>>, Halt> {
        let user = User::from_uid(getuid()).ok().flatten().map(|user| user.name);
        let holder = format!(
            "{}@{} since {:.0}",
            user.unwrap_or_else(|| getuid().to_string()),
            gethostname().unwrap_or_default().display(),
            Timestamp::now()
        );
        let members: Result<_, Halt> =
            self.hosts.iter().map(|host| self.enter(host, Some(holder.clone()))).collect();
        members.inspect_err(|_| self.output.aside("No host was changed.\n"))
    }

    /// The first host says which commit the ref names, so that a push meanwhile cannot part them.
    fn next_release(&self, members: &mut [Member]) -> Result<Release, Halt> {
        let commit: Commit =
            members[0].ask(Step::Resolve { git_ref: self.deployment.git_ref.clone() })?;
        let name = format!("{}-{}", Timestamp::now().strftime("%Y%m%d-%H%M%S"), commit.short());
        let is_free = |name: &str| {
            !members.iter().flat_map(|member| &member.standing.folders).any(|it| it == name)
        };
        Ok(Release { name: unique_name(&name, is_free), commit })
    }

    /// Moves every host, or none, and then says what runs where.
    fn move_all(&self, members: &mut [Member], step: impl Fn() -> Step) -> Result<(), Halt> {
        let moved = members.iter_mut().map_while(|member| member.take(step()).ok()).count();
        // One whose connection has ended meanwhile has gone back.
        let is_unanimous =
            moved == members.len() && members.iter_mut().all(|it| it.take(Step::Look).is_ok());
        let mut has_succeeded = is_unanimous;
        if is_unanimous {
            members.iter_mut().for_each(|it| has_succeeded &= it.take(Step::Confirm).is_ok());
        } else {
            members[..moved].iter_mut().rev().for_each(|it| drop(it.take(Step::Undo)));
        }

        let look = |it: &mut Member| it.session.ask(&Order::Deploy(Step::Look), |_, _| {}).ok();
        let found = Vec::from_iter(members.iter_mut().map(|it| (it.host, look(it))));
        let shown = match has_succeeded && self.output.silent && !self.output.json {
            true => Ok(()),
            false => survey::print(self.output, &found, Some(0)),
        };
        for (host, standing) in found.iter().filter_map(|(host, it)| Some((host, it.as_ref()?))) {
            let is_astray = |(_, folder): &&(_, String)| Some(folder) != standing.current.as_ref();
            for (app, folder) in standing.apps.iter().filter(is_astray) {
                self.output.insist(&format!("{}: {app} still runs from {folder}.", host.name));
            }
        }
        if found.iter().any(|(_, standing)| standing.is_none()) {
            self.output.aside("A host that was cut off goes back by itself, within a minute.\n");
        }
        if has_succeeded { shown } else { Err(Halt::Reported) }
    }
}

/// Where the process file is in a release: where it is in the checkout that it was read from.
pub(super) fn file_in_repo(Deployment { path, .. }: &Deployment) -> String {
    let mut git = Command::new("git");
    git.current_dir(path.parent().unwrap_or(path)).args(["rev-parse", "--show-prefix"]);
    let prefix = git.output().map(|found| found.stdout).unwrap_or_default();
    let name = path.file_name().unwrap_or_default().display();
    format!("{}{name}", String::from_utf8_lossy(&prefix).trim_end_matches('\n'))
}
