//! From a spec to something that can be launched: symlinks followed, interpreter found, mode
//! chosen, environment built. Resolving reads the file system and changes nothing.

mod dotenv;
mod environment;
mod identity;
mod logs;
mod program;

use std::path::{Path, PathBuf};

pub use identity::UserIdentity;
pub use logs::{LogPaths, LogPlan};
pub use program::find_on_path;
use program::{Origin, Program};
use serde::{Deserialize, Serialize};

#[doc(hidden)]
pub use crate::compat::plan::*;
use crate::spec::{
    CallerContext, Environment, ExecMode, HealthCheck, Package, Probe, RejectionPolicy, Spec,
    Variables,
};
use crate::store::home::Home;
use crate::{Context, Error, Result, text};

/// Everything that the workers of one generation have in common.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub command: LaunchCommand,
    pub env: Environment,
    /// The names in `env` that the app sets, and does not just have from the shell.
    pub declared: Vec<String>,
    /// As `env_file` names them.
    pub missing_env_files: Vec<String>,
    pub logs: LogPlan,
    /// What the user should know about the choices made.
    pub notices: Vec<String>,
}

/// What is run, and how.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LaunchCommand {
    /// The script or executable; for a command line, the shell.
    pub script: PathBuf,
    pub interpreter: Option<PathBuf>,
    /// The whole argument vector. Its first word is the path to execute.
    pub argv: Vec<String>,
    pub cwd: PathBuf,
    /// From the nearest `package.json`.
    pub version: Option<String>,
    pub mode: ExecMode,
    pub hand_over: SocketPassing,
    /// Whether the worker gets Node's message channel. Most do not: a Node that they start would
    /// abort on finding the variable without the descriptor.
    pub channel: bool,
    /// Whether Node may run somewhere in the worker's tree, and should find the preload.
    pub may_run_node: bool,
    /// Whether the preload is to keep an unhandled rejection from ending the script.
    pub logs_rejections: bool,
    /// Who to become, if not the daemon's own user.
    pub identity: Option<UserIdentity>,
}

/// How a worker gets its listening sockets from the daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SocketPassing {
    /// It does not: it binds its own.
    None,
    /// It asks over Node's cluster protocol. Declared ports come by activation as well.
    NodeCluster,
    /// It inherits them, as under systemd.
    Activation,
    /// Its calls to `bind` are intercepted.
    Intercept,
}

/// A command line to run for what it prints.
pub struct HelperCommand<'a> {
    pub line: &'a str,
    pub cwd: &'a Path,
    pub env: &'a Environment,
    pub caller: &'a CallerContext,
    pub identity: Option<&'a UserIdentity>,
}

pub type HelperRunner<'a> = &'a dyn Fn(&HelperCommand) -> Result<String>;

impl Plan {
    /// Without a way to `run` it, `env_command` is left out, and resolving has no side effect.
    pub fn resolve(spec: &Spec, home: &Home, run: Option<HelperRunner>) -> Result<Self> {
        spec.check()?;
        let settings = &spec.settings;
        let cwd = real_folder(Path::new(settings.cwd.as_deref().unwrap_or("/")))?;
        let identity = UserIdentity::resolve(settings);
        // `env_command` must never run as anyone but the app's user.
        let built = environment::build(
            spec,
            &cwd,
            identity.as_ref().ok().and_then(Option::as_ref),
            run.filter(|_| identity.is_ok()),
        );
        // `filter_env` may have taken PATH from the app, but its interpreter must still be found.
        let own_path =
            built.as_ref().ok().map(|built| &built.env).filter(|env| env.get("PATH").is_some());
        let mut lookup = own_path.unwrap_or(&spec.caller.env).clone();
        identity.iter().flatten().for_each(|identity| identity.narrow_search_path(&mut lookup));
        let program = Program::find(spec, &cwd, &lookup);
        let ((identity, built), (program, (logs, ()))) = both(
            both(identity, built),
            both(program, both(LogPlan::resolve(spec, &cwd, home), check_watch(spec, &cwd))),
        )?;
        let environment::Built { mut env, declared, missing_files } = built;

        let mut notices: Vec<String> = missing_files
            .iter()
            .map(|file| format!("the env_file {file} does not exist"))
            .collect();
        let (mode, hand_over) = choose_mode(spec, &program, &mut notices);
        if program.origin == Origin::CommandLine
            && (settings.node_args.iter().flatten().next().is_some()
                || settings.interpreter.as_ref().is_some_and(|name| name != "none"))
        {
            notices.push(
                "interpreter and node_args do nothing for a command line; write them into it"
                    .to_owned(),
            );
        }
        if let Some(HealthCheck { probe, .. }) = settings.health_check() {
            let mut own = env.clone();
            settings.set_worker_variables(&mut own, 0, 0);
            // What `env_command` would give is not known yet.
            if run.is_some() || settings.env_command.is_none() {
                probe
                    .resolve_address(&own)
                    .map_err(|fault| Error::new(format!("health_check: {fault}")))?;
            }
            if mode == ExecMode::Cluster
                && matches!(probe, Probe::Command(line) if line.contains("curl ") || line.contains("wget "))
            {
                notices.push("a health check's command reaches whichever worker is in service; give it a path to probe each on its own".to_owned());
            }
        }
        if settings.cron_restart.is_some() && env.get("TZ").is_some() && env.named_zone().is_none()
        {
            notices.push("TZ names no time zone that this machine knows".to_owned());
        }
        if settings.wait_ready() && program.is_package_manager() {
            let notice = "npm and its like do not pass process.send on, so for --wait-ready start the script itself, or use NOTIFY_SOCKET";
            notices.push(notice.to_owned());
        }
        if program.runs_with(|name| name.contains("python"))
            && env.get("PYTHONUNBUFFERED").is_none()
        {
            env.set("PYTHONUNBUFFERED", "1");
        }
        let node_options = env.get("NODE_OPTIONS").unwrap_or_default().to_string_lossy();
        let has_own_rule = program
            .argv
            .iter()
            .map(String::as_str)
            .chain([&*node_options])
            .any(|words| words.contains("--unhandled-rejections"));

        let command = LaunchCommand {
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
            logs_rejections: program.is_node_script()
                && !program.is_package_manager()
                && !has_own_rule
                && settings.unhandled_rejections != Some(RejectionPolicy::Exit),
            identity,
            script: program.script,
            interpreter: program.interpreter,
            argv: program.argv,
            cwd,
            mode,
            hand_over,
        };
        Ok(Self { command, env, declared, missing_env_files: missing_files, logs, notices })
    }
}

