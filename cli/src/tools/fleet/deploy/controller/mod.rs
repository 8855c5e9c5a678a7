//! The local side of a deploy. It locks all hosts, and then switches one host at a time.

mod action;
pub(crate) mod dry_run;
mod host_session;
mod status;

use std::fs::File;
use std::io;
use std::path::Path;
use std::process::{Command, Stdio};

pub(crate) use action::DeployAction;
use host_session::{HostSession, report_error};
use jiff::Timestamp;
use nix::unistd::{User, gethostname, getuid};
use pmr_core::process_file::deploy::DeployConfig;
use pmr_core::spec::unique_name;
use pmr_core::{Context, Error, Result, counted};
use status::HostReport;

use super::hooks::{check_exit_status, hook_command};
use crate::tools::fleet::protocol::{DeployRelease, DeployStep, LineTag};
use crate::tools::fleet::ssh::{RemoteHost, ssh_command};
use crate::view::{EarlyExit, Output};

/// Runs the actions of `pmr deploy` on the hosts of one environment.
pub(crate) struct DeployController<'a> {
    config: &'a DeployConfig,
    output: &'a Output,
    hosts: Vec<RemoteHost>,
}

impl<'a> DeployController<'a> {
    pub(crate) fn new(config: &'a DeployConfig, output: &'a Output) -> Self {
        Self { config, output, hosts: RemoteHost::from_names(&config.hosts, output) }
    }

    /// Creates the folders, fetches the repository and runs the setup hooks on every host.
    pub(crate) fn set_up(&self) -> Result<(), EarlyExit> {
        if let Some(hook) = &self.config.pre_setup {
            for host in &self.hosts {
                self.run_pre_setup(host, hook).map_err(|error| report_error(host, &error))?;
            }
        }

        let mut sessions = self.lock_all()?;
        let release = self.choose_release(&mut sessions)?;
        for session in &mut sessions {
            session.run_step(DeployStep::SetUp(release.clone()))?;
        }
        self.output.print_success(&format!("Set up {}.", counted(sessions.len(), "host")))
    }

    /// Deploys a new release to every host.
    pub(crate) fn update(&self) -> Result<(), EarlyExit> {
        if let Some(hook) = &self.config.pre_deploy_local {
            let mut command = hook_command(hook);
            command.envs(&self.config.recipe.env.0).stdout(io::stderr());
            let status = command.status().cannot("run pre-deploy-local")?;
            check_exit_status("pre-deploy-local", status)?;
        }

        let mut sessions = self.lock_all()?;
        let release = self.choose_release(&mut sessions)?;
        let process_file = process_file_in_repo(self.config);
        self.switch_and_report(&mut sessions, || DeployStep::Release {
            release: release.clone(),
            process_file: process_file.clone(),
        })
    }

    /// Switches every host to the release that the first host had `count` releases ago.
    pub(crate) fn revert(&self, count: usize) -> Result<(), EarlyExit> {
        let mut sessions = self.lock_all()?;

        let first = &sessions[0];
        let releases = first.initial_status.current_and_earlier();
        let Some(target) = releases.get(count) else {
            let earlier = counted(releases.len().saturating_sub(1), "earlier release");
            return Err(self.refuse_revert(first.host, format!("it has {earlier}")));
        };
        let name = target.name.clone();

        for session in &sessions {
            if !session.initial_status.history.iter().any(|release| release.name == name) {
                return Err(self.refuse_revert(session.host, format!("it does not have {name}")));
            }
        }
        self.switch_and_report(&mut sessions, || DeployStep::Revert { name: name.clone() })
    }

    /// Prints each host's release of this `age`, where 0 is the current release. `None` prints all
    /// releases. Fails if a host does not reply.
    pub(crate) fn print_status(&self, age: Option<usize>) -> Result<(), EarlyExit> {
        let mut reports = Vec::new();
        for host in &self.hosts {
            let session = HostSession::open(host, self.config, None).ok();
            let status = session.map(|session| session.initial_status);
            reports.push(HostReport { host, status });
        }

        status::print(self.output, &reports, age)?;
        let all_replied = reports.iter().all(|report| report.status.is_some());
        if all_replied { Ok(()) } else { Err(EarlyExit::Reported) }
    }

    /// Runs a command in the current release of each host, even after it has failed on one.
    pub(crate) fn exec(&self, command: &[String]) -> Result<(), EarlyExit> {
        let mut result = Ok(());
        for host in &self.hosts {
            if self.exec_on(host, command).is_err() {
                result = Err(EarlyExit::Reported);
            }
        }
        result
    }

    fn exec_on(&self, host: &RemoteHost, command: &[String]) -> Result<(), EarlyExit> {
        let mut session = HostSession::open(host, self.config, None)?;
        session.run_step(DeployStep::Exec { command: command.to_vec() })
    }

