//! Builds a generation's environment.
//!
//! Each generation starts again from the caller's variables, so nothing is left over from the
//! previous generation. A later source overrides an earlier one: the caller, the user's account,
//! `env_file`, `env_command`, `env`, and finally `port`.

use std::path::Path;

use super::dotenv::{self, DotenvError};
use super::{HelperCommand, HelperRunner, UserIdentity};
use crate::spec::{CommandLine, Environment, PathList, Spec, VariableName, Variables};
use crate::{Error, Result, text};

/// Variables that refer to the caller's descriptors or sockets, which a worker does not have, or to
/// the settings of a caller that is itself a worker.
const NOT_INHERITED: [&str; 11] = [
    "LISTEN_FDNAMES",
    "LISTEN_FDS",
    "LISTEN_PID",
    "NODE_CHANNEL_FD",
    "NODE_CHANNEL_SERIALIZATION_MODE",
    "NODE_UNIQUE_ID",
    "NOTIFY_SOCKET",
    "PMR_CHANNEL_INODE",
    "PMR_CLOSE_KEEP_ALIVE",
    "WATCHDOG_PID",
    "WATCHDOG_USEC",
];

pub(super) struct BuiltEnvironment {
    pub(super) env: Environment,
    /// See [`super::Plan::declared`].
    pub(super) declared: Vec<String>,
    /// See [`super::Plan::missing_env_files`].
    pub(super) missing_files: Vec<String>,
}

/// Builds the app's environment. `env_command` is skipped if there is no `runner`.
pub(super) fn build(
    spec: &Spec,
    cwd: &Path,
    identity: Option<&UserIdentity>,
    runner: Option<HelperRunner>,
) -> Result<BuiltEnvironment> {
    let settings = &spec.settings;
    let mut built = BuiltEnvironment {
        env: base_environment(spec, cwd, identity),
        declared: Vec::new(),
        missing_files: Vec::new(),
    };

    if let Some(PathList(files)) = &settings.env_file {
        for file in files {
            let path = spec.caller.resolve_path(cwd, file);
            match text::read(&path)? {
                Some(text) => built.declare_from_dotenv(&text, &path.display().to_string())?,
                None => built.missing_files.push(file.clone()),
            }
        }
    }

    if let Some(CommandLine(line)) = &settings.env_command
        && !line.is_empty()
        && let Some(run) = runner
    {
        let command = HelperCommand { line, cwd, env: &built.env, caller: &spec.caller, identity };
        let output = run(&command)?;
        built.declare_from_dotenv(&output, "the output of env_command")?;
    }

    if let Some(variables) = &settings.env {
        built.declare_all(variables);
    }
    if let Some(port) = settings.port {
        built.declare("PORT", &port.to_string());
    }

    if let Some(VariableName(name)) = &settings.increment_var
        && built.env.get(name).is_some()
        && built.env.number(name).is_none()
    {
        return Err(Error::new(format!("increment_var names {name}, which is not a whole number")));
    }
    Ok(built)
}

/// Returns the variables that the app inherits from the caller, adjusted to its folder and user.
fn base_environment(spec: &Spec, cwd: &Path, identity: Option<&UserIdentity>) -> Environment {
    let filter = spec.settings.filter_env.as_ref();
    let mut env = spec.caller.env.clone();
    env.retain(|name| {
        let name = name.to_string_lossy();
        let is_filtered = filter.is_some_and(|filter| filter.drops(&name));
        !is_filtered && !NOT_INHERITED.contains(&name.as_ref())
    });

    env.set("PWD", cwd);
    if let Some((user_name, home)) = identity.and_then(|identity| identity.login.as_ref()) {
        env.set("HOME", home);
        env.set("USER", user_name);
        env.set("LOGNAME", user_name);
    }
    env
}

impl BuiltEnvironment {
    /// Declares the variables in the text of an env file. Errors refer to the text as `source`.
    fn declare_from_dotenv(&mut self, text: &str, source: &str) -> Result<()> {
        let variables = dotenv::parse(text).map_err(|DotenvError { line, message }| {
            Error::new(format!("{source}:{line}: {message}"))
        })?;
        self.declare_all(&variables);
        Ok(())
    }

    fn declare_all(&mut self, variables: &Variables) {
        for (name, value) in &variables.0 {
            self.declare(name, value);
        }
    }

    /// Sets a variable, and adds its name to the sorted list `declared`.
    fn declare(&mut self, name: &str, value: &str) {
        self.env.set(name, value);
        if let Err(index) = self.declared.binary_search_by(|other| other.as_str().cmp(name)) {
            self.declared.insert(index, name.to_owned());
        }
    }
}
