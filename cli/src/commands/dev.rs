//! `pmr dev`: runs apps in the foreground under a private daemon, and restarts them when files
//! change.

use std::path::Path;
use std::time::{Duration, Instant};

use clap::Parser;
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::Pid;
use pmr_core::process_file::{
    AppEntry, AppReader, ProcessFile, find_default_file, is_process_file, nodemon,
};
use pmr_core::protocol::{ControlCommand, Request, WorkerMessage};
use pmr_core::spec::{
    Extensions, IgnorePatterns, RejectionPolicy, Settings, Spec, Toggle, WatchPaths,
};
use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};
use serde_json::{Value, json};

use crate::args::{DevArgs, DevCommandLine, LogsArgs};
use crate::client::{
    DEV_HOME_PREFIX, StagedSpecs, {self},
};
use crate::view::{EarlyExit, Output, TimelinePrinter};

/// npm passes on a Ctrl-C that we have had from the terminal already, so two this close are one.
const SAME_INTERRUPTION: Duration = Duration::from_millis(500);

pub(crate) fn run(output: &Output, mut words: Vec<String>) -> Result<(), EarlyExit> {
    // As in `pm2-dev start app.js`.
    if words.len() > 1 && words[0] == "start" {
        words.remove(0);
    }
    let words = DevCommandLine::split(words);
    let flags = DevArgs::try_parse_from(&words.pmr_args).map_err(|error| {
        let _ = error.print();
        if error.use_stderr() { EarlyExit::Reported } else { EarlyExit::Code(0) }
    })?;
    if flags.exitcrash {
        return Err(Error::new("pmr dev has no --exitcrash")
            .next("Leave it out: an app that exits waits for a change")
            .into());
    }
    flags
        .cwd
        .iter()
        .try_for_each(|cwd| std::env::set_current_dir(cwd).cannot(format_args!("enter {cwd}")))?;
    let folder = tempfile::Builder::new()
        .prefix(DEV_HOME_PREFIX)
        .tempdir()
        .cannot("make a scratch folder")?;
    let home = Home::at(folder.path())?;
    let mut apps = load(&flags, words)?;
    // Nothing is restarted here, so an app that does not say when it is ready would pass for a job.
    let is_silent = |spec: &&Spec| {
        spec.settings.autorestart()
            && !spec.settings.wait_ready()
            && spec.settings.health_check().is_none()
    };
    let silent: Vec<String> = apps
        .apps
        .iter()
        .map(|entry| &entry.spec)
        .filter(is_silent)
        .map(|spec| spec.name.clone())
        .collect();
    for entry in &mut apps.apps {
        entry
            .spec
            .settings
            .depends_on
            .iter_mut()
            .for_each(|names| names.0.retain(|name| !silent.contains(name)));
        adapt(entry, &flags, output);
    }
    let entries: Vec<AppEntry> = client::validate_process_file(&home, output, apps, true)?
        .apps
        .into_iter()
        .map(|(entry, _)| entry)
        .collect();

    let interruptions = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    interruptions.thread_block().cannot("catch signals")?;
    let mut child = client::spawn_daemon(&home, true)?;
    let (pid, stream) = (Pid::from_raw(child.id() as i32), client::subscribe_to_logs(&home, &[])?);
    let own_home = home.clone();
    std::thread::spawn(move || {
        let _ = interruptions.wait().and_then(|_| kill(pid, Signal::SIGTERM));
        let began = Instant::now();
        while interruptions.wait().is_ok() && began.elapsed() < SAME_INTERRUPTION {}
        // Whoever asks twice does not want to wait for `kill_timeout`.
        let _ = client::send_to_workers(
            &own_home,
            Vec::new(),
            WorkerMessage::Signal(Signal::SIGKILL as i32),
        );
    });
    let reads_input = !flags.no_stdin;
    let (own_home, own_output) = (home.clone(), output.clone());
    std::thread::spawn(move || converse(&own_home, &own_output, entries, reads_input));

    if !flags.quiet {
        output.print_stderr("Watching for changes. Type rs to restart, or press Ctrl-C to stop.\n");
    }
    let options = LogsArgs { out: flags.quiet, err: flags.quiet, ..LogsArgs::default() };
    let followed =
        client::follow_logs(stream, &mut TimelinePrinter::for_dev(output, &options), output);
    let _ = (kill(pid, Signal::SIGTERM), child.wait());
    followed
}

/// Starts the apps, and then obeys standard input. What goes wrong shows in the timeline.
fn converse(home: &Home, output: &Output, entries: Vec<AppEntry>, reads_input: bool) -> Result<()> {
    let hushed = Output { silent: true, ..output.clone() };
    let StagedSpecs { prerequisites, others } = client::split_prerequisites(entries);
    for (specs, wait) in [(prerequisites, true), (others, false)] {
        for outcome in client::send_control(
            home,
            &hushed,
            ControlCommand::Apply { specs, overlap: false },
            wait,
        )? {
            let Some(error) = outcome.error else { continue };
            // The next step would name commands that reach the other daemon.
            output.print_error(Some(&outcome.app), &Error::new(error.cause), &[]);
            if wait {
                return client::send_request_if_running(home, &Request::Kill).map(drop);
            }
        }
    }
    for line in
        reads_input.then(|| std::io::stdin().lines().map_while(Result::ok)).into_iter().flatten()
    {
        if line.trim() == "rs" {
            let restart = ControlCommand::Replace {
                targets: Vec::new(),
                overlap: false,
                amendment: Box::default(),
            };
            client::send_control(home, &hushed, restart, false)?;
        } else {
            client::forward_input(home, output, Vec::new(), line);
        }
    }
    Ok(())
}

