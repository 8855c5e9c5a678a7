//! Pins the wire format between a local pmr and the agent, which may be different versions.
//!
//! The JSON here is what pmr 0.2 sends. Never change it to make a test pass: keep a field's wire
//! name with `#[serde(rename = "old")]` instead.

use pmr_core::protocol::report::WorkerRow;
use pmr_core::{Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::*;

const RELEASE_CONFIG_JSON: &str = concat!(
    r#"{"env_name":"live","repo":"/srv/shop.git","path":"/srv/shop","env":{"A":"1"},"#,
    r#""shared":["uploads/"],"keep":5,"post_setup":"a","pre_deploy":"b","post_deploy":"c"}"#,
);

/// Checks that `json` is written back unchanged after it is parsed as a `T`.
#[track_caller]
fn assert_round_trips<T: Serialize + DeserializeOwned>(json: &str) {
    let parsed: T = serde_json::from_str(json).unwrap();
    assert_eq!(serde_json::to_string(&parsed).unwrap(), json);
}

/// Checks that `message` is written as `json`, and that `json` can be read.
#[track_caller]
fn assert_wire_format<T: Serialize + DeserializeOwned>(message: T, json: &str) {
    assert_eq!(serde_json::to_string(&message).unwrap(), json);
    assert_round_trips::<T>(json);
}

#[track_caller]
fn assert_step_format(step: DeployStep, json: &str) {
    assert_wire_format(AgentRequest::Deploy(step), json);
}

fn commit() -> GitCommit {
    GitCommit { id: "1a2b".into(), subject: "Fix".into() }
}

fn release(name: &str) -> DeployRelease {
    DeployRelease { name: name.into(), commit: commit() }
}

#[test]
fn the_greeting_and_line_tags_are_unchanged() {
    assert_eq!(format!("{GREETING}{PROTOCOL_VERSION}"), "pmr agent, protocol 1");

    for (tag, encoded) in [
        (LineTag::Stdout, b"1text\n"),
        (LineTag::Stderr, b"2text\n"),
        (LineTag::Progress, b".text\n"),
        (LineTag::Reply, b"=text\n"),
    ] {
        assert_eq!(tag.encode_line(b"text"), encoded);
        assert!(LineTag::from_byte(encoded[0]) == Some(tag));
    }
}

#[test]
fn command_requests_are_unchanged() {
    assert_wire_format(
        AgentRequest::Run { args: vec!["reload".into(), "web".into()] },
        r#"{"run":{"words":["reload","web"]}}"#,
    );
    assert_wire_format(
        AgentRequest::List { targets: vec!["web".into()] },
        r#"{"list":{"targets":["web"]}}"#,
    );
}

#[test]
fn deploy_steps_are_unchanged() {
    let config = || serde_json::from_str(RELEASE_CONFIG_JSON).unwrap();
    assert_step_format(
        DeployStep::Begin { config: config(), lock_holder: Some("me".into()) },
        &[r#"{"deploy":{"enter":{"recipe":"#, RELEASE_CONFIG_JSON, r#","holder":"me"}}}"#].concat(),
    );
    assert_step_format(
        DeployStep::Begin { config: config(), lock_holder: None },
        &[r#"{"deploy":{"enter":{"recipe":"#, RELEASE_CONFIG_JSON, r#","holder":null}}}"#].concat(),
    );
    assert_step_format(DeployStep::Status, r#"{"deploy":"look"}"#);
    assert_step_format(
        DeployStep::Resolve { git_ref: Some("main".into()) },
        r#"{"deploy":{"resolve":{"git_ref":"main"}}}"#,
    );
    assert_step_format(
        DeployStep::Resolve { git_ref: None },
        r#"{"deploy":{"resolve":{"git_ref":null}}}"#,
    );
    assert_step_format(
        DeployStep::SetUp(release("r1")),
        r#"{"deploy":{"set_up":{"name":"r1","commit":{"id":"1a2b","subject":"Fix"}}}}"#,
    );
    assert_step_format(
        DeployStep::Release { release: release("r1"), process_file: "pmr.toml".into() },
        concat!(
            r#"{"deploy":{"release":{"release":{"name":"r1","#,
            r#""commit":{"id":"1a2b","subject":"Fix"}},"file":"pmr.toml"}}}"#,
        ),
    );
    assert_step_format(
        DeployStep::Revert { name: "r1".into() },
        r#"{"deploy":{"revert":{"name":"r1"}}}"#,
    );
    assert_step_format(DeployStep::Confirm, r#"{"deploy":"confirm"}"#);
    assert_step_format(DeployStep::RollBack, r#"{"deploy":"undo"}"#);
    assert_step_format(
        DeployStep::Exec { command: vec!["ls".into()] },
        r#"{"deploy":{"exec":{"words":["ls"]}}}"#,
    );
}

#[test]
fn success_and_error_replies_are_unchanged() {
    assert_wire_format::<Result<bool>>(Ok(true), r#"{"Ok":true}"#);
    assert_wire_format::<Result<bool>>(Err(Error::new("a")), r#"{"Err":{"cause":"a"}}"#);
    assert_wire_format::<Result<bool>>(
        Err(Error::new("a").next("b")),
        r#"{"Err":{"cause":"a","next_step":"b"}}"#,
    );
}

#[test]
fn deploy_replies_are_unchanged() {
    assert_wire_format::<Result<_>>(Ok(commit()), r#"{"Ok":{"id":"1a2b","subject":"Fix"}}"#);
    assert_wire_format::<Result<_>>(
        Ok(HostStatus::default()),
        r#"{"Ok":{"current":null,"history":[],"on_trial":null,"folders":[],"apps":[]}}"#,
    );

    let status = HostStatus {
        current: Some("r2".into()),
        history: vec![release("r1")],
        pending: Some(release("r2")),
        release_folders: vec!["r1".into(), "r2".into()],
        running_apps: vec![("web".into(), "r2".into())],
    };
    let json = concat!(
        r#"{"Ok":{"current":"r2","#,
        r#""history":[{"name":"r1","commit":{"id":"1a2b","subject":"Fix"}}],"#,
        r#""on_trial":{"name":"r2","commit":{"id":"1a2b","subject":"Fix"}},"#,
        r#""folders":["r1","r2"],"apps":[["web","r2"]]}}"#,
    );
    assert_wire_format::<Result<_>>(Ok(status), json);
}

#[test]
fn a_list_reply_with_every_field_is_unchanged() {
    for mode in ["fork", "cluster"] {
        for health in [r#""passing""#, r#""failing","cause":"timeout""#, r#""stalled""#] {
            let parts = [
                r#"{"Ok":[{"id":1,"name":"web","status":"online","restarts":2,"cpu":1.5,"#,
                r#""memory":3,"pid":4,"since":5,"mode":""#,
                mode,
                r#"","namespace":"shop","version":"1.0","#,
                r#""addresses":[{"tcp":"0.0.0.0:80"},{"udp":"[::]:53"},{"unix":"/web.sock"}],"#,
                r#""dropped":6,"logs_fail":true,"health":{"state":"#,
                health,
                r#"},"waits_for":["db"],"next_run_at":7}]}"#,
            ];
            assert_round_trips::<Result<Vec<WorkerRow>>>(&parts.concat());
        }
    }
}

#[test]
fn a_list_reply_with_no_optional_field_is_unchanged() {
    for status in ["launching", "online", "stopping", "stopped", "errored", "waiting_restart"] {
        let parts = [
            r#"{"Ok":[{"id":1,"name":"web","status":""#,
            status,
            r#"","restarts":0,"cpu":0.0,"memory":0,"pid":null,"since":null,"mode":null}]}"#,
        ];
        assert_round_trips::<Result<Vec<WorkerRow>>>(&parts.concat());
    }
}
