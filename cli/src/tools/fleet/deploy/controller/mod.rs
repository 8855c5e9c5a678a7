//! The local side of a deploy. It locks all hosts, and then switches one host at a time.

mod action;
pub(crate) mod dry_run;
mod status;

use std::path::Path;
use std::process::{Command, Stdio};

pub(crate) use action::DeployAction;
use jiff::Timestamp;
use nix::unistd::{User, gethostname, getuid};
use pmr_core::process_file::deploy::DeployConfig;
use pmr_core::spec::unique_name;
use pmr_core::{Context, Error, Result, counted};
use serde::de::DeserializeOwned;

use super::hooks::{check_exit_status, hook_command};
use crate::tools::fleet::protocol::{
    AgentRequest, DeployRelease, DeployStep, GitCommit, HostStatus, LineTag,
};
use crate::tools::fleet::ssh::{RemoteHost, SshSession, ssh_command};
use crate::view::{EarlyExit, Output};

pub(crate) struct DeployController<'a> {
    deployment: &'a DeployConfig,
    output: &'a Output,
    hosts: Vec<RemoteHost>,
}

/// A host that we are connected to. Its errors have been shown by the time that they are returned.
struct HostSession<'a> {
    host: &'a RemoteHost,
    session: SshSession,
    /// As it was found.
    standing: HostStatus,
}

impl HostSession<'_> {
    fn ask<T: DeserializeOwned>(&mut self, step: DeployStep) -> Result<T, EarlyExit> {
        let (host, is_exec) = (self.host, matches!(step, DeployStep::Exec { .. }));
        // What a hook prints is progress, and no result.
        let show = |tag, line: &[u8]| {
            let _ = host.print_line(
                if tag == LineTag::Stdout && !is_exec { LineTag::Stderr } else { tag },
                line,
            );
        };
        self.session
            .request(&AgentRequest::Deploy(step), show)
            .map_err(|error| reported(host, &error))
    }

    fn take(&mut self, step: DeployStep) -> Result<HostStatus, EarlyExit> {
        self.ask(step)
    }
}

fn reported(host: &RemoteHost, error: &Error) -> EarlyExit {
    host.print_error(error);
    EarlyExit::Reported
}

impl<'a> DeployController<'a> {
    pub(crate) fn new(deployment: &'a DeployConfig, output: &'a Output) -> Self {
        Self { deployment, output, hosts: RemoteHost::from_names(&deployment.hosts, output) }
    }

    pub(crate) fn set_up(&self) -> Result<(), EarlyExit> {
        if let Some(hook) = &self.deployment.pre_setup {
            for host in &self.hosts {
                self.pre_setup(host, hook).map_err(|error| reported(host, &error))?;
            }
        }
        let mut members = self.lock_all()?;
        let release = self.next_release(&mut members)?;
        members
            .iter_mut()
            .try_for_each(|it| it.take(DeployStep::SetUp(release.clone())).map(drop))?;
        self.output.print_success(&format!("Set up {}.", counted(members.len(), "host")))
    }

    /// It may be what installs pmr, so it goes without the agent.
    fn pre_setup(&self, host: &RemoteHost, hook: &str) -> Result<()> {
        let _ = host.print_line(LineTag::Progress, b"running pre-setup");
        let script = Path::new(hook).is_file().then(|| std::fs::File::open(hook));
        let script = script.transpose().cannot(format_args!("read {hook}"))?;
        let line = if script.is_some() { "bash -s" } else { hook };
        let mut ssh = ssh_command(&host.name, &self.deployment.login, line);
        let (printed, writer) = std::io::pipe().cannot("run ssh")?;
        ssh.stdin(script.map_or_else(Stdio::null, Stdio::from));
        ssh.stdout(writer).stderr(Stdio::inherit());
        let mut child = ssh.spawn().cannot("run ssh")?;
        drop(ssh);
        host.relay_output(printed);
        check_exit_status("pre-setup", child.wait().cannot("run ssh")?)
    }

    pub(crate) fn update(&self) -> Result<(), EarlyExit> {
        if let Some(hook) = &self.deployment.pre_deploy_local {
            let mut hook = hook_command(hook);
            let status =
                hook.envs(&self.deployment.recipe.env.0).stdout(std::io::stderr()).status();
            check_exit_status("pre-deploy-local", status.cannot("run pre-deploy-local")?)?;
        }
        let mut members = self.lock_all()?;
        let (release, file) = (self.next_release(&mut members)?, file_in_repo(self.deployment));
        self.move_all(&mut members, || DeployStep::Release {
            release: release.clone(),
            file: file.clone(),
        })
    }

    pub(crate) fn revert(&self, steps: usize) -> Result<(), EarlyExit> {
        let mut members = self.lock_all()?;
        let env_name = &self.deployment.recipe.env_name;
        let see_list = |cause| {
            Error::new(cause).next(format!("Nothing was changed. See `pmr deploy {env_name} list`"))
        };
        let HostSession { host, standing, .. } = &members[0];
        let Some(DeployRelease { name, .. }) = standing.current_and_earlier().nth(steps).cloned()
        else {
            let earlier =
                counted(standing.current_and_earlier().skip(1).count(), "earlier release");
            return Err(reported(host, &see_list(format!("it has {earlier}"))));
        };
        let lacks = |it: &&HostSession| !it.standing.history.iter().any(|known| known.name == name);
        if let Some(member) = members.iter().find(lacks) {
            return Err(reported(member.host, &see_list(format!("it does not have {name}"))));
        }
        self.move_all(&mut members, || DeployStep::Revert { name: name.clone() })
    }