fn load(flags: &DevArgs, words: DevCommandLine) -> Result<ProcessFile> {
    let process_file =
        words.script.as_deref().filter(|word| is_process_file(word) && flags.exec.is_none());
    if process_file.is_some() && flags.config.is_some() {
        return Err(Error::new(
            "--config is for nodemon's settings, which a process file does not use",
        ));
    }
    let (mut config, mut warnings) = (
        if process_file.is_some() { json!({}) } else { nodemon::find(flags.config.as_deref())? },
        Vec::new(),
    );
    let delay = flags.delay.as_ref().map(|delay| {
        if delay.parse::<f64>().is_ok() { format!("{delay}s") } else { delay.clone() }
    });
    let given = json!({
        "script": words.script.as_ref().filter(|_| process_file.is_none()), "exec": flags.exec, "args": words.app_args,
        "nodeArgs": words.interpreter_args, "watch": flags.watch,  "ext": flags.ext, "delay": delay,
        "signal": flags.signal, "legacyWatch": flags.legacy_watch.then_some(true),
    });
    let is_given = |(_, value): &(&String, &Value)| {
        !value.is_null() && value.as_array().is_none_or(|items| !items.is_empty())
    };
    given
        .as_object()
        .into_iter()
        .flatten()
        .filter(is_given)
        .for_each(|(key, value)| config[key] = value.clone());
    if process_file.is_none() && words.script.is_some() && flags.process_file.env.is_some() {
        warnings
            .push("--env is for a process file; to pass it to the app, put it after --".to_owned());
    }
    let mut app = nodemon::to_app(&config, &mut warnings);
    if config["watch"].is_null() {
        app["watch"] = Value::Null;
    }

    let options = client::load_options(&flags.process_file, Settings::default())?;
    let place = |_: &str| "nodemon's settings".to_owned();
    let mut reader = AppReader::new(&options, &place);
    let settings = reader.settings(&app);
    Error::all(reader.faults.iter().map(|fault| fault.format_for_app("pmr dev")).collect())?;
    match process_file {
        None if settings.script.is_some() => {
            let spec = Spec::new(settings, &options.folder, options.caller)?;
            let (names, entry) = (
                vec![spec.name.clone()],
                AppEntry { spec, place: "pmr dev".to_owned(), is_prerequisite: false },
            );
            Ok(ProcessFile { apps: vec![entry], names, warnings, ..ProcessFile::default() })
        }
        named => client::load_process_file(
            if let Some(word) = named { word } else { find_default_file()? },
            &flags.process_file,
            Settings { script: None, name: None, ..settings },
        ),
    }
}

/// Makes an app that is set up for production fit for a terminal.
fn adapt(AppEntry { spec, is_prerequisite, .. }: &mut AppEntry, flags: &DevArgs, output: &Output) {
    let settings = &mut spec.settings;
    // A process file that names paths means all that is in them, and so does a pattern.
    let is_precise =
        |path: &String| (spec.file.is_some() && path != ".") || path.contains(['*', '?']);
    if settings.watched_paths().is_empty() && !*is_prerequisite {
        settings.watch = Some(WatchPaths(vec![".".to_owned()]));
    }
    if settings.ext.is_none() && !settings.watched_paths().iter().any(is_precise) {
        let words = settings
            .script
            .iter()
            .flat_map(|script| script.split_whitespace())
            .chain(settings.args.iter().flatten().map(String::as_str));
        let own = words.filter_map(|word| Path::new(word).extension()?.to_str());
        settings.ext = Some(Extensions(
            ["js", "mjs", "cjs", "json"].into_iter().chain(own).map(str::to_owned).collect(),
        ));
    }
    let nowhere = || Some("/dev/null".to_owned());
    (settings.out_file, settings.error_file, settings.pid_file) = (nowhere(), nowhere(), nowhere());
    (settings.log_file, settings.log_type, settings.disable_logs, settings.transports) =
        (None, None, None, None);
    // The process file is read once, so a restart for it would only seem to apply it.
    let IgnorePatterns(ignored) = settings.ignore_watch.get_or_insert(IgnorePatterns(Vec::new()));
    ignored.extend(flags.ignore.iter().chain(&spec.file).cloned());
    // A breakpoint is no illness.
    settings
        .health_check
        .iter_mut()
        .filter_map(Toggle::on_mut)
        .for_each(|check| check.unhealthy_threshold = u32::MAX);
    (settings.autorestart, settings.autostart, settings.treekill) = (Some(false), None, None);
    // As under nodemon, `--exec ts-node` finds the project's own.
    let tools = Path::new(settings.cwd.as_deref().unwrap_or(".")).join("node_modules/.bin");
    let rest =
        std::env::split_paths(spec.caller.env.get("PATH").unwrap_or_default()).collect::<Vec<_>>();
    if let (true, Ok(path)) =
        (tools.is_dir(), std::env::join_paths([tools].into_iter().chain(rest)))
    {
        spec.caller.env.set("PATH", path);
    }
    settings.unhandled_rejections.get_or_insert(RejectionPolicy::Exit);
    // The app writes to a pipe, and cannot see that it ends at a terminal.
    if output.stdout.colour && spec.caller.env.get("FORCE_COLOR").is_none() {
        spec.caller.env.set("FORCE_COLOR", "1");
    }
}
