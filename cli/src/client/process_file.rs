//! Loads and validates process files, and orders their apps for starting.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pmr_core::plan::Plan;
use pmr_core::process_file::{AppEntry, LoadOptions, ProcessFile};
use pmr_core::protocol::report::AppReport;
use pmr_core::spec::{CallerContext, DependencyGraph, Settings, Spec};
use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};

use super::apps::{ReportDetail, list_apps};
use crate::args::ProcessFileArgs;
use crate::view::Output;

/// Returns the current folder as the shell names it in `PWD`, with its symlinks unresolved.
///
/// An app that is started below a `current` symlink then follows the link again on each reload.
pub(crate) fn working_dir() -> Result<PathBuf> {
    let physical = std::env::current_dir().cannot("find the current folder")?;
    match std::env::var_os("PWD").map(PathBuf::from) {
        Some(logical) if logical.is_absolute() && file_id(&logical) == file_id(&physical) => {
            Ok(logical)
        }
        _ => Ok(physical),
    }
}

/// Returns the device and inode numbers of a file.
fn file_id(path: &Path) -> Option<(u64, u64)> {
    let metadata = path.metadata().ok()?;
    Some((metadata.dev(), metadata.ino()))
}

/// Returns the options for loading a process file from this shell. `overrides` take precedence
/// over the settings in the file.
pub(crate) fn load_options(args: &ProcessFileArgs, overrides: Settings) -> Result<LoadOptions> {
    Ok(LoadOptions {
        caller: CallerContext::capture(),
        folder: working_dir()?,
        env: args.env.clone(),
        only: args.only.clone(),
        overrides,
    })
}

/// Loads the process file at `path`. [`validate_process_file`] reports errors in its settings.
pub(crate) fn load_process_file(
    path: &str,
    args: &ProcessFileArgs,
    overrides: Settings,
) -> Result<ProcessFile> {
    ProcessFile::load(path, &load_options(args, overrides)?)
}

/// Which environment and limits an app gets if it is already in the app list.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum CallerPolicy {
    /// The app keeps those of the shell that started it.
    Keep,
    /// The app gets those of this shell.
    Update,
}

impl CallerPolicy {
    /// Returns the policy that the `--update-env` flag selects.
    pub(crate) fn from_flag(update_env: bool) -> Self {
        if update_env { Self::Update } else { Self::Keep }
    }
}

/// A process file that has no errors, and how it compares with the app list.
pub(crate) struct ValidatedFile {
    pub(crate) apps: Vec<ValidatedApp>,
    /// The names of the apps in the list that came from this file, but are no longer in it.
    pub(crate) removed: Vec<String>,
}

/// An app of a [`ValidatedFile`].
pub(crate) struct ValidatedApp {
    pub(crate) entry: AppEntry,
    pub(crate) plan: Plan,
    /// The app of the same name in the app list, if there is one.
    pub(crate) existing: Option<AppReport>,
}

/// Checks that every app of `file` could start, and prints the file's warnings.
///
/// On failure, the error lists every problem in the file.
pub(crate) fn validate_process_file(
    home: &Home,
    output: &Output,
    mut file: ProcessFile,
    caller_policy: CallerPolicy,
) -> Result<ValidatedFile> {
    let listed_apps = list_apps(home, Vec::new(), ReportDetail::Environment)?;
    let mut errors = std::mem::take(&mut file.faults);
    errors.extend(dependency_errors(&file, &listed_apps));

    let mut apps = Vec::new();
    for mut entry in std::mem::take(&mut file.apps) {
        let existing = listed_apps.iter().find(|app| app.name == entry.spec.name);
        if let Some(existing) = existing {
            match (lost_env_name(&entry.spec, existing), &file.unknown_env) {
                (Some(lost), Some(unknown)) => errors.push(error_in_app(
                    &entry,
                    &format!(
                        "it would lose the variables of --env {lost}, as the file has no \
                         env_{unknown}. Correct the name, or leave out --env to drop them"
                    ),
                )),
                (Some(lost), None) => file.warnings.push(format!(
                    "{} has the variables of --env {lost}, and loses them without that flag",
                    entry.spec.name
                )),
                (None, _) => {}
            }
            if caller_policy == CallerPolicy::Keep
                && let Some(caller) = &existing.caller
            {
                entry.spec.caller = caller.clone();
            }
        }

        match pmr_daemon::check(&entry.spec, home) {
            Ok(plan) => apps.push(ValidatedApp { entry, plan, existing: existing.cloned() }),
            Err(error) => {
                errors.extend(error.to_string().lines().map(|line| error_in_app(&entry, line)));
            }
        }
    }

    for warning in &file.warnings {
        output.warn(warning);
    }
    Error::all(errors).map_err(|error| error.next("Nothing was started or changed"))?;

    Ok(ValidatedFile { apps, removed: removed_apps(&file, &listed_apps) })
}

