//! From a process file to specs.
//!
//! Every [`format`] is first made into plain JSON values. From there on they are all alike: the
//! [`app`]s are picked out, their keys read, and each fault given the [`line`] that it is on.

mod app;
pub mod deploy;
mod format;
mod javascript;
mod line;
pub mod nodemon;
mod procfile;

use std::path::{Path, PathBuf};

pub use app::{AppReader, Diagnostic};
use format::{Document, Format};
use serde_json::Value;

use crate::spec::{CallerContext, MAX_APPS, Settings, Spec, Variables, unique_name};
use crate::{Error, Result};

/// What `start` and `check` look for when they are given nothing.
const USUAL_NAMES: [&str; 7] = [
    "pmr.toml",
    "ecosystem.config.js",
    "ecosystem.config.cjs",
    "ecosystem.config.mjs",
    "ecosystem.json",
    "ecosystem.yml",
    "Procfile",
];

/// What the command line says about a file.
pub struct LoadOptions {
    pub caller: CallerContext,
    /// The folder that the caller is in.
    pub folder: PathBuf,
    pub env: Option<String>,
    pub only: Vec<String>,
    /// These win over the file.
    pub overrides: Settings,
}

#[derive(Default)]
pub struct ProcessFile {
    /// Absolute, with its symlinks as typed. `None` for standard input.
    pub path: Option<String>,
    /// Those that `--only` leaves, in the file's order.
    pub apps: Vec<AppEntry>,
    /// Of all its apps.
    pub names: Vec<String>,
    /// The names that its apps would have under another `--env`.
    pub other_names: Vec<String>,
    /// It has a `deploy` section, and says nothing of apps.
    pub only_deploys: bool,
    /// What a JavaScript file has put in `process.env`. It is in each app's `env` too.
    pub variables: Variables,
    pub warnings: Vec<String>,
    /// What is wrong with the `deploy` section. That is no reason not to run the apps.
    pub deploy_remarks: Vec<String>,
    /// The file must not be applied unless there are none. They are kept, and not returned as an
    /// error, so that the caller can add those that it finds in `apps`.
    pub faults: Vec<String>,
}

pub struct AppEntry {
    pub spec: Spec,
    /// Such as `pmr.toml:12`.
    pub place: String,
    /// It must run to its end before the others start.
    pub is_prerequisite: bool,
}

/// By its name, and not by what is in it: `server.js` is a script, whatever it exports.
pub fn is_process_file(word: &str) -> bool {
    let is_command_line = word.contains(char::is_whitespace) && !Path::new(word).exists();
    Format::of(word).is_some() && !is_command_line
}

pub fn find_default_file() -> Result<&'static str> {
    USUAL_NAMES.into_iter().find(|name| Path::new(name).is_file()).ok_or_else(|| {
        Error::new("nothing was named, and this folder has no pmr.toml or ecosystem.config.js")
            .next("Name a script or a process file, or write one with `pmr init`")
    })
}

impl ProcessFile {
    pub fn load(word: &str, options: &LoadOptions) -> Result<Self> {
        let path =
            (word != "-").then(|| options.folder.join(word).components().collect::<PathBuf>());
        let document = Document::read(word, path.as_deref(), &options.caller)?;
        let mut file = Self {
            path: path.as_ref().map(|path| path.display().to_string()),
            variables: document.variables.clone(),
            warnings: document.warnings.clone(),
            deploy_remarks: deploy::DeployConfig::remarks(&document),
            ..Self::default()
        };
        let entries = file.pick_apps(&document)?;
        let (lines, mut knows_env) = (line::Finder::new(&document.text, entries), false);
        for (number, entry) in entries.iter().enumerate() {
            let locate = |key: &str| document.place(lines.find(number, key));
            let mut reader = AppReader::new(options, &locate);
            let (mut name, mut spec) = reader.app(entry, &document, path.as_deref());
            if entry["name"].is_null() && options.overrides.name.is_none() {
                name = unique_name(&name, |name| !file.names.iter().any(|taken| taken == name));
                spec.iter_mut().for_each(|spec| spec.name.clone_from(&name));
            }
            file.other_names.append(&mut reader.other_names);
            if file.names.contains(&name) {
                reader.fault("name", "another app in this file has this name");
            }
            knows_env |= reader.knows_env;
            if options.only.is_empty()
                || options.only.iter().any(|only| *only == name || entry["name"] == *only)
            {
                let is_prerequisite = document.prerequisite == Some(number);
                file.apps.extend(spec.map(|spec| AppEntry {
                    spec,
                    place: locate("script"),
                    is_prerequisite,
                }));
                file.warnings
                    .extend(reader.warnings.iter().map(|remark| remark.format_for_app(&name)));
                file.faults.extend(reader.faults.iter().map(|remark| remark.format_for_app(&name)));
            }
            file.names.push(name);
        }

        let is_listed = |only: &&String| {
            file.names.contains(only) || entries.iter().any(|entry| entry["name"] == **only)
        };
        let strangers = options.only.iter().filter(|only| !is_listed(only));
        file.faults.extend(strangers.map(|only| {
            format!("--only: {} has no app {only:?}, but {}", document.name, file.names.join(", "))
        }));
        let is_unknown = |env: &&String| !knows_env && document.value["deploy"][env].is_null();
        if let Some(env) = options.env.as_ref().filter(is_unknown) {
            file.warnings.push(format!("--env: no app in {} has env_{env}", document.name));
        }
        Ok(file)
    }

    fn pick_apps<'a>(&mut self, document: &'a Document) -> Result<&'a [Value]> {
        let (top, name) = (&document.value, &document.name);
        let held = top.get("apps").or_else(|| top.get("pm2"));
        for key in top.as_object().filter(|_| held.is_some()).into_iter().flat_map(|top| top.keys())
        {
            let what = match key.as_str() {
                "apps" | "pm2" | "deploy" | "$schema" => continue,
                // A home for YAML anchors.
                key if key.starts_with("x-") => continue,
                "static" => "pmr serves no static files",
                _ => "it belongs to no app",
            };
            let place = document.place(line::find_outermost(&document.text, key));
            self.warnings.push(format!("{place}: {key} is ignored: {what}"));
        }
        match held.unwrap_or(top) {
            Value::Array(apps) if apps.len() > MAX_APPS => {
                Err(Error::new(format!("{name} has more than {MAX_APPS} apps")))
            }
            Value::Array(apps) => Ok(apps),
            Value::Object(app) if app.len() == 1 && app.contains_key("deploy") => {
                self.only_deploys = true;
                Ok(&[])
            }
            // A mistyped `module.exports` looks like this, and `--prune` would believe it.
            app @ Value::Object(keys) if !keys.is_empty() => Ok(std::slice::from_ref(app)),
            _ => Err(Error::new(format!("{name} holds no apps"))
                .next("It should have `apps`, a list of apps that each have a script")),
        }
    }
}

#[cfg(test)]
mod tests;
