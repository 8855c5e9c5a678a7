//! Resolves regexes, process files and scripts into the targets that the daemon understands:
//! names, namespaces and ids.

use std::path::Path;

use pmr_core::process_file::is_process_file;
use pmr_core::protocol::report::AppReport;
use pmr_core::spec::Settings;
use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};
use regex_lite::Regex;

use super::apps::{ReportDetail, list_apps};
use super::process_file::load_process_file;
use crate::args::ProcessFileArgs;

/// A copy of the daemon's app list, for looking up targets.
pub(crate) struct AppList {
    pub(crate) apps: Vec<AppReport>,
}

impl AppList {
    /// Asks the daemon for its apps. The list is empty if no daemon runs.
    pub(crate) fn fetch(home: &Home) -> Result<Self> {
        Ok(Self { apps: list_apps(home, Vec::new(), ReportDetail::Basic)? })
    }

    pub(crate) fn find_by_name(&self, name: &str) -> Option<&AppReport> {
        self.apps.iter().find(|app| app.name == name)
    }

    /// Whether the daemon understands `target` as it is: `all`, or a listed name, namespace or id.
    pub(crate) fn has_target(&self, target: &str) -> bool {
        let id = target.parse().ok();
        let is_match = |app: &AppReport| {
            app.name == target
                || app.settings.namespace() == target
                || app.slots.iter().any(|slot| Some(slot.id) == id)
        };
        target == "all" || self.apps.iter().any(is_match)
    }

    /// Converts a target from the command line into targets that the daemon understands.
    ///
    /// Returns `None` if the target is unknown. A process file is always known: it stands for those
    /// of its apps that are in the list, even if there are none.
    pub(crate) fn expand_target(
        &self,
        target: &str,
        args: &ProcessFileArgs,
    ) -> Result<Option<Vec<String>>> {
        if self.has_target(target) {
            return Ok(Some(vec![target.to_owned()]));
        }

        let names = if let Some(pattern) = regex_pattern(target) {
            let regex = Regex::new(pattern)
                .cannot(format_args!("read {target} as a regular expression"))?;
            self.names_where(|app| regex.is_match(&app.name))
        } else if is_process_file(target) {
            return self.names_in_process_file(target, args).map(Some);
        } else if let Ok(script) = Path::new(target).canonicalize() {
            self.names_where(|app| runs_script(app, &script))
        } else {
            Vec::new()
        };
        Ok(if names.is_empty() { None } else { Some(names) })
    }

    /// Returns the listed apps that the process file at `path` defines and `--only` selects.
    fn names_in_process_file(&self, path: &str, args: &ProcessFileArgs) -> Result<Vec<String>> {
        // The file is not validated: an error in its settings must not prevent stopping its apps.
        let file = load_process_file(path, args, Settings::default())?;
        let is_selected = |name: &String| {
            args.only.is_empty()
                || args.only.contains(name)
                || file.apps.iter().any(|entry| entry.spec.name == *name)
        };
        Ok(self.names_where(|app| file.names.contains(&app.name) && is_selected(&app.name)))
    }

    fn names_where(&self, predicate: impl Fn(&AppReport) -> bool) -> Vec<String> {
        self.apps.iter().filter(|app| predicate(app)).map(|app| app.name.clone()).collect()
    }
}

/// Returns the pattern of a target that has the form `/pattern/`.
fn regex_pattern(target: &str) -> Option<&str> {
    target.strip_prefix('/')?.strip_suffix('/').filter(|pattern| !pattern.is_empty())
}

/// Whether `app` runs the script at the canonical path `script`, or is configured to run it.
///
/// The two differ once a symlink in the configured path has changed.
fn runs_script(app: &AppReport, script: &Path) -> bool {
    let is_script = |path: &Path| path.canonicalize().is_ok_and(|path| path == script);
    if app.command.as_ref().is_some_and(|command| is_script(&command.script)) {
        return true;
    }
    match (&app.settings.cwd, &app.settings.script) {
        (Some(cwd), Some(configured)) => is_script(&Path::new(cwd).join(configured)),
        _ => false,
    }
}

/// Resolves `targets`, and returns the reports of their apps. An unknown target is an error.
pub(crate) fn resolve_apps(
    home: &Home,
    targets: &[String],
    detail: ReportDetail,
) -> Result<Vec<AppReport>> {
    list_apps(home, resolve_targets(home, targets)?, detail)
}

/// Converts targets from the command line for the daemon. A target that matches no app is an error.
pub(crate) fn resolve_targets(home: &Home, targets: &[String]) -> Result<Vec<String>> {
    resolve(home, targets, UnknownTargetPolicy::Fail)
}

/// Like [`resolve_targets`], but returns a target that matches no app unchanged.
pub(crate) fn resolve_targets_or_keep(home: &Home, targets: &[String]) -> Result<Vec<String>> {
    resolve(home, targets, UnknownTargetPolicy::Keep)
}

#[derive(Clone, Copy)]
enum UnknownTargetPolicy {
    Fail,
    Keep,
}

fn resolve(home: &Home, targets: &[String], policy: UnknownTargetPolicy) -> Result<Vec<String>> {
    if targets.is_empty() {
        return Ok(Vec::new());
    }

    let app_list = AppList::fetch(home)?;
    let mut resolved = Vec::new();
    for target in targets {
        match app_list.expand_target(target, &ProcessFileArgs::default())? {
            Some(expanded) if !expanded.is_empty() => resolved.extend(expanded),
            _ => match policy {
                UnknownTargetPolicy::Fail => return Err(Error::unknown_target(target)),
                UnknownTargetPolicy::Keep => resolved.push(target.clone()),
            },
        }
    }
    Ok(resolved)
}
