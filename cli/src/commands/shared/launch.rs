//! Implements `start`, `restart` and `reload`. Each argument is a process file, an existing app or
//! a script.

use std::path::Path;

use pmr_core::plan::{Plan, find_on_path};
use pmr_core::process_file::{find_default_file, is_process_file};
use pmr_core::protocol::report::AppReport;
use pmr_core::protocol::{AppOutcome, ControlCommand, SpecPatch};
use pmr_core::spec::{CallerContext, CanaryOptions, Settings, Spec, WatchPaths, unique_name};
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

use super::apply::apply_process_file;
use super::launch_flags::{prepare_script, settings_from_args};
use super::outcomes::{report_outcomes, unknown_target_outcome};
use super::partial_failure;
use crate::args::{LaunchArgs, LogsArgs, RuntimeArgs};
use crate::client::{self, AppList};
use crate::commands::{logs, runtime};
use crate::view::{EarlyExit, Output};

/// The command that the user typed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum LaunchKind {
    Start,
    Restart,
    Reload(Option<CanaryOptions>),
}

impl LaunchKind {
    /// Whether old workers keep serving while their replacements start.
    pub(super) fn overlaps(self) -> bool {
        matches!(self, Self::Reload(_))
    }

    /// Returns `command` as a canary, if the user has asked for one.
    pub(super) fn add_canary(self, command: ControlCommand) -> ControlCommand {
        match self {
            Self::Reload(Some(options)) => {
                ControlCommand::Canary { reload: Box::new(command), options }
            }
            Self::Start | Self::Restart | Self::Reload(None) => command,
        }
    }
}

/// Applies each process file and starts each script in `targets`, in order. The existing apps among
/// the targets are then replaced together.
pub(crate) fn launch(
    home: &Home,
    output: &Output,
    mut kind: LaunchKind,
    mut targets: Vec<String>,
    args: &LaunchArgs,
) -> Result<(), EarlyExit> {
    if args.pm2.no_daemon {
        return runtime::run(home, output, targets, args, &RuntimeArgs::default());
    }

    let mut settings = settings_from_args(args)?;
    if let LaunchKind::Reload(Some(canary)) = &mut kind {
        // A canary is given minutes, which later reloads must not inherit.
        canary.probation = settings.probation.take();
    }
    if targets.is_empty() {
        targets.push(default_target(kind, &mut settings)?);
    }

    client::start_daemon_if_crashed(home, output)?;
    let start_stamp = jiff::Timestamp::now().as_microsecond() as u64;
    let launcher = AppLauncher { home, output, kind, args, settings };
    let list_before = AppList::fetch(home)?;
    let outcomes = launcher.launch_all(&targets, &list_before)?;

    let launched_apps = outcomes.iter().map(|outcome| outcome.app.clone()).collect();
    let summary = partial_failure::summarize(home, &list_before, &outcomes);
    let reported = report_outcomes(home, output, outcomes);
    if let Some(summary) = summary {
        output.warn_always(&summary);
    }
    reported?;
    if args.attach {
        let logs_args =
            LogsArgs { targets: launched_apps, since: Some(start_stamp), ..LogsArgs::default() };
        logs::run(home, output, &logs_args)?;
    }
    Ok(())
}

/// Returns the target for a command that names none.
fn default_target(kind: LaunchKind, settings: &mut Settings) -> Result<String> {
    match kind {
        LaunchKind::Start => match take_script_from_watch(settings) {
            Some(script) => Ok(script),
            None => Ok(find_default_file()?.to_owned()),
        },
        LaunchKind::Restart | LaunchKind::Reload(_) => Ok("all".to_owned()),
    }
}

/// In `pmr start --watch app.js`, clap takes the script for the value of `--watch`. This returns
/// that script, and makes the app watch its folder instead.
fn take_script_from_watch(settings: &mut Settings) -> Option<String> {
    let WatchPaths(paths) = settings.watch.as_mut()?;
    let last_path = paths.last_mut().filter(|path| Path::new(path).is_file())?;
    Some(std::mem::replace(last_path, ".".to_owned()))
}

struct AppLauncher<'a> {
    home: &'a Home,
    output: &'a Output,
    kind: LaunchKind,
    args: &'a LaunchArgs,
    /// The settings that the flags specify.
    settings: Settings,
}

