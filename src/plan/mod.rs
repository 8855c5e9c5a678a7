//! From a spec to something that can be launched: symlinks followed, interpreter found, mode
//! chosen, environment built. Resolving reads the file system and changes nothing.

mod logs;
mod program;

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub use logs::{LogPaths, LogPlan};
pub use program::find_on_path;
use program::{Origin, Program};

use crate::home::Home;
use crate::spec::{Environment, Mode, Spec};
use crate::{Context, Error, Result, text};

/// Variables that describe descriptors or sockets of the caller, which a worker does not have.
const NOT_INHERITED: [&str; 9] = [
    "LISTEN_FDNAMES",
    "LISTEN_FDS",
    "LISTEN_PID",
    "NODE_CHANNEL_FD",
    "NODE_CHANNEL_SERIALIZATION_MODE",
    "NODE_UNIQUE_ID",
    "NOTIFY_SOCKET",
    "WATCHDOG_PID",
    "WATCHDOG_USEC",
];

/// Everything that the workers of one generation have in common.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub command: Command,
    pub env: Environment,
    pub logs: LogPlan,
    /// What the user should know about the choices made.
    pub notices: Vec<String>,
}

/// What is run, and how.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Command {
    /// The script or executable; for a command line, the shell.
    pub script: PathBuf,
    pub interpreter: Option<PathBuf>,
    /// The whole argument vector. Its first word is the path to execute.
    pub argv: Vec<String>,
    pub cwd: PathBuf,
    /// From the nearest `package.json`.
    pub version: Option<String>,
    pub mode: Mode,
    pub hand_over: HandOver,
    /// Whether the worker gets Node's message channel. Most do not: a Node that they start would
    /// abort on finding the variable without the descriptor.
    pub channel: bool,
    /// Whether Node may run somewhere in the worker's tree, and should find the preload.
    pub may_run_node: bool,
}

/// How a worker gets its listening sockets from the daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HandOver {
    /// It does not: it binds its own.
    None,
    /// It asks over Node's cluster protocol. Declared ports come by activation as well.
    NodeCluster,
    /// It inherits them, as under systemd.
    Activation,
    /// Its calls to `bind` are intercepted.
    Intercept,
}

impl Plan {
    pub fn resolve(spec: &Spec, home: &Home) -> Result<Self> {
        spec.check()?;
        let settings = &spec.settings;
        let logical_cwd = settings.cwd.as_deref().unwrap_or("/");
        let cwd = real_folder(Path::new(logical_cwd))?;
        let program = Program::find(settings, &cwd, &spec.caller.env)?;

        let logs = LogPlan::resolve(spec, &cwd, home)?;

        let mut notices = Vec::new();
        let (mode, hand_over) = choose_mode(spec, &program, &mut notices);

        if settings.wait_ready() && program.is_package_manager() {
            notices.push("npm and its like do not pass process.send on, so for --wait-ready start the script itself".to_owned());
        }

        let mut env = spec.caller.env.clone();
        NOT_INHERITED.iter().for_each(|name| env.remove(name));
        env.set("PWD", &cwd);
        if program.runs_with(|name| name.contains("python"))
            && env.get("PYTHONUNBUFFERED").is_none()
        {
            env.set("PYTHONUNBUFFERED", "1");
        }

        let command = Command {
            version: package_version(match program.origin {
                Origin::File => program.script.parent().unwrap_or(&cwd),
                Origin::SearchPath | Origin::CommandLine => &cwd,
            }),
            channel: settings.wait_ready()
                || settings.shutdown_with_message()
                || program.leads_with(|name| is_node(name) || name == "bun"),
            may_run_node: program.origin != Origin::File
                || program.interpreter.is_some()
                || program.runs_with(is_node),
            script: program.script,
            interpreter: program.interpreter,
            argv: program.argv,
            cwd,
            mode,
            hand_over,
        };
        Ok(Self { command, env, logs, notices })
    }
}

fn real_folder(logical: &Path) -> Result<PathBuf> {
    let real = logical.canonicalize().cannot(format_args!("run in {}", logical.display()))?;
    if real.is_dir() && real.to_str().is_some() {
        return Ok(real);
    }
    Err(Error::new(format!("{} is not a folder with a UTF-8 name", real.display()))
        .next("Check --cwd"))
}

fn is_node(name: &str) -> bool {
    name == "node" || name == "nodejs"
}

fn choose_mode(spec: &Spec, program: &Program, notices: &mut Vec<String>) -> (Mode, HandOver) {
    let settings = &spec.settings;
    let node_script = program.interpreter.is_some() && program.runs_with(is_node);
    let declares_ports = settings.listen.as_ref().is_some_and(|ports| !ports.is_empty());
    // `-i max` is a cluster on a machine with one CPU too, so that an app behaves alike everywhere.
    let implied = settings.sticky() || settings.instances.is_some_and(|n| n.0 != 1 || node_script);
    let mode = settings.exec_mode.unwrap_or(if implied { Mode::Cluster } else { Mode::Fork });

    let hand_over = match mode {
        Mode::Cluster if node_script && !program.is_launcher() => HandOver::NodeCluster,
        _ if declares_ports => HandOver::Activation,
        Mode::Cluster => HandOver::Intercept,
        Mode::Fork => HandOver::None,
    };
    if hand_over == HandOver::Intercept && program.has_file_capabilities() {
        notices.push(format!(
            "{} has file capabilities, which port sharing would take away, so it runs in fork \
             mode. If it supports socket activation, --listen gives it cluster mode",
            program.executable().display()
        ));
        return (Mode::Fork, HandOver::None);
    }
    (mode, hand_over)
}

fn package_version(folder: &Path) -> Option<String> {
    let package = folder.ancestors().find_map(|folder| Package::read(folder).ok().flatten())?;
    package.version
}

/// The parts of a `package.json` that tell how to run it.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Package {
    pub name: Option<String>,
    pub version: Option<String>,
    pub main: Option<String>,
    pub scripts: serde_json::Map<String, serde_json::Value>,
}

impl Package {
    /// The package in `folder`, or `None` if there is none.
    pub fn read(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join("package.json");
        let Some(text) = text::read(&path)? else { return Ok(None) };
        serde_json::from_str(&text).cannot(format_args!("read {}", path.display())).map(Some)
    }
}

#[cfg(test)]
mod tests;
