//! The remote side of a deploy. It runs the controller's steps on one host.
//!
//! This file checks that the steps come in a valid order, and [`host_deploy`] runs them.

mod apps;
mod deploy_dir;
#[cfg(test)]
mod format_tests;
mod history;
mod host_deploy;
mod lock;
mod repository;

use host_deploy::HostDeploy;
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};
use serde_json::{Value, json};

use crate::tools::fleet::protocol::DeployStep;
use crate::tools::fleet::ssh::AgentConnection;

/// Handles the deploy steps that arrive on one connection.
pub(crate) struct DeployAgent<'a> {
    home: &'a Home,
    connection: &'a AgentConnection,
    /// `None` until [`DeployStep::Begin`] has succeeded.
    deploy: Option<HostDeploy<'a>>,
}

impl<'a> DeployAgent<'a> {
    pub(crate) fn new(home: &'a Home, connection: &'a AgentConnection) -> Self {
        Self { home, connection, deploy: None }
    }

    /// Runs one step, and returns the reply for the controller.
    pub(crate) fn handle_step(&mut self, step: DeployStep) -> Result<Value> {
        match step {
            DeployStep::Begin { config, lock_holder } => {
                if self.deploy.is_some() {
                    return Err(out_of_order_error());
                }
                let deploy = HostDeploy::begin(self.home, self.connection, *config, lock_holder)?;
                self.deploy = Some(deploy);
            }
            DeployStep::Status => {}
            DeployStep::Exec { command } => {
                let (program, args) = command.split_first().ok_or_else(out_of_order_error)?;
                self.deploy()?.exec(program, args)?;
            }
            DeployStep::Resolve { git_ref } => {
                let commit = self.locked_deploy()?.resolve_ref(git_ref.as_deref())?;
                return Ok(json!(commit));
            }
            DeployStep::SetUp(release) => self.locked_deploy()?.set_up(&release)?,
            DeployStep::Release { release, process_file } => {
                self.locked_deploy()?.deploy_release(&release, &process_file)?;
            }
            DeployStep::Revert { name } => self.locked_deploy()?.revert(&name)?,
            DeployStep::Confirm => self.locked_deploy()?.confirm()?,
            DeployStep::RollBack => self.locked_deploy()?.roll_back()?,
        }

        let status = self.deploy()?.status()?;
        Ok(json!(status))
    }

    /// Rolls back a pending switch, which can no longer be confirmed.
    pub(crate) fn handle_disconnect(self) {
        if let Ok(deploy) = self.locked_deploy() {
            let _ = deploy.roll_back();
        }
    }

    /// Returns the deploy, or an error if none has begun.
    fn deploy(&self) -> Result<&HostDeploy<'a>> {
        self.deploy.as_ref().ok_or_else(out_of_order_error)
    }

    /// Returns the deploy, or an error unless it holds the deploy lock.
    fn locked_deploy(&self) -> Result<&HostDeploy<'a>> {
        let deploy = self.deploy()?;
        if deploy.holds_lock() { Ok(deploy) } else { Err(out_of_order_error()) }
    }
}

fn out_of_order_error() -> Error {
    Error::new("the steps of the deploy have come out of order")
}
