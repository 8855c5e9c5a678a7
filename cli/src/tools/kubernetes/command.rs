//! Builds a container's `pmr runtime` command, with a flag for each setting that pmr still applies.

use std::fmt::Display;

use pmr_core::spec::{ExecMode, HealthCheck, SettingDef, Settings};
use serde::Serialize;
use serde_json::{Value, json};

use super::app::ExportedApp;
use super::environment::{ContainerEnv, escape_references};

/// A low limit makes a crash loop end the container, so that Kubernetes sees the failure and pauses
/// a rollout.
const DEFAULT_MAX_RESTARTS: u32 = 3;

/// Returns the container's command, and removes the settings that become its flags. Secret
/// arguments are replaced by variables, which are added to `env`.
pub(super) fn take_command(
    app: &mut ExportedApp,
    env: &mut ContainerEnv,
    defaults_to_cluster: bool,
) -> Vec<String> {
    let name_flag = format!("--name={}", escape_references(&app.name));
    let mut builder =
        PodCommandBuilder { words: vec!["pmr".into(), "runtime".into(), name_flag], env };

    let settings = &mut app.settings;
    builder.take_launch_settings(settings);
    builder.take_exec_mode(settings, defaults_to_cluster);
    builder.take_health_settings(settings);
    builder.take_restart_settings(settings);
    builder.take_durations(settings);
    builder.take_stop_settings(settings);
    builder.take_log_settings(settings);
    builder.take_script_and_args(settings);
    builder.words
}

struct PodCommandBuilder<'a> {
    words: Vec<String>,
    env: &'a mut ContainerEnv,
}

