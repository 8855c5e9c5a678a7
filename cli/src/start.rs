//! `start`, `restart` and `reload`: from what was typed to a spec, or to changes in one.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pmr_core::home::Home;
use pmr_core::plan::{Package, Plan, find_on_path};
use pmr_core::protocol::{Amendment, Control};
use pmr_core::spec::{Caller, Settings, Spec};
use pmr_core::{Context, Error, Result};

use crate::args::{LaunchOptions, Start};
use crate::output::{Halt, Output};
use crate::{control, daemon, inspect};

pub(crate) fn run(
    home: &Home,
    output: &Output,
    Start { script, options }: Start,
) -> Result<(), Halt> {
    let mut settings = settings(&options)?;
    let caller = Caller::capture();
    // `pmr start npm -- run b` must not take over the app that `pmr start npm -- run a` made.
    let is_command =
        settings.args.is_some() && find_on_path(&script, Path::new("."), &caller.env).is_some();
    let may_be_known = !is_command
        && !script.contains('/')
        && settings.name.as_ref().is_none_or(|name| *name == script);
    if may_be_known && (script == "all" || inspect::is_known(home, &script)?) {
        return replace(home, output, vec![script], false, options);
    }

    const PROCESS_FILES: [&str; 6] =
        [".json", ".yml", ".yaml", ".config.js", ".config.cjs", ".config.mjs"];
    if PROCESS_FILES.iter().any(|ending| script.ends_with(ending))
        && Path::new(&script).is_file()
        && settings.interpreter.is_none()
    {
        let error = Error::new(format!("{script} is a process file, which pmr does not read"));
        return Err(error.next("Start each app by its script, with flags").into());
    }

    let cwd = match settings.cwd.take() {
        Some(cwd) => PathBuf::from(cwd),
        None => working_folder()?,
    };
    let launch = match in_package(&cwd, &script)? {
        Some(package) => package,
        None => Launch { name: default_name(&script), script, leading_args: Vec::new(), cwd },
    };
    if !launch.leading_args.is_empty() {
        let given = settings.args.take().map(|args| [vec!["--".to_owned()], args].concat());
        settings.args = Some([launch.leading_args, given.unwrap_or_default()].concat());
    }
    settings.script = Some(launch.script);
    settings.cwd = Some(text(launch.cwd)?);
    let spec = Spec { name: settings.name.clone().unwrap_or(launch.name), settings, caller };

    // A typing mistake should not leave a daemon behind.
    Plan::resolve(&spec, home)?;
    daemon::ensure(home)?;
    control::run(home, output, Control::Start(Box::new(spec)), !options.no_wait)
}

pub(crate) fn replace(
    home: &Home,
    output: &Output,
    targets: Vec<String>,
    overlap: bool,
    options: LaunchOptions,
) -> Result<(), Halt> {
    let amendment = Amendment {
        settings: settings(&options)?,
        caller: options.update_env.then(Caller::capture),
    };
    let command = Control::Replace { targets, overlap, amendment: Box::new(amendment) };
    control::run(home, output, command, !options.no_wait)
}

fn settings(options: &LaunchOptions) -> Result<Settings> {
    let mut settings = options.settings.check()?;
    settings.args = Some(options.args.clone()).filter(|args| !args.is_empty());
    if let Some(cwd) = settings.cwd.as_mut().filter(|cwd| Path::new(cwd).is_relative()) {
        *cwd = text(working_folder()?.join(&cwd))?;
    }
    Ok(settings)
}

struct Launch {
    name: String,
    script: String,
    leading_args: Vec<String>,
    cwd: PathBuf,
}

/// How to run `word` if it is a folder with a `package.json`: by its start script, else its main file.
fn in_package(cwd: &Path, word: &str) -> Result<Option<Launch>> {
    let folder: PathBuf = cwd.join(word).components().collect();
    let package = match Package::read(&folder)? {
        Some(package) if !word.is_empty() => package,
        _ => return Ok(None),
    };
    let real = folder.canonicalize().cannot(format_args!("enter {}", folder.display()))?;
    let name = package.name.as_deref().and_then(|name| name.rsplit('/').next());
    let name = name.or_else(|| real.file_name()?.to_str()).unwrap_or("app").to_owned();
    if package.scripts.contains_key("start") {
        return Ok(Some(Launch {
            name,
            script: "npm".into(),
            leading_args: vec!["start".into()],
            cwd: folder,
        }));
    }
    let usual = ["server.js", "index.js"].into_iter().find(|file| folder.join(file).is_file());
    let script = package.main.or(usual.map(str::to_owned)).ok_or_else(|| {
        Error::new(format!(
            "the package.json in {} has no start script and no main file",
            folder.display()
        ))
        .next("Add one, or name the script to run")
    })?;
    Ok(Some(Launch { name, script, leading_args: Vec::new(), cwd: folder }))
}

/// As in pm2: the last part of the path, less its extension.
fn default_name(script: &str) -> String {
    const LONGEST: usize = 48;
    let stem = Path::new(script).file_stem().and_then(|stem| stem.to_str()).unwrap_or(script);
    let name: String =
        stem.chars().map(|c| if c.is_control() { ' ' } else { c }).take(LONGEST).collect();
    name.trim().to_owned()
}

/// The folder as the shell names it, so that a `current` symlink in it is followed on each reload.
fn working_folder() -> Result<PathBuf> {
    let identity = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
    let real = std::env::current_dir().cannot("find the current folder")?;
    let logical = std::env::var_os("PWD").map(PathBuf::from);
    Ok(logical
        .filter(|path| path.is_absolute() && identity(path) == identity(&real))
        .unwrap_or(real))
}

fn text(path: PathBuf) -> Result<String> {
    path.into_os_string().into_string().map_err(|path| {
        Error::new(format!("{} is not valid UTF-8", path.display())).next("Rename it")
    })
}
