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

/// The folder as the shell names it, so that a `current` symlink in it is followed on each reload.
pub(crate) fn working_dir() -> Result<PathBuf> {
    let identity = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
    let real = std::env::current_dir().cannot("find the current folder")?;
    let logical = std::env::var_os("PWD").map(PathBuf::from);
    Ok(logical
        .filter(|path| path.is_absolute() && identity(path) == identity(&real))
        .unwrap_or(real))
}

pub(crate) fn load_options(choice: &ProcessFileArgs, overrides: Settings) -> Result<LoadOptions> {
    let (env, only) = (choice.env.clone(), choice.only.clone());
    Ok(LoadOptions {
        caller: CallerContext::capture(),
        folder: working_dir()?,
        env,
        only,
        overrides,
    })
}

pub(crate) fn load_process_file(
    word: &str,
    choice: &ProcessFileArgs,
    overrides: Settings,
) -> Result<ProcessFile> {
    ProcessFile::load(word, &load_options(choice, overrides)?)
}

/// A file with no fault in it, and how it compares with the list.
pub(crate) struct ValidatedFile {
    pub(crate) apps: Vec<(AppEntry, Plan)>,
    pub(crate) existing: Vec<AppReport>,
    /// The apps that came from this file and have left it.
    pub(crate) removed: Vec<String>,
}

/// Shows the file's warnings, and fails with all of its faults.
pub(crate) fn validate_process_file(
    home: &Home,
    output: &Output,
    mut file: ProcessFile,
    update_env: bool,
) -> Result<ValidatedFile> {
    let existing = list_apps(home, Vec::new(), ReportDetail::Environment)?;
    let mut graph = DependencyGraph(
        existing.iter().map(|app| (&*app.name, app.settings.dependencies())).collect(),
    );
    // `--only` may leave out some that the file has.
    file.names.iter().for_each(|name| _ = graph.0.entry(name).or_default());
    graph.0.extend(
        file.apps.iter().map(|entry| (&*entry.spec.name, entry.spec.settings.dependencies())),
    );
    for AppEntry { spec, place, .. } in &file.apps {
        file.faults.extend(
            graph
                .errors_for(&spec.name)
                .iter()
                .map(|fault| format!("{place}: {}: {fault}", spec.name)),
        );
    }
    let mut apps = Vec::new();
    for mut entry in file.apps {
        let running = existing.iter().find(|app| app.name == entry.spec.name);
        let env_name = running.and_then(|app| app.env_name.as_ref());
        if let (Some(name), None) = (env_name, &entry.spec.env_name) {
            file.warnings.push(format!(
                "{} has the variables of --env {name}, and loses them without that flag",
                entry.spec.name
            ));
        }
        let stored = running.and_then(|app| app.caller.clone());
        entry.spec.caller = stored.filter(|_| !update_env).unwrap_or(entry.spec.caller);
        match pmr_daemon::check(&entry.spec, home) {
            Ok(plan) => apps.push((entry, plan)),
            Err(error) => {
                let faults = error.to_string();
                file.faults.extend(
                    faults
                        .lines()
                        .map(|fault| format!("{}: {}: {fault}", entry.place, entry.spec.name)),
                );
            }
        }
    }
    file.warnings.iter().for_each(|warning| output.warn(warning));
    Error::all(file.faults).map_err(|error| error.next("Nothing was started or changed"))?;

    let real = |path: &Option<String>| Path::new(path.as_ref()?).canonicalize().ok();
    let is_from_here = |app: &&AppReport| {
        file.path.is_some() && (app.file == file.path || real(&app.file) == real(&file.path))
    };
    let removed = existing.iter().filter(is_from_here).map(|app| app.name.clone()).filter(|name| {
        !file.only_deploys && !file.names.contains(name) && !file.other_names.contains(name)
    });
    Ok(ValidatedFile { apps, removed: removed.collect(), existing })
}

/// The apps of a process file, in the two stages in which they start.
pub(crate) struct StagedSpecs {
    /// These start first. The second stage waits for them.
    pub(crate) prerequisites: Vec<Spec>,
    pub(crate) others: Vec<Spec>,
}

/// Splits the apps into their stages, and keeps their order within each stage.
pub(crate) fn split_prerequisites(entries: impl IntoIterator<Item = AppEntry>) -> StagedSpecs {
    let mut staged = StagedSpecs { prerequisites: Vec::new(), others: Vec::new() };
    for entry in entries {
        if entry.is_prerequisite {
            staged.prerequisites.push(entry.spec);
        } else {
            staged.others.push(entry.spec);
        }
    }
    staged
}