impl AppLauncher<'_> {
    fn launch_all(&self, targets: &[String], list_before: &AppList) -> Result<Vec<AppOutcome>> {
        let mut outcomes = Vec::new();
        let mut targets_to_replace = Vec::new();
        for (index, target) in targets.iter().enumerate() {
            // The previous target may have added apps, so the list is fetched again.
            let newer_list = if index > 0 { Some(AppList::fetch(self.home)?) } else { None };
            let app_list = newer_list.as_ref().unwrap_or(list_before);
            if self.names_process_file(target, app_list) {
                outcomes.extend(self.apply_file(target)?);
            } else if self.kind == LaunchKind::Start && !self.names_listed_app(target, app_list) {
                outcomes.extend(self.start_script(target)?);
            } else if target == "all" && app_list.apps.is_empty() {
                // Scripts rely on this failure, as in `pmr restart all || pmr start ...`.
                return Err(Error::new("there are no apps").next("Start one with `pmr start`"));
            } else {
                match app_list.expand_target(target, &self.args.process_file)? {
                    Some(expanded) => targets_to_replace.extend(expanded),
                    None => outcomes.push(unknown_target_outcome(target)),
                }
            }
        }

        if !targets_to_replace.is_empty() {
            outcomes.extend(self.replace_workers(targets_to_replace)?);
        }
        Ok(outcomes)
    }

    fn names_process_file(&self, target: &str, app_list: &AppList) -> bool {
        // `pmr start FILE --interpreter X` runs the file as a script, whatever its name.
        let is_forced_script =
            self.kind == LaunchKind::Start && self.settings.interpreter.is_some();
        !app_list.has_target(target) && is_process_file(target) && !is_forced_script
    }

    /// Whether `pmr start TARGET` refers to an app in the list, and not to a new app.
    fn names_listed_app(&self, target: &str, app_list: &AppList) -> bool {
        let has_other_name = self.settings.name.as_ref().is_some_and(|name| name != target);
        if !app_list.has_target(target) || self.args.force || has_other_name {
            return false;
        }

        // `pmr start npm -- run b` must not take over the app that `pmr start npm -- run a` made.
        let is_program_with_args = self.settings.args.is_some()
            && find_on_path(target, Path::new("."), &CallerContext::capture().env).is_some();
        !is_program_with_args
    }

    fn apply_file(&self, path: &str) -> Result<Vec<AppOutcome>> {
        let overrides = self.settings.clone();
        apply_process_file(self.home, self.output, path, overrides, self.args, self.kind)
    }

    /// Replaces the workers of listed apps, and applies the flags to their settings.
    fn replace_workers(&self, targets: Vec<String>) -> Result<Vec<AppOutcome>> {
        if self.args.process_file.env.is_some() {
            return Err(Error::new("--env chooses among the variables of a process file")
                .next("Name the file, and the app with --only"));
        }
        self.check_dependencies(&targets)?;

        let patch = SpecPatch {
            settings: self.settings.clone(),
            caller: self.args.update_env.then(CallerContext::capture),
        };
        let overlap = self.kind.overlaps();
        let replace = ControlCommand::Replace { targets, overlap, amendment: Box::new(patch) };
        self.send(self.kind.add_canary(replace))
    }

    fn start_script(&self, script: &str) -> Result<Vec<AppOutcome>> {
        // The checks come before the daemon starts, so that a typing mistake leaves no daemon.
        let (mut spec, plan) =
            prepare_script(self.home, self.output, script, &self.settings, self.args)?;
        self.check_dependencies(std::slice::from_ref(&spec.name))?;
        client::ensure_daemon(self.home, self.output)?;

        if self.args.force || self.settings.name.is_none() {
            spec.name = self.choose_name(&spec, &plan)?;
        }
        self.send(ControlCommand::Start(Box::new(spec)))
    }

    /// Returns the name of `spec`, with a number added if a different app has that name.
    ///
    /// With `--force`, the number is added even if the listed app runs the same program.
    fn choose_name(&self, spec: &Spec, plan: &Plan) -> Result<String> {
        // The list is fetched again, because a daemon that has just started may have restored apps.
        let app_list = AppList::fetch(self.home)?;
        let name = unique_name(&spec.name, |name| match app_list.find_by_name(name) {
            Some(app) => !self.args.force && runs_same_program(app, spec, plan),
            None => true,
        });
        if name != spec.name {
            let note = format!("another app is called {}, so this one is {name}.", spec.name);
            self.output.note(&note);
        }
        Ok(name)
    }

    /// Fails if `--depends-on` names an unknown app, or would put one of `names` in a cycle.
    fn check_dependencies(&self, names: &[String]) -> Result<()> {
        let dependencies = self.settings.dependencies();
        if dependencies.is_empty() {
            return Ok(());
        }

        let app_list = AppList::fetch(self.home)?;
        let mut graph = client::dependency_graph(&app_list.apps);
        for name in names {
            graph.0.insert(name, dependencies);
        }
        Error::all(names.iter().flat_map(|name| graph.errors_for(name)).collect())
    }

    fn send(&self, command: ControlCommand) -> Result<Vec<AppOutcome>> {
        client::send_control(self.home, self.output, command, !self.args.no_wait)
    }
}

/// Whether the listed `app` runs the program that `spec` and its `plan` describe.
fn runs_same_program(app: &AppReport, spec: &Spec, plan: &Plan) -> bool {
    let old = &app.settings;
    let new = &spec.settings;
    let has_same_settings = old.cwd == new.cwd && old.script == new.script;

    let is_script_in_app_folder = plan.command.script.starts_with(&plan.command.cwd);
    if is_script_in_app_folder {
        let is_same_file = app.command.as_ref().is_some_and(|command| {
            command.in_working_folder(&command.script) == plan.command.script
        });
        is_same_file || has_same_settings
    } else {
        // Many apps can share a program from elsewhere, such as npm, so the arguments count too.
        has_same_settings && old.args == new.args
    }
}
