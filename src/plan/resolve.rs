//! Runs the steps that resolve a spec, and assembles their results into a plan.

use std::path::Path;

use super::environment::{self, BuiltEnvironment};
use super::folders::{AppFolders, RunFolder};
use super::mode::{self, ModeChoice};
use super::program::{Program, ProgramKind, is_node};
use super::{
    HelperRunner, LaunchCommand, LogPlan, Plan, SocketPassing, UserIdentity, lookup, notices,
    unix_socket,
};
use crate::spec::{Environment, Package, RejectionPolicy, Settings, Spec};
use crate::store::home::Home;
use crate::{Error, Result};

impl Plan {
    /// Resolves `spec` against the current state of the file system.
    ///
    /// `runner` runs the app's `env_command`. Without a runner that setting is skipped, and
    /// resolving has no side effects.
    pub fn resolve(spec: &Spec, home: &Home, runner: Option<HelperRunner>) -> Result<Self> {
        Self::resolve_with(spec, None, home, runner)
    }

    /// Like [`Self::resolve`], but the app runs from `folder` in place of its `cwd`. A script, an
    /// interpreter, an argument or an entry of `PATH` that points into `cwd` points into `folder`.
    pub fn resolve_in(
        spec: &Spec,
        folder: RunFolder,
        home: &Home,
        runner: Option<HelperRunner>,
    ) -> Result<Self> {
        Self::resolve_with(spec, Some(folder), home, runner)
    }

    fn resolve_with(
        spec: &Spec,
        folder: Option<RunFolder>,
        home: &Home,
        runner: Option<HelperRunner>,
    ) -> Result<Self> {
        spec.check()?;
        let folders = AppFolders::resolve(spec, folder)?;
        let spec = &folders.relocate_spec(spec);
        let settings = &spec.settings;
        let cwd = folders.run.clone();
        let PlanParts { identity, environment, mut program, logs } =
            PlanParts::resolve(spec, &folders, home, runner)?;
        let BuiltEnvironment { mut env, declared, missing_files } = environment;

        // The health check may use a variable that only `env_command` sets.
        let skipped_env_command = runner.is_none() && settings.env_command.is_some();
        if !skipped_env_command {
            check_probe(settings, &env)?;
        }

        unbuffer_python(&mut program, &mut env);

        let mode_choice = mode::choose(settings, &program);
        let mut notices = notices::collect(settings, &program, &env, &missing_files, &mode_choice);
        let ModeChoice { mode, socket_passing, .. } = mode_choice;

        let find_sockets = || unix_socket::find(&program.argv, &cwd, &env, &declared);
        let socket_paths = match socket_passing {
            SocketPassing::Intercept => find_sockets(),
            _ => None,
        };
        if folders.is_frozen() && socket_passing == SocketPassing::None {
            let paths = find_sockets().unwrap_or_default();
            notices.extend(unix_socket::check_outside_copy(&paths, &program.argv, &cwd, settings)?);
        }

        let command = LaunchCommand {
            version: package_version(&program, &cwd),
            channel: needs_ipc_channel(settings, &program),
            may_run_node: program.may_run_node(),
            logs_rejections: should_log_rejections(settings, &program, &env),
            names_unix_socket: socket_paths.is_some(),
            named_socket_paths: socket_paths.unwrap_or_default(),
            script: program.script,
            interpreter: program.interpreter,
            argv: program.argv,
            cwd,
            mode,
            hand_over: socket_passing,
            identity,
            frozen_from: folders.is_frozen().then_some(folders.working),
        };
        Ok(Self { command, env, declared, missing_env_files: missing_files, logs, notices })
    }
}

/// The results of the steps whose errors are reported together.
struct PlanParts {
    identity: Option<UserIdentity>,
    environment: BuiltEnvironment,
    program: Program,
    logs: LogPlan,
}

impl PlanParts {
    /// Runs every step even after a failure, so that the user sees all errors at once.
    fn resolve(
        spec: &Spec,
        folders: &AppFolders,
        home: &Home,
        runner: Option<HelperRunner>,
    ) -> Result<Self> {
        let cwd = &folders.working;
        let identity = UserIdentity::resolve(&spec.settings);
        let user = identity.as_ref().ok().and_then(Option::as_ref);

        // `env_command` must only run as the app's user, so skip it if that user is unavailable.
        let runner = if identity.is_ok() { runner } else { None };
        let mut environment = environment::build(spec, cwd, user, runner);
        if let Ok(built) = &mut environment {
            folders.relocate_variables(&mut built.env);
        }

        let search_env = env_for_path_search(spec, environment.as_ref().ok(), user);
        let program = lookup::find_program(spec, folders, &search_env);
        let logs = LogPlan::resolve(spec, cwd, home);
        let watch_check = check_watched_paths(spec, cwd);

        let errors = [
            identity.as_ref().err(),
            environment.as_ref().err(),
            program.as_ref().err(),
            logs.as_ref().err(),
            watch_check.as_ref().err(),
        ];
        if let Some(error) = errors.into_iter().flatten().cloned().reduce(join_errors) {
            return Err(error);
        }
        Ok(Self { identity: identity?, environment: environment?, program: program?, logs: logs? })
    }
}

