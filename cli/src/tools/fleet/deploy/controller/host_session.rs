//! The controller's connection to the deploy agent on one host.

use pmr_core::Error;
use pmr_core::process_file::deploy::DeployConfig;
use serde::de::DeserializeOwned;

use crate::tools::fleet::protocol::{AgentRequest, DeployStep, GitCommit, HostStatus, LineTag};
use crate::tools::fleet::ssh::{RemoteHost, SshSession};
use crate::view::EarlyExit;

/// Sends deploy steps to one host. Its methods print each error before they return it.
pub(super) struct HostSession<'a> {
    pub(super) host: &'a RemoteHost,
    /// The host's status when the session began.
    pub(super) initial_status: HostStatus,
    ssh: SshSession,
}

impl<'a> HostSession<'a> {
    /// Connects to `host`. With a `lock_holder`, this also takes the host's deploy lock, which is
    /// held until the session is dropped.
    pub(super) fn open(
        host: &'a RemoteHost,
        config: &DeployConfig,
        lock_holder: Option<String>,
    ) -> Result<Self, EarlyExit> {
        let ssh =
            SshSession::open(host, &config.login).map_err(|error| report_error(host, &error))?;
        let mut session = Self { host, initial_status: HostStatus::default(), ssh };

        let config = Box::new(config.recipe.clone());
        session.initial_status = session.request(DeployStep::Begin { config, lock_holder })?;
        Ok(session)
    }

    /// Runs a step whose reply is a [`HostStatus`], and discards that status.
    pub(super) fn run_step(&mut self, step: DeployStep) -> Result<(), EarlyExit> {
        self.request::<HostStatus>(step)?;
        Ok(())
    }

    /// Asks the host which commit `git_ref` names. `None` stands for the latest tag.
    pub(super) fn resolve_ref(&mut self, git_ref: Option<String>) -> Result<GitCommit, EarlyExit> {
        self.request(DeployStep::Resolve { git_ref })
    }

    /// Returns the host's status now. On an error it returns `None`, and prints nothing.
    pub(super) fn try_status(&mut self) -> Option<HostStatus> {
        self.ssh.request(&AgentRequest::Deploy(DeployStep::Status), |_, _| {}).ok()
    }

    fn request<T: DeserializeOwned>(&mut self, step: DeployStep) -> Result<T, EarlyExit> {
        let host = self.host;
        // Only `exec` produces a result on standard output. The output of a hook is progress, so
        // it goes to standard error.
        let is_exec = matches!(step, DeployStep::Exec { .. });
        let stdout_tag = if is_exec { LineTag::Stdout } else { LineTag::Stderr };

        let reply = self.ssh.request(&AgentRequest::Deploy(step), |tag, line| {
            let tag = if tag == LineTag::Stdout { stdout_tag } else { tag };
            let _ = host.print_line(tag, line);
        });
        reply.map_err(|error| report_error(host, &error))
    }
}

/// Prints an error under the host's name, and returns the matching [`EarlyExit`].
pub(super) fn report_error(host: &RemoteHost, error: &Error) -> EarlyExit {
    host.print_error(error);
    EarlyExit::Reported
}
