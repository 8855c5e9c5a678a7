//! Loads a process file as the command line means it, and applies it.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pmr_core::file::{Entry, Options, ProcessFile};
use pmr_core::home::Home;
use pmr_core::plan::Plan;
use pmr_core::protocol::{Control, Outcome};
use pmr_core::report::AppReport;
use pmr_core::spec::{Caller, Dependencies, Settings, Spec};
use pmr_core::{Context, Error, Result};

use crate::args::{FileChoice, LaunchOptions};
use crate::inspect::{self, Detail};
use crate::output::{Halt, Output};
use crate::{check, control};

/// The folder as the shell names it, so that a `current` symlink in it is followed on each reload.
pub(crate) fn working_folder() -> Result<PathBuf> {
    let identity = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
    let real = std::env::current_dir().cannot("find the current folder")?;
    let logical = std::env::var_os("PWD").map(PathBuf::from);
    Ok(logical
        .filter(|path| path.is_absolute() && identity(path) == identity(&real))
        .unwrap_or(real))
}

pub(crate) fn options(choice: &FileChoice, overrides: Settings) -> Result<Options> {
    let (env, only) = (choice.env.clone(), choice.only.clone());
    Ok(Options { caller: Caller::capture(), folder: working_folder()?, env, only, overrides })
}

pub(crate) fn load(word: &str, choice: &FileChoice, overrides: Settings) -> Result<ProcessFile> {
    ProcessFile::load(word, &options(choice, overrides)?)
}

/// A file with no fault in it, and how it compares with the list.
pub(crate) struct Vetted {
    pub(crate) apps: Vec<(Entry, Plan)>,
    pub(crate) listed: Vec<AppReport>,
    /// The apps that came from this file and have left it.
    pub(crate) removed: Vec<String>,
}

/// Shows the file's warnings, and fails with all of its faults.
pub(crate) fn vet(
    home: &Home,
    output: &Output,
    mut file: ProcessFile,
    update_env: bool,
) -> Result<Vetted> {
    let listed = inspect::apps(home, Vec::new(), Detail::Environment)?;
    let mut graph =
        Dependencies(listed.iter().map(|app| (&*app.name, app.settings.dependencies())).collect());
    // `--only` may leave out some that the file has.
    file.names.iter().for_each(|name| _ = graph.0.entry(name).or_default());
    graph.0.extend(
        file.apps.iter().map(|entry| (&*entry.spec.name, entry.spec.settings.dependencies())),
    );
    for Entry { spec, place, .. } in &file.apps {
        file.faults.extend(
            graph
                .faults_of(&spec.name)
                .iter()
                .map(|fault| format!("{place}: {}: {fault}", spec.name)),
        );
    }
    let mut apps = Vec::new();
    for mut entry in file.apps {
        let running = listed.iter().find(|app| app.name == entry.spec.name);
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
    let removed = listed.iter().filter(is_from_here).map(|app| app.name.clone()).filter(|name| {
        !file.only_deploys && !file.names.contains(name) && !file.other_names.contains(name)
    });
    Ok(Vetted { apps, removed: removed.collect(), listed })
}

pub(crate) fn apply(
    home: &Home,
    output: &Output,
    word: &str,
    overrides: Settings,
    options: &LaunchOptions,
    overlap: bool,
) -> Result<Vec<Outcome>> {
    let file = load(word, &options.file, overrides)?;
    if file.only_deploys {
        return Err(Error::new(format!("{word} has a deploy section, and no apps"))
            .next("Add `apps` to it"));
    }
    let Vetted { apps, removed, listed } = vet(home, output, file, options.update_env)?;
    for (Entry { spec, .. }, plan) in apps.iter().filter(|_| !output.silent) {
        let changes = listed
            .iter()
            .filter(|app| app.name == spec.name)
            .flat_map(|app| check::changes(spec, plan, app));
        changes.for_each(|change| output.aside(&format!("{}: {change}\n", spec.name)));
    }
    if apps.is_empty() {
        output.note(&format!("{word} has no apps to start."));
    }
    let (first, rest): (Vec<_>, Vec<_>) =
        apps.into_iter().map(|(entry, _)| entry).partition(|entry| entry.is_prerequisite);
    let mut outcomes = Vec::new();
    let has_failed = |outcomes: &[Outcome]| outcomes.iter().any(|outcome| outcome.error.is_some());
    for (entries, overlap, wait) in [(first, false, true), (rest, overlap, !options.no_wait)] {
        if !has_failed(&outcomes) {
            let specs: Vec<Spec> = entries.into_iter().map(|entry| entry.spec).collect();
            let apply = |specs| Control::Apply { specs, overlap };
            outcomes.extend(control::send_in_parts(home, output, &specs, apply, wait)?);
        }
    }

    if options.prune && !removed.is_empty() && !has_failed(&outcomes) {
        let deleted = control::send(home, output, Control::Delete { targets: removed }, true)?;
        outcomes.extend(deleted.into_iter().filter(|outcome| outcome.error.is_some()));
    } else if !removed.is_empty() {
        output.note(&format!(
            "no longer in {word}, and left in the list: {}. --prune deletes them.",
            removed.join(", ")
        ));
    }
    Ok(outcomes)
}

pub(crate) fn init(output: &Output) -> Result<(), Halt> {
    const NAME: &str = "pmr.toml";
    let script = ["server.js", "app.js", "index.js", "main.py", "app.py"]
        .into_iter()
        .find(|name| Path::new(name).is_file());
    let text = include_str!("sample.toml").replace("app.js", script.unwrap_or("app.js"));
    let written =
        std::fs::File::create_new(NAME).and_then(|mut file| file.write_all(text.as_bytes()));
    written
        .cannot(format_args!("create {NAME}"))
        .map_err(|error| error.next("Edit that file, or move it away first"))?;
    output.confirm(&format!(
        "Wrote {NAME}. Edit it, see what it does with `pmr check`, and run it with `pmr start`."
    ))
}
