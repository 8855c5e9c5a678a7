//! Implements `start`, `restart` and `reload`. Each argument is a process file, an existing app or
//! a script.

use std::path::Path;

use pmr_core::plan::{Plan, find_on_path};
use pmr_core::process_file::{find_default_file, is_process_file};
use pmr_core::protocol::report::AppReport;
use pmr_core::protocol::{AppOutcome, ControlCommand, SpecPatch};
use pmr_core::spec::{CallerContext, DependencyGraph, Settings, Spec, WatchPaths, unique_name};
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

use super::apply::apply_process_file;
use super::launch_flags::{note_if_env_is_ignored, settings_from_args};
use super::outcomes::{report_outcomes, unknown_target_outcome};
use crate::args::{LaunchArgs, LogsArgs, RuntimeArgs};
use crate::client::{
    AppList, {self},
};
use crate::commands::{logs, runtime};
use crate::view::{EarlyExit, Output};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum LaunchKind {
    Start,
    Restart,
    Reload,
}

pub(crate) fn launch(
    home: &Home,
    output: &Output,
    kind: LaunchKind,
    mut words: Vec<String>,
    options: &LaunchArgs,
) -> Result<(), EarlyExit> {
    if options.pm2.no_daemon {
        return runtime::run(home, output, words, options, &RuntimeArgs::default());
    }

    let mut settings = settings_from_args(options)?;
    if words.is_empty() {
        words.push(match kind {
            LaunchKind::Start => swallowed_script(&mut settings)
                .map_or_else(|| find_default_file().map(str::to_owned), Ok)?,
            LaunchKind::Restart | LaunchKind::Reload => "all".to_owned(),
        });
    }

    client::start_daemon_if_crashed(home, output)?;
    let began = jiff::Timestamp::now().as_microsecond() as u64;
    let launcher = AppLauncher { home, output, kind, options, settings };
    let (mut outcomes, mut listed) = (Vec::new(), Vec::new());
    for word in &words {
        let catalog = AppList::fetch(home)?;
        if !catalog.has_target(word)
            && is_process_file(word)
            && (kind != LaunchKind::Start || launcher.settings.interpreter.is_none())
        {
            let overlap = kind == LaunchKind::Reload;
            outcomes.extend(apply_process_file(
                home,
                output,
                word,
                launcher.settings.clone(),
                options,
                overlap,
            )?);
        } else if kind == LaunchKind::Start && !launcher.means_an_app(word, &catalog) {
            outcomes.extend(launcher.start(word)?);
        } else if word == "all" && catalog.0.is_empty() {
            // For `pmr restart all || pmr start ...`.
            return Err(Error::new("there are no apps").next("Start one with `pmr start`").into());
        } else {
            match catalog.expand_target(word, &options.process_file)? {
                Some(targets) => listed.extend(targets),
                None => outcomes.push(unknown_target_outcome(word)),
            }
        }
    }
    if !listed.is_empty() {
        outcomes.extend(launcher.replace(listed)?);
    }

    let targets = outcomes.iter().map(|outcome| outcome.app.clone()).collect();
    report_outcomes(home, output, outcomes)?;
    if options.attach {
        logs::run(home, output, &LogsArgs { targets, since: Some(began), ..LogsArgs::default() })
    } else {
        Ok(())
    }
}

/// In `start --watch app.js`, the script has passed for the path to watch.
fn swallowed_script(settings: &mut Settings) -> Option<String> {
    let WatchPaths(paths) = settings.watch.as_mut()?;
    let last = paths.last_mut().filter(|last| Path::new(last).is_file())?;
    Some(std::mem::replace(last, ".".to_owned()))
}

struct AppLauncher<'a> {
    home: &'a Home,
    output: &'a Output,
    kind: LaunchKind,
    options: &'a LaunchArgs,
    settings: Settings,
}

impl AppLauncher<'_> {
    fn means_an_app(&self, word: &str, catalog: &AppList) -> bool {
        // `pmr start npm -- run b` must not take over the app that `pmr start npm -- run a` made.
        let is_command = || {
            self.settings.args.is_some()
                && find_on_path(word, ".".as_ref(), &CallerContext::capture().env).is_some()
        };
        catalog.has_target(word)
            && !self.options.force
            && self.settings.name.as_ref().is_none_or(|name| name == word)
            && !is_command()
    }

    /// Refuses a `--depends-on` that these apps could never get past.
    fn check_dependencies(&self, names: &[&str]) -> Result<()> {
        if self.settings.dependencies().is_empty() {
            return Ok(());
        }
        let AppList(listed) = AppList::fetch(self.home)?;
        let mut graph = DependencyGraph(
            listed.iter().map(|app| (&*app.name, app.settings.dependencies())).collect(),
        );
        graph.0.extend(names.iter().map(|&name| (name, self.settings.dependencies())));
        Error::all(names.iter().flat_map(|name| graph.errors_for(name)).collect())
    }

    fn replace(&self, targets: Vec<String>) -> Result<Vec<AppOutcome>> {
        if self.options.process_file.env.is_some() {
            return Err(Error::new("--env chooses among the variables of a process file")
                .next("Name the file, and the app with --only"));
        }
        self.check_dependencies(&Vec::from_iter(targets.iter().map(String::as_str)))?;
        let amendment = SpecPatch {
            settings: self.settings.clone(),
            caller: self.options.update_env.then(CallerContext::capture),
        };
        let command = ControlCommand::Replace {
            targets,
            overlap: self.kind == LaunchKind::Reload,
            amendment: Box::new(amendment),
        };
        client::send_control(self.home, self.output, command, !self.options.no_wait)
    }

    fn start(&self, script: &str) -> Result<Vec<AppOutcome>> {
        let settings = Settings { script: Some(script.to_owned()), ..self.settings.clone() };
        let mut spec = Spec::new(settings, &client::working_dir()?, CallerContext::capture())?;
        // A typing mistake should not leave a daemon behind.
        let plan = pmr_daemon::check(&spec, self.home)?;
        note_if_env_is_ignored(self.options, self.output);

        self.check_dependencies(&[&spec.name])?;
        client::ensure_daemon(self.home, self.output)?;
        if self.options.force || self.settings.name.is_none() {
            // A daemon that has just started may have restored apps.
            let catalog = AppList::fetch(self.home)?;
            let is_free = |name: &str| {
                catalog
                    .find_by_name(name)
                    .is_none_or(|app| !self.options.force && runs_the_same(app, &spec, &plan))
            };
            let name = unique_name(&spec.name, is_free);
            if name != spec.name {
                self.output
                    .note(&format!("another app is called {}, so this one is {name}.", spec.name));
            }
            spec.name = name;
        }
        client::send_control(
            self.home,
            self.output,
            ControlCommand::Start(Box::new(spec)),
            !self.options.no_wait,
        )
    }
}

fn runs_the_same(app: &AppReport, spec: &Spec, plan: &Plan) -> bool {
    let (old, new) = (&app.settings, &spec.settings);
    let is_same_file =
        app.command.as_ref().is_some_and(|command| command.script == plan.command.script);
    if plan.command.script.starts_with(&plan.command.cwd) {
        is_same_file || (&old.cwd, &old.script) == (&new.cwd, &new.script)
    } else {
        // A program from elsewhere, such as npm, is what its folder and its arguments make it.
        (&old.cwd, &old.script, &old.args) == (&new.cwd, &new.script, &new.args)
    }
}