/// Both values, or the faults of both.
fn both<A, B>(first: Result<A>, second: Result<B>) -> Result<(A, B)> {
    match (first, second) {
        (Err(first), Err(second)) => {
            Err(Error { cause: format!("{first}\n{}", second.cause), ..second })
        }
        (first, second) => Ok((first?, second?)),
    }
}

pub fn read_env_file(path: &Path) -> Result<Variables> {
    dotenv::parse(&text::read(path)?.unwrap_or_default()).map_err(|(_, fault)| Error::new(fault))
}

fn check_watch(spec: &Spec, cwd: &Path) -> Result<()> {
    let is_root = |path: &String| {
        spec.caller.resolve_path(cwd, path).canonicalize().is_ok_and(|real| real.parent().is_none())
    };
    if spec.settings.watched_paths().iter().any(is_root) {
        return Err(Error::new("pmr will not watch the whole file system, /")
            .next("Name the folders to watch, or give the app a cwd"));
    }
    Ok(())
}

fn real_folder(logical: &Path) -> Result<PathBuf> {
    let is_for_windows = logical.to_string_lossy().contains(":\\");
    let hint = if is_for_windows { "That is a Windows path: change cwd" } else { "Check cwd" };
    let real = logical
        .canonicalize()
        .cannot(format_args!("run in {}", logical.display()))
        .map_err(|error| error.next(hint))?;
    if real.is_dir() && real.to_str().is_some() {
        return Ok(real);
    }
    Err(Error::new(format!("{} is not a folder with a UTF-8 name", real.display())).next(hint))
}

pub fn is_node(name: &str) -> bool {
    name == "node" || name == "nodejs"
}

fn choose_mode(
    spec: &Spec,
    program: &Program,
    notices: &mut Vec<String>,
) -> (ExecMode, SocketPassing) {
    let settings = &spec.settings;
    let node_script = program.is_node_script();
    // `-i max` is a cluster on a machine with one CPU too, so that an app behaves alike everywhere.
    let implied = settings.sticky()
        || settings.autoscale().is_some()
        || settings.instances.is_some_and(|n| n.0 != 1 || node_script);
    // Workers with a port each have nothing to share.
    let implied =
        implied && (settings.increment_var.is_none() || (node_script && !program.is_launcher()));
    let mode =
        settings.exec_mode.unwrap_or(if implied { ExecMode::Cluster } else { ExecMode::Fork });

    let hand_over = match mode {
        ExecMode::Cluster if node_script && !program.is_launcher() => SocketPassing::NodeCluster,
        _ if settings.declares_ports() => SocketPassing::Activation,
        ExecMode::Cluster => SocketPassing::Intercept,
        ExecMode::Fork => SocketPassing::None,
    };
    if hand_over == SocketPassing::Intercept && program.has_file_capabilities() {
        notices.push(format!(
            "{} has file capabilities, which port sharing would take away, so it runs in fork \
             mode. If it supports socket activation, --listen gives it cluster mode",
            program.executable().display()
        ));
        return (ExecMode::Fork, SocketPassing::None);
    }
    (mode, hand_over)
}

fn package_version(folder: &Path) -> Option<String> {
    let package = folder.ancestors().find_map(|folder| Package::read(folder).ok().flatten())?;
    package.version
}

#[cfg(test)]
mod tests;