    /// Shows the release of this `age` on each host, or all of them.
    pub(crate) fn print_status(&self, age: Option<usize>) -> Result<(), EarlyExit> {
        let found = self.hosts.iter().map(|host| (host, self.enter(host, None).ok()));
        let found = Vec::from_iter(found.map(|(host, it)| (host, it.map(|it| it.standing))));
        status::print(self.output, &found, age)?;
        if found.iter().all(|(_, it)| it.is_some()) { Ok(()) } else { Err(EarlyExit::Reported) }
    }

    pub(crate) fn exec(&self, words: &[String]) -> Result<(), EarlyExit> {
        let exec = |host| self.enter(host, None)?.take(DeployStep::Exec { words: words.to_vec() });
        let failures = self.hosts.iter().map(exec).filter(Result::is_err).count();
        if failures == 0 { Ok(()) } else { Err(EarlyExit::Reported) }
    }

    fn enter<'h>(
        &self,
        host: &'h RemoteHost,
        holder: Option<String>,
    ) -> Result<HostSession<'h>, EarlyExit> {
        let session = SshSession::open(host, &self.deployment.login);
        let session = session.map_err(|error| reported(host, &error))?;
        let mut member = HostSession { host, session, standing: HostStatus::default() };
        let recipe = Box::new(self.deployment.recipe.clone());
        member.standing = member.take(DeployStep::Enter { recipe, holder })?;
        Ok(member)
    }

    /// Nothing begins unless every host can be reached, and is free.
    fn lock_all(&self) -> Result<Vec<HostSession<'_>>, EarlyExit> {
        let user = User::from_uid(getuid()).ok().flatten().map(|user| user.name);
        let holder = format!(
            "{}@{} since {:.0}",
            user.unwrap_or_else(|| getuid().to_string()),
            gethostname().unwrap_or_default().display(),
            Timestamp::now()
        );
        let members: Result<_, EarlyExit> =
            self.hosts.iter().map(|host| self.enter(host, Some(holder.clone()))).collect();
        members.inspect_err(|_| self.output.print_stderr("No host was changed.\n"))
    }

    /// The first host says which commit the ref names, so that a push meanwhile cannot part them.
    fn next_release(&self, members: &mut [HostSession]) -> Result<DeployRelease, EarlyExit> {
        let commit: GitCommit =
            members[0].ask(DeployStep::Resolve { git_ref: self.deployment.git_ref.clone() })?;
        let name = format!("{}-{}", Timestamp::now().strftime("%Y%m%d-%H%M%S"), commit.short_id());
        let is_free = |name: &str| {
            !members.iter().flat_map(|member| &member.standing.folders).any(|it| it == name)
        };
        Ok(DeployRelease { name: unique_name(&name, is_free), commit })
    }

    /// Moves every host, or none, and then says what runs where.
    fn move_all(
        &self,
        members: &mut [HostSession],
        step: impl Fn() -> DeployStep,
    ) -> Result<(), EarlyExit> {
        let moved = members.iter_mut().map_while(|member| member.take(step()).ok()).count();
        // One whose connection has ended meanwhile has gone back.
        let is_unanimous = moved == members.len()
            && members.iter_mut().all(|it| it.take(DeployStep::Look).is_ok());
        let mut has_succeeded = is_unanimous;
        if is_unanimous {
            members.iter_mut().for_each(|it| has_succeeded &= it.take(DeployStep::Confirm).is_ok());
        } else {
            members[..moved].iter_mut().rev().for_each(|it| drop(it.take(DeployStep::Undo)));
        }

        let look = |it: &mut HostSession| {
            it.session.request(&AgentRequest::Deploy(DeployStep::Look), |_, _| {}).ok()
        };
        let found = Vec::from_iter(members.iter_mut().map(|it| (it.host, look(it))));
        let shown = match has_succeeded && self.output.silent && !self.output.json {
            true => Ok(()),
            false => status::print(self.output, &found, Some(0)),
        };
        for (host, standing) in found.iter().filter_map(|(host, it)| Some((host, it.as_ref()?))) {
            let is_astray = |(_, folder): &&(_, String)| Some(folder) != standing.current.as_ref();
            for (app, folder) in standing.apps.iter().filter(is_astray) {
                self.output.warn_always(&format!("{}: {app} still runs from {folder}.", host.name));
            }
        }
        if found.iter().any(|(_, standing)| standing.is_none()) {
            self.output
                .print_stderr("A host that was cut off goes back by itself, within a minute.\n");
        }
        if has_succeeded { shown } else { Err(EarlyExit::Reported) }
    }
}

/// Where the process file is in a release: where it is in the checkout that it was read from.
pub(super) fn file_in_repo(DeployConfig { path, .. }: &DeployConfig) -> String {
    let mut git = Command::new("git");
    git.current_dir(path.parent().unwrap_or(path)).args(["rev-parse", "--show-prefix"]);
    let prefix = git.output().map(|found| found.stdout).unwrap_or_default();
    let name = path.file_name().unwrap_or_default().display();
    format!("{}{name}", String::from_utf8_lossy(&prefix).trim_end_matches('\n'))
}
