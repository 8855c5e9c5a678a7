//! The `pmr runtime` command of a pod.

use std::fmt::Display;

use pmr_core::spec::{ExecMode, HealthCheck, ListenAddress, Millis, SettingDef};
use serde::Serialize;
use serde_json::{Value, json};

use super::ExportedApp;
use super::environment::{ContainerEnv, literal};

/// After these a crash loop ends the container, so that Kubernetes sees it and holds a rollout.
const MOST_RESTARTS: u32 = 3;

/// A bare number under 100 would be refused as a likely mistake for seconds.
fn as_typed(check: &HealthCheck) -> Value {
    let mut table = json!(check);
    let spans = [
        ("interval", check.interval),
        ("timeout", check.timeout),
        ("grace_period", check.grace_period),
    ];
    spans.into_iter().for_each(|(key, span)| table[key] = span.to_string().into());
    table
}

struct PodCommandBuilder<'a> {
    words: Vec<String>,
    env: &'a mut ContainerEnv,
}

impl PodCommandBuilder<'_> {
    fn value(&mut self, key: &str, value: Option<impl Display>) {
        let flag = SettingDef::named(key).and_then(|setting| setting.flags.first());
        if let (Some(flag), Some(value)) = (flag, value) {
            let value =
                self.env.words(&format!("all of --{}", flag.long), &[value.to_string()]).concat();
            self.words.push(format!("--{}={value}", flag.long));
        }
    }

    /// For a value that a flag spells as JSON does.
    fn json(&mut self, key: &str, value: Option<impl Serialize>) {
        let text = |value: Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        self.value(key, value.map(|value| text(json!(value))));
    }

    fn switch(&mut self, flag: &str, is_on: bool) {
        self.words.extend(is_on.then(|| flag.to_owned()));
    }
}

/// `is_several` says that the app had more than one worker, or could have.
pub(super) fn take(app: &mut ExportedApp, env: &mut ContainerEnv, is_several: bool) -> Vec<String> {
    let mut line = PodCommandBuilder { words: vec!["pmr".into(), "runtime".into()], env };
    let s = &mut app.settings;
    line.words.push(format!("--name={}", literal(&app.name)));
    line.value("cwd", s.cwd.take());
    line.value("interpreter", s.interpreter.take());
    let node_args = s.node_args.take().unwrap_or_default();
    let node_args = shlex::try_join(node_args.iter().map(String::as_str)).unwrap_or_default();
    line.value("node_args", Some(node_args).filter(|words| !words.is_empty()));
    match s.exec_mode.take().or(is_several.then_some(ExecMode::Cluster)) {
        Some(mode) => line.words.push(format!("--{mode}")),
        // That makes a cluster of a Node script, and of nothing else.
        None => line.switch("--instances=1", s.instances.is_some()),
    }
    s.instances = None;
    // In a pod, the address that a server had is not there, and loopback reaches nobody.
    for ListenAddress { name, address } in s.listen.take().unwrap_or_default() {
        line.value("listen", Some(format!("{name}={}", address.port())));
    }
    line.switch("--wait-ready", s.wait_ready.take() == Some(true));
    line.json("health_check", s.health_check().map(as_typed));
    s.health_check = None;
    line.json("unhandled_rejections", s.unhandled_rejections.take());

    if s.autorestart.take() == Some(false) {
        s.max_restarts = None;
        line.switch("--no-autorestart", true);
    } else {
        line.value("max_restarts", Some(s.max_restarts.take().unwrap_or(MOST_RESTARTS)));
    }
    let codes = s.stop_exit_codes.take().filter(|codes| !codes.is_empty());
    let codes = codes.map(|codes| Vec::from_iter(codes.iter().map(u8::to_string)).join(","));
    line.value("stop_exit_codes", codes);
    line.json("cron_restart", s.cron_restart.take());
    // Left unsaid, it would be the shorter one that fits `docker stop`.
    s.drain_timeout = Some(s.drain_timeout());
    let spans: [(&str, &mut Option<Millis>); 7] = [
        ("listen_timeout", &mut s.listen_timeout),
        ("settle_time", &mut s.settle_time),
        ("min_uptime", &mut s.min_uptime),
        ("restart_delay", &mut s.restart_delay),
        ("exp_backoff_restart_delay", &mut s.exp_backoff_restart_delay),
        ("drain_timeout", &mut s.drain_timeout),
        ("kill_timeout", &mut s.kill_timeout),
    ];
    spans.into_iter().for_each(|(key, span)| line.value(key, span.take()));
    line.value("kill_signal", s.kill_signal.take());
    line.switch("--no-treekill", s.treekill.take() == Some(false));
    line.switch("--shutdown-with-message", s.shutdown_with_message.take() == Some(true));

    line.switch("--time", s.time.take() == Some(true));
    line.json("log_date_format", s.log_date_format.take());
    line.json("log_type", s.log_type.take());
    line.switch("--disable-logs", s.disable_logs.take() == Some(true));

    let script = Vec::from_iter(s.script.take());
    let args = s.args.take().unwrap_or_default();
    let PodCommandBuilder { mut words, env } = line;
    words.extend(env.words("the script", &script));
    words.extend((!args.is_empty()).then(|| "--".to_owned()));
    words.extend(env.words("args", &args));
    words
}
