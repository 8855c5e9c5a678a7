//! Resolves a spec into a [`Plan`], from which workers can be launched.
//!
//! Resolving follows symlinks, finds the interpreter, chooses the mode and builds the environment.
//! It reads the file system and changes nothing, apart from running the app's `env_command`.

mod dotenv;
mod environment;
mod folders;
mod identity;
mod logs;
mod lookup;
mod mode;
mod notices;
mod program;
mod resolve;
#[cfg(test)]
mod tests;
mod unix_socket;

use std::path::{Path, PathBuf};

pub use dotenv::read_env_file;
pub use folders::{CODE_PATH_VARIABLES, RunFolder, canonical_folder, leaves_folder};
pub use identity::UserIdentity;
pub use logs::{LogPaths, LogPlan};
pub use lookup::find_on_path;
pub use program::is_node;
use serde::{Deserialize, Serialize};

use crate::Result;
#[doc(hidden)]
pub use crate::compat::plan::*;
use crate::spec::{CallerContext, Environment, ExecMode};

/// Everything that the workers of one generation have in common.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub command: LaunchCommand,
    /// The workers' environment, without the variables that differ between workers.
    pub env: Environment,
    /// The sorted names of the variables that come from `env_file`, `env_command`, `env` or `port`.
    pub declared: Vec<String>,
    /// The entries of `env_file` that do not exist, as the user wrote them.
    pub missing_env_files: Vec<String>,
    pub logs: LogPlan,
    /// Messages for the user about settings that may not work as expected.
    pub notices: Vec<String>,
}

/// The program that a worker runs, and how the daemon starts it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LaunchCommand {
    /// The script or executable. For a command line, this is the shell.
    pub script: PathBuf,
    pub interpreter: Option<PathBuf>,
    /// The whole argument vector. Its first element is the path to execute.
    pub argv: Vec<String>,
    pub cwd: PathBuf,
    /// The version in the nearest `package.json`.
    pub version: Option<String>,
    pub mode: ExecMode,
    pub hand_over: SocketPassing,
    /// Whether the worker gets Node's IPC channel.
    ///
    /// Most programs do not get it. If such a program started Node, that process could inherit
    /// `NODE_CHANNEL_FD` without the descriptor, and would abort.
    pub channel: bool,
    /// Whether Node may run somewhere in the worker's process tree. Such a worker gets pmr's
    /// preload script.
    pub may_run_node: bool,
    /// Whether the preload script logs an unhandled rejection, instead of letting Node exit.
    pub logs_rejections: bool,
    /// The user to run as, or `None` for the daemon's own user.
    pub identity: Option<UserIdentity>,
    /// Whether the worker is intercepted, and seems to listen on a Unix socket.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub names_unix_socket: bool,
    /// The paths of Unix sockets that such a worker's command line, variables and files name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub named_socket_paths: Vec<String>,
    /// The app's working folder, if `cwd` is a frozen copy of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub frozen_from: Option<PathBuf>,
}

impl LaunchCommand {
    /// Whether the program was not found, and `pre_start` may build it. Only a check gives such a
    /// command. Its `script` is then as the user wrote it, and its `mode` means nothing.
    pub fn awaits_build(&self) -> bool {
        self.argv.is_empty()
    }

    /// Returns the folder that holds the app's env files, log files and sockets. This is `cwd`,
    /// unless the app runs from a frozen copy.
    pub fn working_folder(&self) -> &Path {
        self.frozen_from.as_deref().unwrap_or(&self.cwd)
    }

    /// Returns the place in the working folder of a path in the frozen copy. Any other path is
    /// returned unchanged.
    pub fn in_working_folder(&self, path: &Path) -> PathBuf {
        match (&self.frozen_from, path.strip_prefix(&self.cwd)) {
            (Some(working_folder), Ok(relative)) => working_folder.join(relative),
            _ => path.to_owned(),
        }
    }
}

/// How a worker gets its listening sockets from the daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SocketPassing {
    /// The worker binds its own sockets.
    None,
    /// The worker requests sockets over Node's cluster protocol. It also inherits the ports in
    /// `listen` by socket activation.
    NodeCluster,
    /// The worker inherits the sockets, as with systemd's socket activation.
    Activation,
    /// The daemon intercepts the worker's calls to `bind`.
    Intercept,
}

/// A shell command whose output a plan needs, such as the app's `env_command`.
pub struct HelperCommand<'a> {
    /// The command line for the shell.
    pub line: &'a str,
    pub cwd: &'a Path,
    pub env: &'a Environment,
    pub caller: &'a CallerContext,
    /// The user to run as, or `None` for the current user.
    pub identity: Option<&'a UserIdentity>,
}

/// A function that runs a [`HelperCommand`] and returns its standard output.
pub type HelperRunner<'a> = &'a dyn Fn(&HelperCommand) -> Result<String>;
