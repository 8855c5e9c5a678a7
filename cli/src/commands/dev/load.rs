//! Loads the apps for `pmr dev`, from a process file or from a script and nodemon's settings.

use pmr_core::process_file::{
    AppEntry, AppReader, LoadOptions, ProcessFile, find_default_file, is_process_file, nodemon,
};
use pmr_core::spec::{Settings, Spec};
use pmr_core::{Error, Result};
use serde_json::{Value, json};

use crate::args::{DevArgs, DevCommandLine};
use crate::client;

/// Returns the apps to run. A single script is returned as a process file with one app.
pub(super) fn load_apps(args: &DevArgs, command_line: &DevCommandLine) -> Result<ProcessFile> {
    match command_line.script.as_deref() {
        Some(path) if is_process_file(path) && args.exec.is_none() => {
            load_named_file(path, args, command_line)
        }
        script => load_script(script, args, command_line),
    }
}

/// Loads a process file. The flags override its settings, and `nodemon.json` is not read.
fn load_named_file(
    path: &str,
    args: &DevArgs,
    command_line: &DevCommandLine,
) -> Result<ProcessFile> {
    if args.config.is_some() {
        return Err(Error::new(
            "--config is for nodemon's settings, which a process file does not use",
        ));
    }

    let mut config = json!({});
    add_flags_to_config(&mut config, None, args, command_line);
    let app = config_to_app(&config, &mut Vec::new());
    let options = client::load_options(&args.process_file, Settings::default())?;
    load_with_overrides(path, args, read_settings(&app, &options)?)
}

/// Builds one app from nodemon's settings and the flags.
///
/// If neither of them leads to a script, this loads the default process file instead.
fn load_script(
    script: Option<&str>,
    args: &DevArgs,
    command_line: &DevCommandLine,
) -> Result<ProcessFile> {
    let mut config = nodemon::find(args.config.as_deref())?;
    add_flags_to_config(&mut config, script, args, command_line);

    let mut warnings = Vec::new();
    if script.is_some() && args.process_file.env.is_some() {
        let warning = "--env is for a process file; to pass it to the app, put it after --";
        warnings.push(warning.to_owned());
    }
    let app = config_to_app(&config, &mut warnings);
    let options = client::load_options(&args.process_file, Settings::default())?;
    let settings = read_settings(&app, &options)?;
    if settings.script.is_none() {
        return load_with_overrides(find_default_file()?, args, settings);
    }

    let spec = Spec::new(settings, &options.folder, options.caller)?;
    let names = vec![spec.name.clone()];
    let entry = AppEntry { spec, place: "pmr dev".to_owned(), is_prerequisite: false };
    Ok(ProcessFile { apps: vec![entry], names, warnings, ..ProcessFile::default() })
}

/// Loads a process file, with `settings` overriding everything but each app's script and name.
fn load_with_overrides(path: &str, args: &DevArgs, settings: Settings) -> Result<ProcessFile> {
    let overrides = Settings { script: None, name: None, ..settings };
    client::load_process_file(path, &args.process_file, overrides)
}

/// Writes the flags that were given into `config`, which has the format of `nodemon.json`.
fn add_flags_to_config(
    config: &mut Value,
    script: Option<&str>,
    args: &DevArgs,
    command_line: &DevCommandLine,
) {
    let flags = [
        ("script", json!(script)),
        ("exec", json!(args.exec)),
        ("args", json!(command_line.app_args)),
        ("nodeArgs", json!(command_line.interpreter_args)),
        ("watch", json!(args.watch)),
        ("ext", json!(args.ext)),
        ("delay", json!(args.delay.as_deref().map(delay_with_unit))),
        ("signal", json!(args.signal)),
        ("legacyWatch", json!(args.legacy_watch.then_some(true))),
    ];
    for (key, value) in flags {
        let is_absent = value.is_null() || value.as_array().is_some_and(Vec::is_empty);
        if !is_absent {
            config[key] = value;
        }
    }
}

/// A bare number means seconds in `--delay`, but would mean milliseconds in nodemon's settings.
fn delay_with_unit(delay: &str) -> String {
    if delay.parse::<f64>().is_ok() { format!("{delay}s") } else { delay.to_owned() }
}

/// Converts nodemon's settings into an app in the format of a process file.
fn config_to_app(config: &Value, warnings: &mut Vec<String>) -> Value {
    let mut app = nodemon::to_app(config, warnings);
    // The conversion turns watching on by default, which would override a process file's paths.
    if config["watch"].is_null() {
        app["watch"] = Value::Null;
    }
    app
}

/// Parses and checks the settings of `app`.
fn read_settings(app: &Value, options: &LoadOptions) -> Result<Settings> {
    let describe_place = |_: &str| "nodemon's settings".to_owned();
    let mut reader = AppReader::new(options, &describe_place);
    let settings = reader.settings(app);
    Error::all(reader.faults.iter().map(|error| error.format_for_app("pmr dev")).collect())?;
    Ok(settings)
}