    /// Runs the `pre-setup` hook, which is a command line or the path of a local script. It runs
    /// over plain `ssh`, without the agent, because the hook may be what installs pmr.
    fn run_pre_setup(&self, host: &RemoteHost, hook: &str) -> Result<()> {
        let _ = host.print_line(LineTag::Progress, b"running pre-setup");
        let (remote_command, stdin) = if Path::new(hook).is_file() {
            let script = File::open(hook).cannot(format_args!("read {hook}"))?;
            ("bash -s", Stdio::from(script))
        } else {
            (hook, Stdio::null())
        };

        let mut ssh = ssh_command(&host.name, &self.config.login, remote_command);
        let (stdout_reader, stdout_writer) = io::pipe().cannot("run ssh")?;
        ssh.stdin(stdin).stdout(stdout_writer).stderr(Stdio::inherit());
        let mut child = ssh.spawn().cannot("run ssh")?;
        // The `Command` holds a copy of the pipe's write end, which would keep the pipe open.
        drop(ssh);

        host.relay_output(stdout_reader);
        check_exit_status("pre-setup", child.wait().cannot("run ssh")?)
    }

    fn refuse_revert(&self, host: &RemoteHost, cause: String) -> EarlyExit {
        let env_name = &self.config.recipe.env_name;
        let advice = format!("Nothing was changed. See `pmr deploy {env_name} list`");
        report_error(host, &Error::new(cause).next(advice))
    }

    /// Connects to every host and takes its deploy lock. No deploy begins unless all of the hosts
    /// can be reached and locked.
    fn lock_all(&self) -> Result<Vec<HostSession<'_>>, EarlyExit> {
        let holder = describe_lock_holder();
        let sessions: Result<Vec<_>, EarlyExit> = self
            .hosts
            .iter()
            .map(|host| HostSession::open(host, self.config, Some(holder.clone())))
            .collect();

        if sessions.is_err() {
            self.output.print_stderr("No host was changed.\n");
        }
        sessions
    }

    /// Chooses the commit and the name of a new release. Only the first host resolves the git ref,
    /// so that a push during the deploy cannot give the hosts different commits.
    fn choose_release(&self, sessions: &mut [HostSession]) -> Result<DeployRelease, EarlyExit> {
        let commit = sessions[0].resolve_ref(self.config.git_ref.clone())?;

        let name = format!("{}-{}", Timestamp::now().strftime("%Y%m%d-%H%M%S"), commit.short_id());
        let is_unused = |name: &str| {
            let mut folders =
                sessions.iter().flat_map(|session| &session.initial_status.release_folders);
            folders.all(|folder| folder != name)
        };
        Ok(DeployRelease { name: unique_name(&name, is_unused), commit })
    }

    /// Switches all hosts or none, and then prints the release that each host has ended up with.
    fn switch_and_report(
        &self,
        sessions: &mut [HostSession],
        make_step: impl Fn() -> DeployStep,
    ) -> Result<(), EarlyExit> {
        let switch_result = switch_all(sessions, make_step);

        let reports: Vec<HostReport> = sessions
            .iter_mut()
            .map(|session| HostReport { host: session.host, status: session.try_status() })
            .collect();
        let is_quiet = switch_result.is_ok() && self.output.silent && !self.output.json;
        let print_result =
            if is_quiet { Ok(()) } else { status::print(self.output, &reports, Some(0)) };
        status::print_warnings(self.output, &reports);

        switch_result.and(print_result)
    }
}

/// Switches the hosts one at a time. If every switch succeeds they are all confirmed, and otherwise
/// they are rolled back in reverse order.
fn switch_all(
    sessions: &mut [HostSession],
    make_step: impl Fn() -> DeployStep,
) -> Result<(), EarlyExit> {
    let mut switched_count = 0;
    for session in sessions.iter_mut() {
        // A host whose step fails has already rolled itself back.
        if session.run_step(make_step()).is_err() {
            break;
        }
        switched_count += 1;
    }

    if switched_count < sessions.len() || !are_all_connected(sessions) {
        for session in sessions[..switched_count].iter_mut().rev() {
            let _ = session.run_step(DeployStep::RollBack);
        }
        return Err(EarlyExit::Reported);
    }

    let mut result = Ok(());
    for session in sessions {
        if session.run_step(DeployStep::Confirm).is_err() {
            result = Err(EarlyExit::Reported);
        }
    }
    result
}

/// Checks that every host still replies. A host that has lost its connection since it switched has
/// rolled itself back.
fn are_all_connected(sessions: &mut [HostSession]) -> bool {
    sessions.iter_mut().all(|session| session.run_step(DeployStep::Status).is_ok())
}

/// Returns "USER@MACHINE since TIME", which another deploy shows when it finds a host locked.
fn describe_lock_holder() -> String {
    let user = match User::from_uid(getuid()) {
        Ok(Some(user)) => user.name,
        Ok(None) | Err(_) => getuid().to_string(),
    };
    let machine = gethostname().unwrap_or_default();
    format!("{user}@{} since {:.0}", machine.display(), Timestamp::now())
}

/// Returns the path of the process file within its local git checkout, which is also its path
/// within a release. Outside a checkout, this is just the file's name.
fn process_file_in_repo(config: &DeployConfig) -> String {
    let path = &config.path;
    let mut git = Command::new("git");
    git.current_dir(path.parent().unwrap_or(path)).args(["rev-parse", "--show-prefix"]);
    let stdout = git.output().map(|output| output.stdout).unwrap_or_default();

    let folder = String::from_utf8_lossy(&stdout);
    let name = path.file_name().unwrap_or_default().display();
    format!("{}{name}", folder.trim_end_matches('\n'))
}
