//! `pmr dev`: apps in the foreground, restarted on each change, under a daemon of their own.

use std::path::Path;
use std::time::{Duration, Instant};

use clap::{CommandFactory, Parser};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::Pid;
use pmr_core::file::{Entry, ProcessFile, Reader, is_process_file, nodemon, usual_file};
use pmr_core::home::Home;
use pmr_core::protocol::{Control, Message, Request};
use pmr_core::spec::{Extensions, Patterns, Rejections, Settings, Spec, Switched, Watch};
use pmr_core::{Context, Error, Result};
use serde_json::{Value, json};

use crate::args::{FileChoice, LogOptions};
use crate::output::{Halt, Output};
use crate::{control, daemon, file, logs, tell};

/// npm passes on a Ctrl-C that we have had from the terminal already, so two this close are one.
const SAME_INTERRUPTION: Duration = Duration::from_millis(500);

/// Runs apps in the foreground, and restarts them when their files change. Type rs to restart them
#[derive(Parser)]
#[command(
    name = "pmr dev",
    no_binary_name = true,
    override_usage = "pmr dev [OPTIONS] [SCRIPT | FILE] [ARGS]..."
)]
struct Flags {
    /// Run the script with this, or run this alone
    #[arg(short = 'x', long, value_name = "COMMAND", allow_hyphen_values = true)]
    exec: Option<String>,
    /// What to watch; by default the app's folder
    #[arg(short, long, value_name = "PATH")]
    watch: Vec<String>,
    /// What not to watch
    #[arg(short, long, value_name = "PATTERN")]
    ignore: Vec<String>,
    /// The extensions to watch; by default js,mjs,cjs,json and those of the script
    #[arg(short, long, value_name = "LIST")]
    ext: Option<String>,
    /// How long files must be quiet before a restart; a bare number is seconds
    #[arg(short, long, value_name = "TIME")]
    delay: Option<String>,
    /// The signal that stops the app
    #[arg(short, long)]
    signal: Option<String>,
    /// Look for changes at intervals
    #[arg(short = 'L', long, visible_alias = "poll")]
    legacy_watch: bool,
    /// Show only the apps' output
    #[arg(short, long)]
    quiet: bool,
    /// The file with nodemon's settings; by default nodemon.json
    #[arg(long, value_name = "FILE")]
    config: Option<String>,
    /// The folder to run in
    #[arg(long, value_name = "DIR")]
    cwd: Option<String>,
    /// Do not read standard input
    #[arg(short = 'I', long)]
    no_stdin: bool,
    #[arg(long, hide = true)]
    exitcrash: bool,
    #[arg(short = 'V', long, hide = true)]
    verbose: bool,
    #[command(flatten)]
    file: FileChoice,
}

/// The words after `dev`, sorted by whom they are for.
#[derive(Default)]
struct Words {
    ours: Vec<String>,
    interpreter: Vec<String>,
    script: Option<String>,
    app: Vec<String>,
}

impl Words {
    /// Like nodemon, we take our flags from anywhere, and pass on those that we do not know.
    fn sort(words: Vec<String>) -> Self {
        const NODE_FLAGS_WITH_A_VALUE: [&str; 6] =
            ["-r", "--require", "--import", "--loader", "--env-file", "--inspect-port"];
        let mut flags = Flags::command();
        flags.build();
        let (mut sorted, mut words) = (Self::default(), words.into_iter());
        while let Some(word) = words.next() {
            let name = word.split('=').next().unwrap_or_default();
            let is_it = |flag: &&clap::Arg| {
                let mut longs = flag.get_long_and_visible_aliases().into_iter().flatten();
                longs.any(|long| name.strip_prefix("--") == Some(long))
                    || flag.get_short().is_some_and(|c| name == format!("-{c}"))
            };
            let (share, has_value) = match flags.get_arguments().find(is_it) {
                _ if word == "--" => break,
                Some(flag) => (&mut sorted.ours, flag.get_action().takes_values() && name == word),
                None if sorted.script.is_some() => (&mut sorted.app, false),
                None if word.starts_with('-') => {
                    (&mut sorted.interpreter, NODE_FLAGS_WITH_A_VALUE.contains(&word.as_str()))
                }
                None => {
                    sorted.script = Some(word);
                    continue;
                }
            };
            share.push(word);
            share.extend(has_value.then(|| words.next()).flatten());
        }
        sorted.app.extend(words);
        sorted
    }
}

