//! Every setting, defined once: its key, type, default, help text and flags.

use std::num::NonZeroU32;

use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::value::SettingValue;
use super::{
    AppNames, Autoscale, Bytes, CommandLine, DatePattern, EnvFilter, Environment, ExecMode,
    Extensions, HealthCheck, IgnorePatterns, Instances, ListenAddress, LogType, Millis, PathList,
    RejectionPolicy, Schedule, StopSignal, Toggle, TransportSpec, VariableName, Variables,
    WatchOptions, WatchPaths,
};

pub const DEFAULT_NAMESPACE: &str = "default";

/// The description of one setting.
pub struct SettingDef {
    pub key: &'static str,
    /// Its other keys.
    pub aliases: &'static [&'static str],
    pub help: &'static str,
    pub flags: &'static [FlagDef],
    pub placeholder: &'static str,
    /// Whether its flag may be given several times.
    pub repeats: bool,
    pub default: Option<fn() -> String>,
    pub(super) forms: &'static str,
    pub(super) json_types: &'static [&'static str],
    is_secret: bool,
    assign: fn(&mut Settings, &Value) -> Option<()>,
    explain: fn(&Value) -> Option<String>,
}

impl SettingDef {
    pub fn named(key: &str) -> Option<&'static Self> {
        SETTINGS.iter().find(|setting| setting.key == key || setting.aliases.contains(&key))
    }

    /// Stores `value` in `settings`, or says what was expected instead.
    pub fn assign(&self, settings: &mut Settings, value: &Value) -> Result<(), String> {
        (self.assign)(settings, value).ok_or_else(|| match (self.explain)(value) {
            Some(fault) => fault,
            None if self.is_secret => format!("expected {}", self.forms),
            None => format!("expected {}, not {value}", self.forms),
        })
    }
}

/// A command-line spelling of a setting.
pub struct FlagDef {
    pub long: &'static str,
    pub short: Option<char>,
    pub aliases: &'static [&'static str],
    /// For a flag that takes no value, the value that it stands for.
    pub means: Option<&'static str>,
    /// For a flag whose value may be left out, the value that it then stands for.
    pub alone_means: Option<&'static str>,
    /// The unit of a bare number, where it is not that of a process file.
    pub unit: &'static str,
    /// Whether one value may be several, with spaces between.
    pub splits: bool,
    /// Replaces the setting's help where that would describe the opposite of the flag.
    pub help: Option<&'static str>,
}

const fn flag(long: &'static str) -> FlagDef {
    FlagDef {
        long,
        short: None,
        aliases: &[],
        means: None,
        alone_means: None,
        unit: "",
        splits: false,
        help: None,
    }
}

const fn switch(long: &'static str) -> FlagDef {
    FlagDef { means: Some("true"), ..flag(long) }
}

impl FlagDef {
    const fn short(self, short: char) -> Self {
        Self { short: Some(short), ..self }
    }

    const fn aliases(self, aliases: &'static [&'static str]) -> Self {
        Self { aliases, ..self }
    }

    const fn alone_means(self, value: &'static str) -> Self {
        Self { alone_means: Some(value), ..self }
    }

    const fn unit(self, unit: &'static str, help: &'static str) -> Self {
        Self { unit, help: Some(help), ..self }
    }

    const fn means(self, value: &'static str, help: &'static str) -> Self {
        Self { means: Some(value), help: Some(help), ..self }
    }
}

/// From each entry this makes a field of [`Settings`], a row of [`SETTINGS`] and, if the entry
/// has a default, a method that applies it.
macro_rules! settings {
    ($($(#[doc = $help:literal])+ $key:ident $(| $alias:ident)*: $kind:ty $(= $default:expr)?, [$($flag:expr),*];)*) => {
        /// What the user set. `None` means that they said nothing.
        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
        #[serde(default)]
        pub struct Settings {
            $(
                $(#[doc = $help])+
                #[serde(skip_serializing_if = "Option::is_none")]
                pub $key: Option<$kind>,
            )*
        }

        impl Settings {
            $($(
                pub fn $key(&self) -> $kind {
                    self.$key.unwrap_or($default)
                }
            )?)*

            /// Takes over whatever `changes` sets.
            pub fn overlay(&mut self, changes: Self) {
                $(self.$key = changes.$key.or(self.$key.take());)*
            }
        }

        pub static SETTINGS: &[SettingDef] = &[$(SettingDef {
            key: stringify!($key),
            aliases: &[$(stringify!($alias)),*],
            help: concat!($($help),+).trim_ascii(),
            flags: &[$($flag),*],
            placeholder: <$kind>::PLACEHOLDER,
            repeats: <$kind>::REPEATS,
            default: settings!(@shown $($default)?),
            forms: <$kind>::FORMS,
            json_types: <$kind>::JSON_TYPES,
            is_secret: <$kind>::IS_SECRET,
            explain: <$kind>::explain,
            assign: |settings, value| {
                settings.$key = Some(SettingValue::from_value(value)?);
                Some(())
            },
        }),*];
    };
    (@shown) => { None };
    (@shown $default:expr) => { Some(|| $default.to_string()) };
}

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
    /// A TCP port or address to open for the app and pass by socket activation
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
    /// How long a new worker must stay up to be trusted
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
    ignore_watch: IgnorePatterns, [FlagDef { splits: true, ..flag("ignore-watch") }];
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
}

impl Settings {
    pub fn declares_ports(&self) -> bool {
        self.listen.as_ref().is_some_and(|ports| !ports.is_empty())
    }

    /// Adds the variables in which an app's workers differ.
    pub fn set_worker_variables(&self, env: &mut Environment, slot: u32, instance: u32) {
        env.set(
            self.instance_var.as_ref().map_or("NODE_APP_INSTANCE", |name| &name.0),
            instance.to_string(),
        );
        if let Some(VariableName(name)) = &self.increment_var {
            env.set(name, env.number(name).unwrap_or(0).saturating_add(instance).to_string());
        }
        env.set("pm_id", slot.to_string());
    }

    pub fn health_check(&self) -> Option<&HealthCheck> {
        self.health_check.as_ref()?.on()
    }

    pub fn autoscale(&self) -> Option<&Autoscale> {
        self.autoscale.as_ref()?.on()
    }

    pub fn dependencies(&self) -> &[String] {
        self.depends_on.as_ref().map_or(&[], |names| &names.0)
    }

    pub fn watched_paths(&self) -> &[String] {
        self.watch.as_ref().map_or(&[], |watch| &watch.0)
    }

    pub fn namespace(&self) -> &str {
        self.namespace.as_deref().unwrap_or(DEFAULT_NAMESPACE)
    }
}
