//! Defines every setting once, with its key, type, default, help text and flags.
//!
//! The parser for process files, the command-line flags, the JSON Schema and `docs/settings.md` are
//! all derived from the table in this file.

use std::num::NonZeroU32;

use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};

use super::definition::{SettingDef, flag, switch};
use super::value::SettingValue;
use super::{
    AppNames, Autoscale, Bytes, CommandLine, DatePattern, EnvFilter, Environment, ExecMode,
    Extensions, FolderPatterns, HealthCheck, IgnorePatterns, Instances, KillMode, ListenAddress,
    LogType, Millis, PathList, RejectionPolicy, Schedule, StopSignal, Toggle, TransportSpec,
    VariableName, Variables, WatchOptions, WatchPaths,
};

/// The namespace of an app that sets none.
pub const DEFAULT_NAMESPACE: &str = "default";

/// The variable that holds a worker's instance number, unless `instance_var` names another.
const DEFAULT_INSTANCE_VARIABLE: &str = "NODE_APP_INSTANCE";

/// Generates [`Settings`] and [`SETTINGS`] from a list of entries of this form:
///
/// ```text
/// /// Help text
/// key | alias | alias: Type = default, [flag, flag];
/// ```
///
/// The aliases and the default are optional, and `Type` must implement [`SettingValue`]. Each entry
/// becomes a field `key: Option<Type>` and a row of the table. An entry with a default also gets a
/// method `key()`, which returns the value or the default.
macro_rules! settings {
    ($(
        $(#[doc = $help:literal])+
        $key:ident $(| $alias:ident)*: $type:ty $(= $default:expr)?, [$($flag:expr),*];
    )*) => {
        /// An app's settings. A field is `None` if the user has not set it.
        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
        #[serde(default)]
        pub struct Settings {
            $(
                $(#[doc = $help])+
                #[serde(skip_serializing_if = "Option::is_none")]
                pub $key: Option<$type>,
            )*
        }

        impl Settings {
            $($(
                /// Returns the setting's value, or its default if it is not set.
                pub fn $key(&self) -> $type {
                    self.$key.unwrap_or($default)
                }
            )?)*

            /// Overwrites each setting that is set in `changes`, and keeps the others.
            pub fn overlay(&mut self, changes: Self) {
                $(
                    if changes.$key.is_some() {
                        self.$key = changes.$key;
                    }
                )*
            }
        }

        /// The description of every setting, in the order of the fields of [`Settings`].
        pub static SETTINGS: &[SettingDef] = &[$(SettingDef {
            key: stringify!($key),
            aliases: &[$(stringify!($alias)),*],
            help: concat!($($help),+).trim_ascii(),
            flags: &[$($flag),*],
            placeholder: <$type>::PLACEHOLDER,
            repeats: <$type>::REPEATS,
            default: settings!(@format_default $($default)?),
            forms: <$type>::FORMS,
            json_types: <$type>::JSON_TYPES,
            is_secret: <$type>::IS_SECRET,
            detailed_error: <$type>::detailed_error,
            try_assign: |settings, value| {
                let Some(parsed) = <$type>::from_value(value) else { return false };
                settings.$key = Some(parsed);
                true
            },
        }),*];
    };
    (@format_default) => { None };
    (@format_default $default:expr) => { Some(|| $default.to_string()) };
}

// The doc comments below are the help text that users see. The order of the entries is the order of
// the stored fields, and must not change.
settings! {
    /// What to run: a script, an executable, a program on PATH or a command line
    script | exec | cmd | command: String, [];
    /// Arguments for the script
    args: Vec<String>, [];
    /// The app's name; by default the script's, less its extension
    name: String, [flag("name").short('n')];
    /// A group of apps that commands can target as one
    namespace: String, [flag("namespace")];
    /// The folder to run in; by default the current one
    cwd: String, [flag("cwd")];
    /// The program that runs the script, or none; by default chosen by shebang or extension
    interpreter | exec_interpreter: String, [flag("interpreter")];
    /// Arguments for the interpreter
    node_args | interpreter_args: Vec<String>, [flag("node-args").aliases(&["interpreter-args"])];
    /// The user to run as, if the daemon is root
    user | uid: String, [flag("user").short('u').aliases(&["uid"])];
    /// The group to run as; by default the user's
    group | gid: String, [flag("group").aliases(&["gid"])];
    /// Where to write each worker's pid, with its id before .pid; by default pids/NAME.pid in pmr's home
    pid_file | pid: String, [flag("pid").short('p').aliases(&["pid-file"])];
    /// Whether an unhandled rejection in a Node script is only logged, which is the default, or ends it
    unhandled_rejections: RejectionPolicy, [flag("unhandled-rejections")];

    /// Variables to set; env_NAME adds to them under --env NAME
    env: Variables, [];
    /// Files of variables, read again for each start and reload
    env_file: PathList, [flag("env-file")];
    /// A command that prints variables, run again for each start and reload
    env_command: CommandLine, [flag("env-command")];
    /// Which of the shell's variables to leave out
    filter_env: EnvFilter, [flag("filter-env")];
    /// The value of PORT
    port: u16, [flag("port")];
    /// The variable that holds a worker's instance number; by default NODE_APP_INSTANCE
    instance_var: VariableName, [flag("instance-var")];
    /// A variable that each worker gets with its instance number added
    increment_var: VariableName, [flag("increment-var")];

    /// How many workers to run: a number, max or 0 for one per CPU, or -N for N fewer than that
    instances: Instances, [flag("instances").short('i')];
    /// Add workers while they are busy, and drain them when that passes
    autoscale: Toggle<Autoscale>, [flag("autoscale")];
    /// cluster shares the app's ports between its workers; fork leaves ports to the app
    exec_mode: ExecMode, [
        flag("cluster").means("cluster", "Use cluster mode, even for one worker"),
        flag("execute-command").short('x').aliases(&["fork"])
            .means("fork", "Use fork mode, in which each worker binds its own ports")
    ];
    /// A TCP port, an address or a Unix socket's path to open for the app and pass by socket activation
    listen: Vec<ListenAddress>, [flag("listen")];
    /// Keep each client address on one worker
    sticky: bool = false, [switch("sticky")];

    /// Count a worker as ready only once it has sent "ready"
    wait_ready: bool = false, [switch("wait-ready")];
    /// What a worker must pass to get connections, and to stay
    health_check: Toggle<HealthCheck>, [flag("health-check")];
    /// Apps that must be ready first, or if they are jobs, have exited with 0
    depends_on: AppNames, [flag("depends-on")];
    /// How long a new worker may take to become ready
    listen_timeout: Millis = Millis(30_000), [flag("listen-timeout")];
    /// How long a new worker must stay up to be trusted, once it has loaded
    settle_time: Millis = Millis(500), [flag("settle-time")];
    /// How long an old worker may take to finish its connections; at a shutdown 4s, unless it is set
    drain_timeout: Millis = Millis(10_000), [flag("drain-timeout")];
    /// The most new workers that a reload runs beside the old; by default all that fit in memory
    surge: NonZeroU32, [flag("surge").aliases(&["parallel"])];

    /// Run the app as soon as it is added to the list
    autostart: bool = true, [
        flag("no-autostart").means("false", "Add the app to the list without running it")
    ];
    /// Replace a worker that exits
    autorestart: bool = true, [
        flag("no-autorestart").means("false", "Do not replace a worker that exits")
    ];
    /// Give up after this many restarts in a row that did not last; by default never
    max_restarts: u32, [flag("max-restarts")];
    /// How long a run must last not to count as a quick death
    min_uptime: Millis = Millis(10_000), [flag("min-uptime")];
    /// Wait this long before every restart, instead of backing off
    restart_delay: Millis, [flag("restart-delay")];
    /// Wait this long before the first restart, and back off from there
    exp_backoff_restart_delay: Millis, [flag("exp-backoff-restart-delay")];
    /// Exit codes after which a worker stays stopped
    stop_exit_codes: Vec<u8>, [flag("stop-exit-codes")];
    /// Replace a worker whose processes together use more memory than this
    max_memory_restart: Bytes, [flag("max-memory-restart")];
    /// Restart the app on this schedule, or never if 0
    cron_restart | cron: Schedule, [flag("cron-restart").short('c').aliases(&["cron"])];

    /// Restart the app when a file changes in its folder, or at these paths
    watch: WatchPaths, [flag("watch").alone_means("true"), flag("no-watch").means("false", "Stop watching")];
    /// What not to watch
    ignore_watch: IgnorePatterns, [flag("ignore-watch").splits()];
    /// Watch only files with these extensions
    ext: Extensions, [flag("ext")];
    /// How long files must be quiet before the restart
    watch_delay: Millis, [
        flag("watch-delay").unit("s", "How long files must be quiet before the restart; a bare number is seconds")
    ];
    /// Look for changes at intervals, where the file system reports none
    watch_options: WatchOptions, [flag("poll").alone_means("1s")];

    /// The signal that asks a worker to stop
    kill_signal: StopSignal = StopSignal(Signal::SIGINT), [flag("kill-signal")];
    /// How long a worker may take to stop before it gets SIGKILL
    kill_timeout: Millis = Millis(5000), [flag("kill-timeout").short('k')];
    /// Stop a worker's descendants with it
    treekill: bool = true, [
        flag("no-treekill").means("false", "Stop only a worker's main process")
    ];
    /// Ask a worker to stop with the message "shutdown" instead of a signal
    shutdown_with_message: bool = false, [switch("shutdown-with-message")];

    /// The file for standard output, or /dev/null; by default logs/NAME-out.log in pmr's home
    out_file | out | output | out_log: String, [flag("output").short('o').aliases(&["out-file"])];
    /// The file for standard error, or /dev/null; by default logs/NAME-error.log in pmr's home
    error_file | error | err | err_file | err_log: String, [flag("error").short('e').aliases(&["error-file"])];
    /// A further file that gets both streams; true means logs/NAME.log in pmr's home
    log_file | log: String, [flag("log").short('l').aliases(&["log-file"]).alone_means("true")];
    /// Let all workers write to the same files
    merge_logs | combine_logs: bool = true, [
        switch("merge-logs"),
        flag("no-merge-logs").means("false", "Give each worker its own files, with its id in their names")
    ];
    /// Put the time in front of each line
    time: bool = false, [switch("time")];
    /// Put the time in front of each line in this format, such as "YYYY-MM-DD HH:mm:ss Z"
    log_date_format: DatePattern, [flag("log-date-format")];
    /// raw writes lines as they are; json wraps each in an object
    log_type: LogType, [flag("log-type")];
    /// Discard all output
    disable_logs: bool = false, [switch("disable-logs")];
    /// Rotate a log file at this size, or never if 0
    log_max_size: Bytes = Bytes(10 << 20), [flag("log-max-size")];
    /// How many archives of each log file to keep
    log_retain: u32 = 30, [flag("log-retain")];
    /// Also rotate on this schedule, such as "0 0 * * *"
    log_rotate: Schedule, [flag("log-rotate")];
    /// Compress archives with gzip
    log_compress: bool = false, [
        switch("log-compress"),
        flag("no-log-compress").means("false", "Do not compress archives")
    ];
    /// Delete the oldest archives to keep all of the app's logs within this size
    log_max_total: Bytes, [flag("log-max-total")];
    /// Also send lines and events here, such as syslog+udp://127.0.0.1:514?level=warn
    transports: Vec<TransportSpec>, [flag("transport")];

    /// Ask keep-alive clients to reconnect when a worker drains or has too many of them
    close_keep_alive: bool = true, [
        flag("no-close-keep-alive").means("false", "Never ask keep-alive clients to reconnect")
    ];
    /// main sends the stop signal to the app's main process first; all sends it to every process
    kill_mode: KillMode = KillMode::Main, [flag("kill-mode")];
    /// Give the app a pseudo-terminal, for a program that buffers its output when it is a pipe
    tty: bool = false, [
        switch("tty"),
        flag("no-tty").means("false", "Give the app pipes for its output")
    ];

    /// Run each start and reload from a frozen copy of the app's folder, and keep this many; 0 for none
    keep_releases: u32 = 0, [flag("keep-releases")];
    /// Paths or patterns that stay in the working folder, and that each frozen copy links to
    shared: FolderPatterns, [flag("shared")];
    /// Paths or patterns that the app may write in its frozen copy, and that go with the copy
    disposable: FolderPatterns, [flag("disposable")];

    /// How long a reload keeps the old workers, in case the new ones fail; by default 3s, and 0 for not at all
    probation: Millis, [flag("probation")];
    /// A command to run before the first worker of each start, restart and reload, such as a build
    pre_start: CommandLine, [flag("pre-start")];
    /// A command to run once the new workers get traffic, such as a smoke test; its failure rolls back
    post_start: CommandLine, [flag("post-start")];
    /// A command to run when the app's last worker has gone
    post_stop: CommandLine, [flag("post-stop")];
    /// How long pre_start, post_start and post_stop may each take
    hook_timeout: Millis = Millis(600_000), [flag("hook-timeout")];
}

impl Settings {
    /// Returns the keys that are set here, and that release 0.2 would silently ignore.
    pub fn keys_unknown_to_0_2(&self) -> Vec<&'static str> {
        let has_headers = self.health_check().is_some_and(|check| !check.headers.is_empty());
        let keys = [
            ("close_keep_alive", self.close_keep_alive.is_some()),
            ("kill_mode", self.kill_mode.is_some()),
            ("tty", self.tty.is_some()),
            ("probation", self.probation.is_some_and(|probation| probation.0 > 0)),
            ("pre_start", self.pre_start.is_some()),
            ("post_start", self.post_start.is_some()),
            ("post_stop", self.post_stop.is_some()),
            ("keep_releases", self.keep_releases.is_some()),
            ("shared", self.shared.is_some()),
            ("disposable", self.disposable.is_some()),
            ("health_check.headers", has_headers),
        ];
        keys.into_iter().filter(|(_, is_set)| *is_set).map(|(key, _)| key).collect()
    }

    /// Whether `listen` names at least one port.
    pub fn declares_ports(&self) -> bool {
        self.listen.as_ref().is_some_and(|ports| !ports.is_empty())
    }

    /// Sets the environment variables that differ between the workers of an app.
    pub fn set_worker_variables(&self, env: &mut Environment, slot: u32, instance: u32) {
        let instance_variable = match &self.instance_var {
            Some(VariableName(name)) => name,
            None => DEFAULT_INSTANCE_VARIABLE,
        };
        env.set(instance_variable, instance.to_string());

        if let Some(VariableName(name)) = &self.increment_var {
            let base = env.number(name).unwrap_or(0);
            env.set(name, base.saturating_add(instance).to_string());
        }
        env.set("pm_id", slot.to_string());
    }

    /// Returns the health check, unless it is unset or turned off.
    pub fn health_check(&self) -> Option<&HealthCheck> {
        self.health_check.as_ref()?.on()
    }

    /// Returns the names of the variables that transports and secret headers refer to.
    pub fn secret_variables(&self) -> impl Iterator<Item = &str> {
        let in_transports = self.transports.iter().flatten().flat_map(TransportSpec::variables);
        let headers = self.health_check().into_iter().map(|check| &check.headers);
        in_transports.chain(headers.flat_map(|headers| headers.secret_variables()))
    }

    /// Returns the autoscaling rule, unless it is unset or turned off.
    pub fn autoscale(&self) -> Option<&Autoscale> {
        self.autoscale.as_ref()?.on()
    }

    /// Returns the app names in `depends_on`.
    pub fn dependencies(&self) -> &[String] {
        self.depends_on.as_ref().map_or(&[], |names| &names.0)
    }

    /// Returns the paths in `watch`. The list is empty if the app is not watched.
    pub fn watched_paths(&self) -> &[String] {
        self.watch.as_ref().map_or(&[], |watch| &watch.0)
    }

    /// Returns the app's namespace, or [`DEFAULT_NAMESPACE`].
    pub fn namespace(&self) -> &str {
        self.namespace.as_deref().unwrap_or(DEFAULT_NAMESPACE)
    }
}
