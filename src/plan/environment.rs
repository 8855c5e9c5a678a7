//! Builds a generation's environment from its sources, with nothing left over from the last.

use std::path::Path;

use super::{HelperCommand, HelperRunner, UserIdentity, dotenv};
use crate::spec::{Environment, Spec};
use crate::{Error, Result, text};

/// Variables that describe descriptors or sockets of the caller, which a worker does not have.
const NOT_INHERITED: [&str; 9] = [
    "LISTEN_FDNAMES",
    "LISTEN_FDS",
    "LISTEN_PID",
    "NODE_CHANNEL_FD",
    "NODE_CHANNEL_SERIALIZATION_MODE",
    "NODE_UNIQUE_ID",
    "NOTIFY_SOCKET",
    "WATCHDOG_PID",
    "WATCHDOG_USEC",
];

pub(super) struct Built {
    pub(super) env: Environment,
    /// The names that do not come from the shell.
    pub(super) declared: Vec<String>,
    pub(super) missing_files: Vec<String>,
}

pub(super) fn build(
    spec: &Spec,
    cwd: &Path,
    identity: Option<&UserIdentity>,
    run: Option<HelperRunner>,
) -> Result<Built> {
    let settings = &spec.settings;
    let is_kept = |name: &str| {
        !NOT_INHERITED.contains(&name)
            && !settings.filter_env.as_ref().is_some_and(|f| f.drops(name))
    };
    let mut env = spec.caller.env.clone();
    env.retain(|name| is_kept(&name.to_string_lossy()));
    let mut built = Built { env, declared: Vec::new(), missing_files: Vec::new() };
    built.env.set("PWD", cwd);
    if let Some((name, home)) = identity.and_then(|identity| identity.login.as_ref()) {
        built.env.set("HOME", home);
        ["USER", "LOGNAME"].iter().for_each(|variable| built.env.set(variable, name));
    }

    for file in settings.env_file.iter().flat_map(|files| &files.0) {
        let path = spec.caller.resolve_path(cwd, file);
        match text::read(&path)? {
            Some(text) => built.read(&text, &path.display().to_string())?,
            None => built.missing_files.push(file.clone()),
        }
    }
    if let (Some(line), Some(run)) =
        (settings.env_command.as_ref().filter(|line| !line.0.is_empty()), run)
    {
        let printed = run(&HelperCommand {
            line: &line.0,
            cwd,
            env: &built.env,
            caller: &spec.caller,
            identity,
        })?;
        built.read(&printed, "the output of env_command")?;
    }
    settings.env.iter().flat_map(|env| &env.0).for_each(|(name, value)| built.declare(name, value));
    settings.port.iter().for_each(|port| built.declare("PORT", &port.to_string()));

    if let Some(name) = &settings.increment_var
        && built.env.get(&name.0).is_some()
        && built.env.number(&name.0).is_none()
    {
        return Err(Error::new(format!(
            "increment_var names {}, which is not a whole number",
            name.0
        )));
    }
    Ok(built)
}

impl Built {
    fn read(&mut self, text: &str, source: &str) -> Result<()> {
        let variables = dotenv::parse(text)
            .map_err(|(line, fault)| Error::new(format!("{source}:{line}: {fault}")))?;
        variables.0.iter().for_each(|(name, value)| self.declare(name, value));
        Ok(())
    }

    fn declare(&mut self, name: &str, value: &str) {
        self.env.set(name, value);
        if let Err(place) = self.declared.binary_search_by(|other| other.as_str().cmp(name)) {
            self.declared.insert(place, name.to_owned());
        }
    }
}
