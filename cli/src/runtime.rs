//! `pmr runtime`: apps in the foreground, with this process as their keeper. It is fit to be PID 1.

use pmr_core::file::{is_process_file, usual_file};
use pmr_core::home::Home;
use pmr_core::saved::SavedApp;
use pmr_core::spec::{Caller, Settings, Spec};
use pmr_core::{Error, Result};
use pmr_daemon::Role;

use crate::args::{LaunchOptions, RuntimeFlags};
use crate::output::{Halt, Output};
use crate::{daemon, file, snapshot};

pub(crate) fn run(
    home: &Home,
    output: &Output,
    mut words: Vec<String>,
    options: &LaunchOptions,
    flags: &RuntimeFlags,
) -> Result<(), Halt> {
    // As in `pm2-runtime start app.js`.
    if words.first().is_some_and(|word| word == "start") {
        words.remove(0);
    }
    let settings = options.given_settings()?;
    if words.is_empty() {
        words.push(usual_file()?.to_owned());
    }
    let (mut prerequisites, mut rest) = (Vec::new(), Vec::new());
    for word in words {
        if is_process_file(&word) && settings.interpreter.is_none() {
            let loaded = file::load(&word, &options.file, settings.clone())?;
            for (entry, _) in file::vet(home, output, loaded, true)?.apps {
                if entry.is_prerequisite { &mut prerequisites } else { &mut rest }.push(entry.spec);
            }
        } else {
            let settings = Settings { script: Some(word), ..settings.clone() };
            let spec = Spec::new(settings, &file::working_folder()?, Caller::capture())?;
            pmr_daemon::check(&spec, home)?;
            rest.push(spec);
        }
    }
    std::thread::sleep(std::time::Duration::from_secs(flags.delay));
    serve(home, output, &[prerequisites, rest], flags)
}

/// For `resurrect --no-daemon`.
pub(crate) fn resurrect(home: &Home, output: &Output) -> Result<(), Halt> {
    let apps = snapshot::load(home, output)?.into_iter();
    let running = apps.filter(SavedApp::runs);
    serve(home, output, &[running.map(|app| app.spec).collect()], &RuntimeFlags::default())
}

fn serve(
    home: &Home,
    output: &Output,
    stages: &[Vec<Spec>],
    flags: &RuntimeFlags,
) -> Result<(), Halt> {
    if stages.iter().all(Vec::is_empty) && !flags.no_auto_exit {
        return Err(Error::new("there are no apps to run")
            .next("Check the file, and --only")
            .into());
    }
    let role = Role::Runtime { json: output.json, auto_exit: !flags.no_auto_exit };
    daemon::depart(output, pmr_daemon::run(home, role, stages, || {}))
}
