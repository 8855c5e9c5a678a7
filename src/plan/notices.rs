//! Tells the user about settings that are valid, but may not work as expected.

use super::mode::ModeChoice;
use super::program::{Program, ProgramKind};
use crate::spec::{Environment, ExecMode, Probe, Settings};

/// Returns the messages for [`super::Plan::notices`].
pub(super) fn collect(
    settings: &Settings,
    program: &Program,
    env: &Environment,
    missing_env_files: &[String],
    mode_choice: &ModeChoice,
) -> Vec<String> {
    let mut notices = Vec::new();

    for file in missing_env_files {
        notices.push(format!("the env_file {file} does not exist"));
    }
    if mode_choice.is_fork_for_capabilities {
        notices.push(format!(
            "{} has file capabilities, which port sharing would take away, so it runs in fork \
             mode. If it supports socket activation, --listen gives it cluster mode",
            program.executable().display()
        ));
    }
    if program.kind == ProgramKind::CommandLine && configures_interpreter(settings) {
        let notice = "interpreter and node_args do nothing for a command line; write them into it";
        notices.push(notice.to_owned());
    }
    if mode_choice.mode == ExecMode::Cluster && health_command_uses_http(settings) {
        let notice = "a health check's command reaches whichever worker is in service; give it a \
                      path to probe each on its own";
        notices.push(notice.to_owned());
    }

    if settings.keep_releases() == 0 && (settings.shared.is_some() || settings.disposable.is_some())
    {
        notices.push("shared and disposable do nothing without keep_releases".to_owned());
    }

    let has_unknown_time_zone = || env.get("TZ").is_some() && env.time_zone_from_tz().is_none();
    if settings.cron_restart.is_some() && has_unknown_time_zone() {
        notices.push("TZ names no time zone that this machine knows".to_owned());
    }
    if settings.wait_ready() && program.is_package_manager() {
        let notice = "npm and its like do not pass process.send on, so for --wait-ready start the \
                      script itself, or use NOTIFY_SOCKET";
        notices.push(notice.to_owned());
    }
    notices
}

fn configures_interpreter(settings: &Settings) -> bool {
    let has_args = settings.node_args.as_ref().is_some_and(|args| !args.is_empty());
    let has_interpreter = settings.interpreter.as_ref().is_some_and(|name| name != "none");
    has_args || has_interpreter
}

fn health_command_uses_http(settings: &Settings) -> bool {
    match settings.health_check().map(|check| &check.probe) {
        Some(Probe::Command(line)) => line.contains("curl ") || line.contains("wget "),
        _ => false,
    }
}