/// Returns the graph of the `depends_on` settings of `apps`.
pub(crate) fn dependency_graph(apps: &[AppReport]) -> DependencyGraph<'_> {
    DependencyGraph(
        apps.iter().map(|app| (app.name.as_str(), app.settings.dependencies())).collect(),
    )
}

/// Returns the errors that the dependency graph would have once `file` is applied.
fn dependency_errors(file: &ProcessFile, listed_apps: &[AppReport]) -> Vec<String> {
    let mut graph = dependency_graph(listed_apps);
    // An app may depend on one that the file defines, even if `--only` leaves that one out.
    for name in &file.names {
        graph.0.entry(name).or_default();
    }
    for entry in &file.apps {
        graph.0.insert(&entry.spec.name, entry.spec.settings.dependencies());
    }

    let mut errors = Vec::new();
    for entry in &file.apps {
        for error in graph.errors_for(&entry.spec.name) {
            errors.push(error_in_app(entry, &error));
        }
    }
    errors
}

/// Prefixes `error` with the app's place in the file and its name.
fn error_in_app(entry: &AppEntry, error: &str) -> String {
    format!("{}: {}: {error}", entry.place, entry.spec.name)
}

/// Returns the `--env` that the app was started with, if `spec` has the variables of none.
fn lost_env_name<'a>(spec: &Spec, existing: &'a AppReport) -> Option<&'a String> {
    existing.env_name.as_ref().filter(|_| spec.env_name.is_none())
}

/// Returns the names of the listed apps that came from `file`, but are no longer in it.
fn removed_apps(file: &ProcessFile, listed_apps: &[AppReport]) -> Vec<String> {
    if file.path.is_none() || file.only_deploys {
        return Vec::new();
    }

    let canonical = |path: &Option<String>| Path::new(path.as_ref()?).canonicalize().ok();
    let canonical_file = canonical(&file.path);
    let mut removed = Vec::new();
    for app in listed_apps {
        // The file may have been removed since it was read. It then matches only by its path.
        let came_from_file = app.file == file.path
            || (canonical_file.is_some() && canonical(&app.file) == canonical_file);
        let is_in_file = file.names.contains(&app.name) || file.other_names.contains(&app.name);
        if came_from_file && !is_in_file {
            removed.push(app.name.clone());
        }
    }
    removed
}

/// Apps in the two stages in which they start.
#[derive(Default)]
pub(crate) struct StagedSpecs {
    /// The first stage. These apps must run to completion before the others start.
    pub(crate) prerequisites: Vec<Spec>,
    pub(crate) others: Vec<Spec>,
}

impl StagedSpecs {
    /// Splits the apps into their stages, and keeps their order within each stage.
    pub(crate) fn new(apps: Vec<ValidatedApp>) -> Self {
        let mut stages = Self::default();
        stages.add(apps);
        stages
    }

    /// Adds each app to the end of its stage.
    pub(crate) fn add(&mut self, apps: Vec<ValidatedApp>) {
        for ValidatedApp { entry, .. } in apps {
            if entry.is_prerequisite {
                self.prerequisites.push(entry.spec);
            } else {
                self.others.push(entry.spec);
            }
        }
    }
}
