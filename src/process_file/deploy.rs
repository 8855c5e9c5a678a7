//! Reads the `deploy` section of a process file.
//!
//! The section has a table for each environment, such as `production`. The table names the hosts,
//! the repository to deploy, and the hooks to run.

use std::num::NonZeroU32;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::document::ProcessDocument;
use super::{LoadOptions, STDIN_ARGUMENT, is_unset, key_lines, table_entries};
use crate::spec::{PathList, SettingValue, Variables, is_inside_folder};
use crate::text::snake_case;
use crate::{Error, Result};

const MAX_HOSTS: usize = 64;
const DEFAULT_RELEASES_KEPT: u32 = 5;
const REQUIRED_KEYS: [&str; 3] = ["host", "repo", "path"];

/// One environment of the `deploy` section.
#[derive(Default)]
pub struct DeployConfig {
    /// The path of the process file.
    pub path: PathBuf,
    /// Whether the process file has anything besides its `deploy` section.
    pub has_apps: bool,
    pub hosts: Vec<String>,
    pub login: SshOptions,
    /// The branch, tag or commit to deploy. `None` means the latest tag.
    pub git_ref: Option<String>,
    /// The hook that runs in a host's login shell, before the setup.
    pub pre_setup: Option<String>,
    /// The hook that runs on the local machine, before any host is contacted.
    pub pre_deploy_local: Option<String>,
    /// The settings that are sent to each host.
    pub recipe: ReleaseConfig,
    pub warnings: Vec<String>,
}

/// Options for `ssh`, in addition to the user's own ssh configuration.
#[derive(Default)]
pub struct SshOptions {
    pub user: Option<String>,
    pub port: Option<u16>,
    /// The path of the private key.
    pub key: Option<String>,
    /// The entries of `ssh_options`.
    pub options: Vec<String>,
}

/// The settings that a host needs to create and activate releases.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ReleaseConfig {
    /// The name of the environment, such as `production`.
    pub env_name: String,
    /// The git repository that the host fetches.
    pub repo: String,
    /// The deploy folder on the host.
    pub path: String,
    /// Variables for git and the hooks.
    pub env: Variables,
    /// The paths in a release that are symlinks into `shared/`.
    pub shared: Vec<String>,
    /// The number of releases to keep.
    pub keep: u32,
    /// The hook that runs in a temporary checkout, at the end of the setup.
    pub post_setup: Option<String>,
    /// The hook that runs in a new release, before `current` points to it.
    pub pre_deploy: Option<String>,
    /// The hook that runs after `current` points to the new release.
    pub post_deploy: Option<String>,
}

/// The reason why a key of an environment was not applied.
enum DeployKeyError {
    /// The key is unknown, which is only a warning.
    UnknownKey,
    InvalidValue(String),
}

impl From<String> for DeployKeyError {
    fn from(message: String) -> Self {
        Self::InvalidValue(message)
    }
}

impl DeployConfig {
    /// Reads the environment `env_name` from the process file at the path `argument`.
    pub fn load(argument: &str, env_name: &str, options: &LoadOptions) -> Result<Self> {
        let path = options.folder.join(argument);
        let source = if argument == STDIN_ARGUMENT { None } else { Some(path.clone()) };
        let document = ProcessDocument::read(argument, source, &options.caller)?;

        let section = &document.value["deploy"];
        if section.as_object().is_none_or(|section| section.is_empty()) {
            return Err(Error::new(format!("{argument} has no deploy section"))
                .next(format!("Add deploy.{env_name} to it, with a host, a repo and a path")));
        }
        let table = &section[env_name];
        if !table.is_object() {
            let names: Vec<&str> = environments(&document).map(|(name, _)| name.as_str()).collect();
            return Err(Error::new(format!("{argument} has no table deploy.{env_name}"))
                .next(format!("Its environments are: {}", names.join(", "))));
        }

        let mut errors = Vec::new();
        let config = Self::read(&document, env_name, table, &mut errors);
        Error::all(errors)?;
        Ok(Self { path, ..config })
    }

    /// Returns the errors and warnings of every environment in the file.
    pub(super) fn check_all(document: &ProcessDocument) -> Vec<String> {
        let mut messages = Vec::new();
        for (env_name, table) in environments(document) {
            let config = Self::read(document, env_name, table, &mut messages);
            messages.extend(config.warnings);
        }
        messages
    }

