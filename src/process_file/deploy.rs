//! The `deploy` section of a process file: for each environment, its hosts and what to do on them.

use std::num::NonZeroU32;
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::format::Document;
use super::{LoadOptions, line};
use crate::spec::{PathList, SettingValue, Variables};
use crate::text::snake_case;
use crate::{Error, Result};

const MOST_HOSTS: usize = 64;
const RELEASES_KEPT: u32 = 5;

#[derive(Default)]
pub struct DeployConfig {
    /// The process file.
    pub path: PathBuf,
    /// Whether that says anything of apps.
    pub has_apps: bool,
    pub hosts: Vec<String>,
    pub login: SshOptions,
    pub git_ref: Option<String>,
    pub pre_setup: Option<String>,
    pub pre_deploy_local: Option<String>,
    pub recipe: ReleaseConfig,
    pub warnings: Vec<String>,
}

/// What `ssh` is told beyond the user's own configuration.
#[derive(Default)]
pub struct SshOptions {
    pub user: Option<String>,
    pub port: Option<u16>,
    pub key: Option<String>,
    pub options: Vec<String>,
}

/// The part that is sent to each host.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ReleaseConfig {
    pub env_name: String,
    pub repo: String,
    pub path: String,
    pub env: Variables,
    /// The paths of a release that lead into `shared/`.
    pub shared: Vec<String>,
    pub keep: u32,
    pub post_setup: Option<String>,
    pub pre_deploy: Option<String>,
    pub post_deploy: Option<String>,
}

/// Whether `ssh` can be given it as a host or a user. It may put either into a `ProxyCommand`,
/// which a shell reads.
fn is_ssh_name(name: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-:@%+/[]".contains(c);
    !name.is_empty() && !name.starts_with('-') && name.chars().all(is_plain)
}

impl DeployConfig {
    pub fn load(word: &str, env_name: &str, options: &LoadOptions) -> Result<Self> {
        let path = options.folder.join(word);
        let document = Document::read(word, (word != "-").then_some(&path), &options.caller)?;
        let environments = document.value["deploy"].as_object().filter(|all| !all.is_empty());
        let environments = environments.ok_or_else(|| {
            Error::new(format!("{word} has no deploy section"))
                .next(format!("Add deploy.{env_name} to it, with a host, a repo and a path"))
        })?;
        let keys = environments.get(env_name).filter(|keys| keys.is_object()).ok_or_else(|| {
            let known = environments.iter().filter(|(_, keys)| keys.is_object());
            let known = Vec::from_iter(known.map(|(name, _)| name.as_str())).join(", ");
            Error::new(format!("{word} has no table deploy.{env_name}"))
                .next(format!("Its environments are: {known}"))
        })?;
        let (deployment, faults) = Self::read(&document, env_name, keys);
        Error::all(faults).map(|()| Self { path, ..deployment })
    }

    /// The faults and warnings of every environment.
    pub(super) fn remarks(document: &Document) -> Vec<String> {
        let environments = document.value["deploy"].as_object().into_iter().flatten();
        let read = environments
            .filter(|(_, keys)| keys.is_object())
            .map(|(name, keys)| Self::read(document, name, keys));
        read.flat_map(|(deployment, faults)| [faults, deployment.warnings].concat()).collect()
    }

    /// With its faults.
    fn read(document: &Document, env_name: &str, keys: &Value) -> (Self, Vec<String>) {
        let mut deployment = Self {
            has_apps: document.value.as_object().is_some_and(|top| top.len() > 1),
            recipe: ReleaseConfig {
                env_name: env_name.into(),
                keep: RELEASES_KEPT,
                ..ReleaseConfig::default()
            },
            ..Self::default()
        };
        let about = |key: &str, text: &str| {
            let line = keys.get(key).and(line::find_in(&document.text, &["deploy", env_name], key));
            format!("{}: deploy.{env_name}.{key}: {text}", document.place(line))
        };
        let mut faults = Vec::new();
        // That is how JavaScript and YAML say nothing.
        let says_something = |(_, value): &(_, &Value)| !value.is_null() && *value != "";
        let given = || keys.as_object().into_iter().flatten().filter(says_something);
        for (key, value) in given() {
            match deployment.assign(&snake_case(key), value) {
                Ok(true) => {}
                Ok(false) => deployment.warnings.push(about(key, "this unknown key is ignored")),
                Err(fault) => faults.push(about(key, &fault)),
            }
        }
        let is_missing = |needed: &&str| !given().any(|(key, _)| key == needed);
        let missing = ["host", "repo", "path"].into_iter().filter(is_missing);
        faults.extend(missing.map(|key| about(key, "it is missing")));
        (deployment, faults)
    }

    /// Returns whether the key is known.
    fn assign(&mut self, key: &str, value: &Value) -> Result<bool, String> {
        let Self { login, recipe, .. } = self;
        match key {
            "host" => self.hosts = validate_hosts(list(value)?)?,
            "user" => login.user = Some(ssh_name(read(value)?)?),
            "port" => login.port = Some(read(value)?),
            "key" => login.key = Some(read(value)?),
            "ssh_options" => login.options = list(value)?,
            "ref" => self.git_ref = Some(read(value)?),
            "repo" => recipe.repo = read(value)?,
            "path" => recipe.path = read(value)?,
            "env" => recipe.env = read(value)?,
            "shared" => {
                recipe.shared =
                    list(value)?.into_iter().map(inner_path).collect::<Result<_, _>>()?
            }
            "keep" => recipe.keep = read::<NonZeroU32>(value)?.get(),
            "pre_setup" => self.pre_setup = Some(read(value)?),
            "post_setup" => recipe.post_setup = Some(read(value)?),
            "pre_deploy_local" => self.pre_deploy_local = Some(read(value)?),
            "pre_deploy" => recipe.pre_deploy = Some(read(value)?),
            "post_deploy" => recipe.post_deploy = Some(read(value)?),
            // In pm2 it says how much to fetch.
            "fetch" => {}
            _ => return Ok(false),
        }
        Ok(true)
    }
}

/// The fault does not quote the value, as a `repo` or a hook may hold a password.
fn read<K: SettingValue>(value: &Value) -> Result<K, String> {
    K::from_value(value).ok_or_else(|| format!("expected {}", K::FORMS))
}

fn list(value: &Value) -> Result<Vec<String>, String> {
    read(value).map(|PathList(texts)| texts).map_err(|_| "expected text, or a list of it".into())
}

fn ssh_name(name: String) -> Result<String, String> {
    if is_ssh_name(&name) { Ok(name) } else { Err(format!("{name:?} is no name to give to ssh")) }
}

/// Checks a list of hosts, from a file or from `--host`.
pub fn validate_hosts(names: Vec<String>) -> Result<Vec<String>, String> {
    if !(1..=MOST_HOSTS).contains(&names.len()) {
        return Err(format!("expected 1 to {MOST_HOSTS} hosts"));
    }
    if let Some((_, twice)) = names.iter().enumerate().find(|(at, it)| names[..*at].contains(it)) {
        return Err(format!("{twice:?} is named twice"));
    }
    names.into_iter().map(ssh_name).collect()
}

fn inner_path(path: String) -> Result<String, String> {
    let mut parts = Path::new(&path).components().filter(|part| *part != Component::CurDir);
    let is_inside = |part: Component| matches!(part, Component::Normal(_));
    match parts.next().is_some_and(is_inside) && parts.all(is_inside) {
        true => Ok(path),
        false => Err(format!("{path:?} is no path within a release")),
    }
}