/// Returns an error that prints as `first` and `second` on separate lines.
fn join_errors(first: Error, second: Error) -> Error {
    Error { cause: format!("{first}\n{}", second.cause), next_step: second.next_step }
}

/// Returns the environment whose `PATH` is searched for the script and its interpreter.
fn env_for_path_search(
    spec: &Spec,
    built: Option<&BuiltEnvironment>,
    user: Option<&UserIdentity>,
) -> Environment {
    let mut env = match built {
        Some(built) if built.env.get("PATH").is_some() => built.env.clone(),
        // `filter_env` may have removed the app's `PATH`, but the interpreter must still be found.
        _ => spec.caller.env.clone(),
    };
    if let Some(user) = user {
        user.remove_inaccessible_path_entries(&mut env);
    }
    env
}

fn check_watched_paths(spec: &Spec, cwd: &Path) -> Result<()> {
    for path in spec.settings.watched_paths() {
        let path = spec.caller.resolve_path(cwd, path);
        if path.canonicalize().is_ok_and(|canonical| canonical == Path::new("/")) {
            return Err(Error::new("pmr will not watch the whole file system, /")
                .next("Name the folders to watch, or give the app a cwd"));
        }
    }
    Ok(())
}

/// Keeps Python from buffering its output, which would delay the log lines. For Python behind
/// another program, the daemon sets the same variable at the launch.
fn unbuffer_python(program: &mut Program, env: &mut Environment) {
    if !program.executable_name().is_some_and(|name| name.contains("python")) {
        return;
    }
    if env.get("PYTHONUNBUFFERED").is_none() {
        env.set("PYTHONUNBUFFERED", "1");
    }

    // With `-E` or `-I`, as in the scripts that pipx installs, Python ignores its variables.
    let mut options = program.argv.iter().skip(1).map_while(|word| word.strip_prefix('-'));
    let ignores_variables = options.any(|letters| {
        letters.contains(['E', 'I']) && letters.chars().all(|letter| letter.is_ascii_alphabetic())
    });
    let wants_buffering =
        env.get("PYTHONUNBUFFERED").is_some_and(|value| value.is_empty() || value == "0");
    if ignores_variables && !wants_buffering {
        program.argv.insert(1, "-u".to_owned());
    }
}

/// Checks that the health check has a valid address and valid headers, using the first worker's variables.
fn check_probe(settings: &Settings, env: &Environment) -> Result<()> {
    let Some(health_check) = settings.health_check() else { return Ok(()) };

    let mut worker_env = env.clone();
    settings.set_worker_variables(&mut worker_env, 0, 0);
    let address = health_check.probe.resolve_address(&worker_env);
    match address.and(health_check.resolve_headers(&worker_env)) {
        Ok(_) => Ok(()),
        Err(error) => Err(Error::new(format!("health_check: {error}"))),
    }
}

/// Returns the version in the nearest readable `package.json`. The search goes up from the script,
/// or from `cwd` if the script is not one of the app's files.
fn package_version(program: &Program, cwd: &Path) -> Option<String> {
    let start = match program.kind {
        ProgramKind::File => program.script.parent().unwrap_or(cwd),
        ProgramKind::FoundOnPath | ProgramKind::CommandLine => cwd,
    };
    let package = start.ancestors().find_map(|folder| Package::read(folder).ok().flatten())?;
    package.version
}

/// See [`LaunchCommand::channel`].
fn needs_ipc_channel(settings: &Settings, program: &Program) -> bool {
    let is_node_or_bun = program.command_name().is_some_and(|name| is_node(name) || name == "bun");
    settings.wait_ready() || settings.shutdown_with_message() || is_node_or_bun
}

/// See [`LaunchCommand::logs_rejections`].
fn should_log_rejections(settings: &Settings, program: &Program, env: &Environment) -> bool {
    const NODE_FLAG: &str = "--unhandled-rejections";

    let node_options = env.get("NODE_OPTIONS").unwrap_or_default().to_string_lossy();
    let sets_node_flag =
        node_options.contains(NODE_FLAG) || program.argv.iter().any(|arg| arg.contains(NODE_FLAG));

    program.is_node_script()
        && !program.is_package_manager()
        && !sets_node_flag
        && settings.unhandled_rejections != Some(RejectionPolicy::Exit)
}
