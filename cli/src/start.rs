//! `start`, `restart` and `reload`: each word is a process file, an app in the list, or a script.

use std::path::Path;

use pmr_core::file::{is_process_file, usual_file};
use pmr_core::home::Home;
use pmr_core::plan::{Plan, find_on_path};
use pmr_core::protocol::{Amendment, Control, Outcome};
use pmr_core::report::AppReport;
use pmr_core::spec::{Caller, Dependencies, Settings, Spec, Watch, unique_name};
use pmr_core::{Error, Result};

use crate::args::{LaunchOptions, LogOptions};
use crate::output::{Halt, Output};
use crate::targets::Catalog;
use crate::{control, daemon, file, logs};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Verb {
    Start,
    Restart,
    Reload,
}

impl LaunchOptions {
    /// What the flags say of an app.
    pub(crate) fn given_settings(&self) -> Result<Settings> {
        let mut settings = self.settings.check()?;
        settings.args = Some(self.args.clone()).filter(|args| !args.is_empty());
        if self.inspect {
            settings.node_args.get_or_insert_default().push("--inspect".to_owned());
        }
        if let Some(cwd) = settings.cwd.as_mut().filter(|cwd| !cwd.starts_with('~')) {
            *cwd = file::working_folder()?.join(&cwd).display().to_string();
        }
        Ok(settings)
    }

    /// For when a script is started.
    pub(crate) fn note_if_env_is_idle(&self, output: &Output) {
        if self.file.env.is_some() {
            output.note("--env chooses among the variables of a process file, and does nothing for a script.");
        }
    }
}

pub(crate) fn run(
    home: &Home,
    output: &Output,
    verb: Verb,
    mut words: Vec<String>,
    options: &LaunchOptions,
) -> Result<(), Halt> {
    let mut settings = options.given_settings()?;
    if words.is_empty() {
        words.push(match verb {
            Verb::Start => swallowed_script(&mut settings)
                .map_or_else(|| usual_file().map(str::to_owned), Ok)?,
            Verb::Restart | Verb::Reload => "all".to_owned(),
        });
    }

    daemon::revive(home, output)?;
    let began = jiff::Timestamp::now().as_microsecond() as u64;
    let launcher = Launcher { home, output, verb, options, settings };
    let (mut outcomes, mut listed) = (Vec::new(), Vec::new());
    for word in &words {
        let catalog = Catalog::fetch(home)?;
        if !catalog.knows(word)
            && is_process_file(word)
            && (verb != Verb::Start || launcher.settings.interpreter.is_none())
        {
            let overlap = verb == Verb::Reload;
            outcomes.extend(file::apply(
                home,
                output,
                word,
                launcher.settings.clone(),
                options,
                overlap,
            )?);
        } else if verb == Verb::Start && !launcher.means_an_app(word, &catalog) {
            outcomes.extend(launcher.start(word)?);
        } else if word == "all" && catalog.0.is_empty() {
            // For `pmr restart all || pmr start ...`.
            return Err(Error::new("there are no apps").next("Start one with `pmr start`").into());
        } else {
            match catalog.expand(word, &options.file)? {
                Some(targets) => listed.extend(targets),
                None => outcomes.push(control::unknown(word)),
            }
        }
    }
    if !listed.is_empty() {
        outcomes.extend(launcher.replace(listed)?);
    }

    let targets = outcomes.iter().map(|outcome| outcome.app.clone()).collect();
    control::conclude(home, output, outcomes)?;
    if options.attach {
        logs::run(
            home,
            output,
            &LogOptions { targets, since: Some(began), ..LogOptions::default() },
        )
    } else {
        Ok(())
    }
}

/// In `start --watch app.js`, the script has passed for the path to watch.
fn swallowed_script(settings: &mut Settings) -> Option<String> {
    let Watch(paths) = settings.watch.as_mut()?;
    let last = paths.last_mut().filter(|last| Path::new(last).is_file())?;
    Some(std::mem::replace(last, ".".to_owned()))
}

struct Launcher<'a> {
    home: &'a Home,
    output: &'a Output,
    verb: Verb,
    options: &'a LaunchOptions,
    settings: Settings,
}

impl Launcher<'_> {
    fn means_an_app(&self, word: &str, catalog: &Catalog) -> bool {
        // `pmr start npm -- run b` must not take over the app that `pmr start npm -- run a` made.
        let is_command = || {
            self.settings.args.is_some()
                && find_on_path(word, ".".as_ref(), &Caller::capture().env).is_some()
        };
        catalog.knows(word)
            && !self.options.force
            && self.settings.name.as_ref().is_none_or(|name| name == word)
            && !is_command()
    }

    /// Refuses a `--depends-on` that these apps could never get past.
    fn check_dependencies(&self, names: &[&str]) -> Result<()> {
        if self.settings.dependencies().is_empty() {
            return Ok(());
        }
        let Catalog(listed) = Catalog::fetch(self.home)?;
        let mut graph = Dependencies(
            listed.iter().map(|app| (&*app.name, app.settings.dependencies())).collect(),
        );
        graph.0.extend(names.iter().map(|&name| (name, self.settings.dependencies())));
        Error::all(names.iter().flat_map(|name| graph.faults_of(name)).collect())
    }

    fn replace(&self, targets: Vec<String>) -> Result<Vec<Outcome>> {
        if self.options.file.env.is_some() {
            return Err(Error::new("--env chooses among the variables of a process file")
                .next("Name the file, and the app with --only"));
        }
        self.check_dependencies(&Vec::from_iter(targets.iter().map(String::as_str)))?;
        let amendment = Amendment {
            settings: self.settings.clone(),
            caller: self.options.update_env.then(Caller::capture),
        };
        let command = Control::Replace {
            targets,
            overlap: self.verb == Verb::Reload,
            amendment: Box::new(amendment),
        };
        control::send(self.home, self.output, command, !self.options.no_wait)
    }

    fn start(&self, script: &str) -> Result<Vec<Outcome>> {
        let settings = Settings { script: Some(script.to_owned()), ..self.settings.clone() };
        let mut spec = Spec::new(settings, &file::working_folder()?, Caller::capture())?;
        // A typing mistake should not leave a daemon behind.
        let plan = pmr_daemon::check(&spec, self.home)?;
        self.options.note_if_env_is_idle(self.output);

        self.check_dependencies(&[&spec.name])?;
        daemon::ensure(self.home, self.output)?;
        if self.options.force || self.settings.name.is_none() {
            // A daemon that has just started may have restored apps.
            let catalog = Catalog::fetch(self.home)?;
            let is_free = |name: &str| {
                catalog
                    .named(name)
                    .is_none_or(|app| !self.options.force && runs_the_same(app, &spec, &plan))
            };
            let name = unique_name(&spec.name, is_free);
            if name != spec.name {
                self.output
                    .note(&format!("another app is called {}, so this one is {name}.", spec.name));
            }
            spec.name = name;
        }
        control::send(self.home, self.output, Control::Start(Box::new(spec)), !self.options.no_wait)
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
