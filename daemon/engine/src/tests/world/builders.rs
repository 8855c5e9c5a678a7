//! Builds the commands that tests send, and the releases that simulated workers run.

use pmr_core::event::Address;
use pmr_core::protocol::{ControlCommand, ScaleAmount, SpecPatch};
use pmr_core::spec::{CallerContext, CanaryOptions, SettingDef, Settings, Spec};
use serde_json::Value;

use crate::ProbeFailure;

/// How the workers of one version of an app behave. Times are in milliseconds, and `None` means
/// never.
#[derive(Clone, Debug)]
pub(crate) struct Release {
    /// Whether the launch succeeds.
    pub(crate) launches: bool,
    /// The time from the launch until the worker's processes go idle.
    pub(crate) loads_after: Option<u64>,
    /// The time from the launch until the worker listens, and the address.
    pub(crate) listens: Option<(u64, Address)>,
    /// The time from the launch until the worker reports that it is ready.
    pub(crate) ready_after: Option<u64>,
    /// The time from the launch until the worker exits by itself, and the exit code.
    pub(crate) exits: Option<(u64, u8)>,
    /// The time from `Effect::Drain` until the worker has no connections.
    pub(crate) drains_after: Option<u64>,
    /// The time from `Effect::FinishRequests` until the worker has answered its requests.
    pub(crate) finishes_requests_after: Option<u64>,
    /// The time from `Effect::Stop` until the main process exits.
    pub(crate) stops_after: Option<u64>,
    /// The time from the exit of the main process until its children exit without `SIGKILL`.
    pub(crate) children_exit_after: Option<u64>,
    /// Whether `SIGKILL` ends the worker.
    pub(crate) is_killable: bool,
    /// Why the worker's probes fail, if they do. A test may change this while the worker runs.
    pub(crate) probe_failure: Option<ProbeFailure>,
}

impl Release {
    /// A server that behaves well.
    pub(crate) fn server() -> Self {
        Self {
            launches: true,
            loads_after: Some(0),
            listens: Some((100, tcp("[::]:80"))),
            ready_after: None,
            exits: None,
            drains_after: Some(50),
            finishes_requests_after: Some(0),
            stops_after: Some(10),
            children_exit_after: Some(0),
            is_killable: true,
            probe_failure: None,
        }
    }

    /// A program that never listens, and exits with `code` after `millis`.
    pub(crate) fn exiting(millis: u64, code: u8) -> Self {
        Self { listens: None, exits: Some((millis, code)), ..Self::server() }
    }
}

pub(crate) fn tcp(address: &str) -> Address {
    Address::Tcp(address.parse().unwrap())
}

pub(crate) fn probe_failure(not_accepting: bool) -> ProbeFailure {
    ProbeFailure { cause: "it answered 500".into(), not_accepting }
}

/// The failure of a probe whose connection the worker accepted.
pub(crate) fn bad_response() -> ProbeFailure {
    probe_failure(false)
}

/// Parses a JSON object with the keys of a process file.
fn parse_settings(json: Value) -> Settings {
    let mut settings = Settings::default();
    for (key, value) in json.as_object().unwrap() {
        SettingDef::named(key).unwrap().assign(&mut settings, value).unwrap();
    }
    settings
}

pub(crate) fn spec(name: &str, mut settings: Value) -> Spec {
    settings["script"] = "app".into();
    // The tests of probation ask for one. In the others it would only shift every time.
    if settings.get("probation").is_none() {
        settings["probation"] = 0.into();
    }
    Spec {
        name: name.into(),
        settings: parse_settings(settings),
        caller: CallerContext::default(),
        file: None,
        env_name: None,
    }
}

pub(crate) fn start(name: &str, settings: Value) -> ControlCommand {
    ControlCommand::Start(Box::new(spec(name, settings)))
}

pub(crate) fn replace(target: &str, overlap: bool, changes: Value) -> ControlCommand {
    let amendment = Box::new(SpecPatch { settings: parse_settings(changes), caller: None });
    ControlCommand::Replace { targets: vec![target.into()], overlap, amendment }
}

pub(crate) fn reload(target: &str, changes: Value) -> ControlCommand {
    replace(target, true, changes)
}

pub(crate) fn restart(target: &str, changes: Value) -> ControlCommand {
    replace(target, false, changes)
}

pub(crate) fn canary(reload: ControlCommand, percent: u8, hold: bool) -> ControlCommand {
    ControlCommand::Canary {
        reload: Box::new(reload),
        options: CanaryOptions { percent, hold, probation: None },
    }
}

pub(crate) fn promote(target: &str) -> ControlCommand {
    ControlCommand::Promote { targets: vec![target.into()] }
}

pub(crate) fn rollback(target: &str, generation: Option<u32>) -> ControlCommand {
    ControlCommand::Rollback { targets: vec![target.into()], generation }
}

pub(crate) fn scale(target: &str, size: ScaleAmount) -> ControlCommand {
    ControlCommand::Scale { target: target.into(), size }
}

pub(crate) fn stop(target: &str) -> ControlCommand {
    ControlCommand::Stop { targets: vec![target.into()] }
}

pub(crate) fn stop_all() -> ControlCommand {
    ControlCommand::Stop { targets: Vec::new() }
}