    /// Reads the table of one environment, and appends its errors to `errors`.
    fn read(
        document: &ProcessDocument,
        env_name: &str,
        table: &Value,
        errors: &mut Vec<String>,
    ) -> Self {
        let mut config = Self {
            has_apps: document.value.as_object().is_some_and(|root| root.len() > 1),
            recipe: ReleaseConfig {
                env_name: env_name.into(),
                keep: DEFAULT_RELEASES_KEPT,
                ..ReleaseConfig::default()
            },
            ..Self::default()
        };

        let format_message = |key: &str, message: &str| {
            // A search for a missing key would find that key in a later environment.
            let line = match table.get(key) {
                Some(_) => key_lines::find_nested(&document.text, &["deploy", env_name], key),
                None => None,
            };
            format!("{}: deploy.{env_name}.{key}: {message}", document.location(line))
        };

        for (key, value) in table_entries(table) {
            if is_unset(value) {
                continue;
            }
            match config.assign(&snake_case(key), value) {
                Ok(()) => {}
                Err(DeployKeyError::UnknownKey) => {
                    config.warnings.push(format_message(key, "this unknown key is ignored"));
                }
                Err(DeployKeyError::InvalidValue(message)) => {
                    errors.push(format_message(key, &message));
                }
            }
        }
        for key in REQUIRED_KEYS {
            if is_unset(&table[key]) {
                errors.push(format_message(key, "it is missing"));
            }
        }
        config
    }

    fn assign(&mut self, key: &str, value: &Value) -> Result<(), DeployKeyError> {
        let Self { login: ssh, recipe: release, .. } = self;
        match key {
            "host" => self.hosts = validate_hosts(parse_list(value)?)?,
            "user" => ssh.user = Some(validate_ssh_name(parse(value)?)?),
            "port" => ssh.port = Some(parse(value)?),
            "key" => ssh.key = Some(parse(value)?),
            "ssh_options" => ssh.options = parse_list(value)?,
            "ref" => self.git_ref = Some(parse(value)?),
            "repo" => release.repo = parse(value)?,
            "path" => release.path = parse(value)?,
            "env" => release.env = parse(value)?,
            "shared" => release.shared = parse_shared_paths(value)?,
            "keep" => release.keep = parse::<NonZeroU32>(value)?.get(),
            "pre_setup" => self.pre_setup = Some(parse(value)?),
            "post_setup" => release.post_setup = Some(parse(value)?),
            "pre_deploy_local" => self.pre_deploy_local = Some(parse(value)?),
            "pre_deploy" => release.pre_deploy = Some(parse(value)?),
            "post_deploy" => release.post_deploy = Some(parse(value)?),
            // This key tells pm2 how much to fetch. pmr accepts and ignores it.
            "fetch" => {}
            _ => return Err(DeployKeyError::UnknownKey),
        }
        Ok(())
    }
}

/// Returns the name and the table of each environment in the `deploy` section.
fn environments(document: &ProcessDocument) -> impl Iterator<Item = (&String, &Value)> {
    table_entries(&document.value["deploy"]).filter(|(_, table)| table.is_object())
}

/// Parses a key's value. The error does not quote it, because a URL or a hook may hold a password.
fn parse<V: SettingValue>(value: &Value) -> Result<V, String> {
    V::from_value(value).ok_or_else(|| format!("expected {}", V::FORMS))
}

/// Parses one string or a list of strings.
fn parse_list(value: &Value) -> Result<Vec<String>, String> {
    match PathList::from_value(value) {
        Some(PathList(items)) => Ok(items),
        None => Err("expected text, or a list of it".to_owned()),
    }
}

fn parse_shared_paths(value: &Value) -> Result<Vec<String>, String> {
    let paths = parse_list(value)?;
    if let Some(path) = paths.iter().find(|path| !is_inside_folder(path)) {
        return Err(format!("{path:?} is no path within a release"));
    }
    Ok(paths)
}

/// Checks a list of hosts from a process file or from `--host`, and returns it unchanged.
pub fn validate_hosts(names: Vec<String>) -> Result<Vec<String>, String> {
    if names.is_empty() || names.len() > MAX_HOSTS {
        return Err(format!("expected 1 to {MAX_HOSTS} hosts"));
    }
    for (index, name) in names.iter().enumerate() {
        if names[..index].contains(name) {
            return Err(format!("{name:?} is named twice"));
        }
    }
    names.into_iter().map(validate_ssh_name).collect()
}

/// Checks that a host name or user name is safe to pass to `ssh`, and returns it unchanged.
///
/// `ssh` may insert either name into a `ProxyCommand`, which a shell interprets. It would also take
/// a name that starts with `-` for an option.
fn validate_ssh_name(name: String) -> Result<String, String> {
    let is_safe_char = |c: char| c.is_ascii_alphanumeric() || "._-:@%+/[]".contains(c);
    if name.is_empty() || name.starts_with('-') || !name.chars().all(is_safe_char) {
        return Err(format!("{name:?} is no name to give to ssh"));
    }
    Ok(name)
}