pub(crate) fn run(output: &Output, mut words: Vec<String>) -> Result<(), Halt> {
    // As in `pm2-dev start app.js`.
    if words.len() > 1 && words[0] == "start" {
        words.remove(0);
    }
    let words = Words::sort(words);
    let flags = Flags::try_parse_from(&words.ours).map_err(|error| {
        let _ = error.print();
        if error.use_stderr() { Halt::Reported } else { Halt::PipeClosed }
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
        .prefix(daemon::TIED_HOME)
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
    let entries: Vec<Entry> =
        file::vet(&home, output, apps, true)?.apps.into_iter().map(|(entry, _)| entry).collect();

    let interruptions = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    interruptions.thread_block().cannot("catch signals")?;
    let mut child = daemon::spawn(&home, true)?;
    let (pid, feed) = (Pid::from_raw(child.id() as i32), logs::subscribe(&home, &[])?);
    let own_home = home.clone();
    std::thread::spawn(move || {
        let _ = interruptions.wait().and_then(|_| kill(pid, Signal::SIGTERM));
        let began = Instant::now();
        while interruptions.wait().is_ok() && began.elapsed() < SAME_INTERRUPTION {}
        // Whoever asks twice does not want to wait for `kill_timeout`.
        let _ = tell::send(&own_home, Vec::new(), Message::Signal(Signal::SIGKILL as i32));
    });
    let reads_input = !flags.no_stdin;
    let (own_home, own_output) = (home.clone(), output.clone());
    std::thread::spawn(move || converse(&own_home, &own_output, entries, reads_input));

    if !flags.quiet {
        output.aside("Watching for changes. Type rs to restart, or press Ctrl-C to stop.\n");
    }
    let options = LogOptions {
        out: flags.quiet,
        err: flags.quiet,
        is_for_dev: true,
        ..LogOptions::default()
    };
    let followed = logs::follow(feed, output, &options);
    let _ = (kill(pid, Signal::SIGTERM), child.wait());
    followed
}

/// Starts the apps, and then obeys standard input. What goes wrong shows in the timeline.
fn converse(home: &Home, output: &Output, entries: Vec<Entry>, reads_input: bool) -> Result<()> {
    let hushed = Output { silent: true, ..output.clone() };
    let (first, rest): (Vec<_>, Vec<_>) =
        entries.into_iter().partition(|entry| entry.is_prerequisite);
    for (entries, wait) in [(first, true), (rest, false)] {
        let specs: Vec<Spec> = entries.into_iter().map(|entry| entry.spec).collect();
        for outcome in control::send(home, &hushed, Control::Apply { specs, overlap: false }, wait)?
        {
            let Some(error) = outcome.error else { continue };
            // The next step would name commands that reach the other daemon.
            output.error(Some(&outcome.app), &Error::new(error.cause), &[]);
            if wait {
                return daemon::ask(home, &Request::Kill).map(drop);
            }
        }
    }
    for line in
        reads_input.then(|| std::io::stdin().lines().map_while(Result::ok)).into_iter().flatten()
    {
        if line.trim() == "rs" {
            let restart =
                Control::Replace { targets: Vec::new(), overlap: false, amendment: Box::default() };
            control::send(home, &hushed, restart, false)?;
        } else {
            tell::forward(home, output, Vec::new(), line);
        }
    }
    Ok(())
}

fn load(flags: &Flags, words: Words) -> Result<ProcessFile> {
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
        "script": words.script.as_ref().filter(|_| process_file.is_none()), "exec": flags.exec, "args": words.app,
        "nodeArgs": words.interpreter, "watch": flags.watch,  "ext": flags.ext, "delay": delay,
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
    if process_file.is_none() && words.script.is_some() && flags.file.env.is_some() {
        warnings
            .push("--env is for a process file; to pass it to the app, put it after --".to_owned());
    }
    let mut app = nodemon::to_app(&config, &mut warnings);
    if config["watch"].is_null() {
        app["watch"] = Value::Null;
    }

    let options = file::options(&flags.file, Settings::default())?;
    let place = |_: &str| "nodemon's settings".to_owned();
    let mut reader = Reader::new(&options, &place);
    let settings = reader.settings(&app);
    Error::all(reader.faults.iter().map(|fault| fault.about("pmr dev")).collect())?;
    match process_file {
        None if settings.script.is_some() => {
            let spec = Spec::new(settings, &options.folder, options.caller)?;
            let (names, entry) = (
                vec![spec.name.clone()],
                Entry { spec, place: "pmr dev".to_owned(), is_prerequisite: false },
            );
            Ok(ProcessFile { apps: vec![entry], names, warnings, ..ProcessFile::default() })
        }
        named => file::load(
            if let Some(word) = named { word } else { usual_file()? },
            &flags.file,
            Settings { script: None, name: None, ..settings },
        ),
    }
}

/// Makes an app that is set up for production fit for a terminal.
fn adapt(Entry { spec, is_prerequisite, .. }: &mut Entry, flags: &Flags, output: &Output) {
    let settings = &mut spec.settings;
    // A process file that names paths means all that is in them, and so does a pattern.
    let is_precise =
        |path: &String| (spec.file.is_some() && path != ".") || path.contains(['*', '?']);
    if settings.watched_paths().is_empty() && !*is_prerequisite {
        settings.watch = Some(Watch(vec![".".to_owned()]));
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
    let Patterns(ignored) = settings.ignore_watch.get_or_insert(Patterns(Vec::new()));
    ignored.extend(flags.ignore.iter().chain(&spec.file).cloned());
    // A breakpoint is no illness.
    settings
        .health_check
        .iter_mut()
        .filter_map(Switched::on_mut)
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
    settings.unhandled_rejections.get_or_insert(Rejections::Exit);
    // The app writes to a pipe, and cannot see that it ends at a terminal.
    if output.stdout.colour && spec.caller.env.get("FORCE_COLOR").is_none() {
        spec.caller.env.set("FORCE_COLOR", "1");
    }
}