impl PodCommandBuilder<'_> {
    fn take_launch_settings(&mut self, settings: &mut Settings) {
        self.add_setting("cwd", settings.cwd.take());
        self.add_setting("interpreter", settings.interpreter.take());

        let node_args = settings.node_args.take().unwrap_or_default();
        let node_args = shlex::try_join(node_args.iter().map(String::as_str)).unwrap_or_default();
        if !node_args.is_empty() {
            self.add_setting("node_args", Some(node_args));
        }
    }

    fn take_exec_mode(&mut self, settings: &mut Settings, defaults_to_cluster: bool) {
        let default_mode = defaults_to_cluster.then_some(ExecMode::Cluster);
        let has_instances = settings.instances.take().is_some();
        match settings.exec_mode.take().or(default_mode) {
            Some(mode) => self.words.push(format!("--{mode}")),
            // Setting `instances` puts a Node script in cluster mode, and no other kind of app.
            None => self.add_switch("--instances=1", has_instances),
        }

        // Only the port is kept. A pod does not have the server's address, and nothing outside the
        // pod can reach its loopback address.
        for listen in settings.listen.take().unwrap_or_default() {
            let place = match listen.path() {
                Some(path) => format!("unix:{path}"),
                None => listen.address.port().to_string(),
            };
            self.add_setting("listen", Some(format!("{}={place}", listen.fd_name())));
        }
    }

    fn take_health_settings(&mut self, settings: &mut Settings) {
        self.add_switch("--wait-ready", settings.wait_ready.take() == Some(true));
        match settings.health_check() {
            Some(check) if check.headers.has_secret() => {
                let reference = self.env.add_secret_argument("all of --health-check");
                self.words.push(format!("--health-check={reference}"));
            }
            check => self.add_json_setting("health_check", check.map(health_check_json)),
        }
        settings.health_check = None;
        self.add_json_setting("unhandled_rejections", settings.unhandled_rejections.take());
    }

    fn take_restart_settings(&mut self, settings: &mut Settings) {
        let max_restarts = settings.max_restarts.take().unwrap_or(DEFAULT_MAX_RESTARTS);
        if settings.autorestart.take() == Some(false) {
            self.words.push("--no-autorestart".to_owned());
        } else {
            self.add_setting("max_restarts", Some(max_restarts));
        }

        let exit_codes = settings.stop_exit_codes.take().unwrap_or_default();
        if !exit_codes.is_empty() {
            let exit_codes: Vec<String> = exit_codes.iter().map(u8::to_string).collect();
            self.add_setting("stop_exit_codes", Some(exit_codes.join(",")));
        }
        self.add_json_setting("cron_restart", settings.cron_restart.take());
    }

    fn take_durations(&mut self, settings: &mut Settings) {
        self.add_setting("listen_timeout", settings.listen_timeout.take());
        self.add_setting("settle_time", settings.settle_time.take());
        self.add_setting("min_uptime", settings.min_uptime.take());
        self.add_setting("restart_delay", settings.restart_delay.take());
        self.add_setting("exp_backoff_restart_delay", settings.exp_backoff_restart_delay.take());

        // The drain timeout is always given. Without it, a shutdown would use a shorter default
        // that is meant for `docker stop`.
        self.add_setting("drain_timeout", Some(settings.drain_timeout()));
        settings.drain_timeout = None;
        self.add_setting("kill_timeout", settings.kill_timeout.take());
    }

    fn take_stop_settings(&mut self, settings: &mut Settings) {
        self.add_setting("kill_signal", settings.kill_signal.take());
        self.add_setting("kill_mode", settings.kill_mode.take());
        self.add_switch("--no-close-keep-alive", settings.close_keep_alive.take() == Some(false));
        self.add_switch("--no-treekill", settings.treekill.take() == Some(false));
        let shutdown_with_message = settings.shutdown_with_message.take() == Some(true);
        self.add_switch("--shutdown-with-message", shutdown_with_message);
    }

    fn take_log_settings(&mut self, settings: &mut Settings) {
        self.add_switch("--tty", settings.tty.take() == Some(true));
        self.add_switch("--time", settings.time.take() == Some(true));
        self.add_json_setting("log_date_format", settings.log_date_format.take());
        self.add_json_setting("log_type", settings.log_type.take());
        self.add_switch("--disable-logs", settings.disable_logs.take() == Some(true));
    }

    fn take_script_and_args(&mut self, settings: &mut Settings) {
        if let Some(script) = settings.script.take() {
            self.words.push(self.env.convert_argument("the script", &script));
        }

        let args = settings.args.take().unwrap_or_default();
        if !args.is_empty() {
            self.words.push("--".to_owned());
            self.words.extend(self.env.convert_arguments("args", &args));
        }
    }

    /// Adds `--FLAG=VALUE` for the setting named `key`, unless `value` is `None`.
    fn add_setting(&mut self, key: &str, value: Option<impl Display>) {
        let flag = SettingDef::named(key).and_then(|setting| setting.flags.first());
        if let Some(flag) = flag
            && let Some(value) = value
        {
            let description = format!("all of --{}", flag.long);
            let value = self.env.convert_argument(&description, &value.to_string());
            self.words.push(format!("--{}={value}", flag.long));
        }
    }

    /// Adds a setting whose flag takes its JSON form. A JSON string loses its quotes.
    fn add_json_setting(&mut self, key: &str, value: Option<impl Serialize>) {
        let text = value.map(|value| match json!(value) {
            Value::String(text) => text,
            other => other.to_string(),
        });
        self.add_setting(key, text);
    }

    fn add_switch(&mut self, flag: &str, is_on: bool) {
        if is_on {
            self.words.push(flag.to_owned());
        }
    }
}

/// Returns a health check as JSON in which each duration has a unit. pmr refuses a bare number of
/// milliseconds under 100, because it was probably meant as seconds.
fn health_check_json(check: &HealthCheck) -> Value {
    let mut json = json!(check);
    json["interval"] = check.interval.to_string().into();
    json["timeout"] = check.timeout.to_string().into();
    json["grace_period"] = check.grace_period.to_string().into();
    json
}
