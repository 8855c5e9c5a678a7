//! Safe releases: probation, canaries, history, rollback and hooks.

mod canary;
mod frozen;
mod hooks;
mod probation;
mod reports;
mod rollback;

use std::collections::BTreeSet;

use serde_json::Value;

use crate::harness::{EventStream, Process, Sandbox};

/// A Node server, and a server that pmr has to trace to move its keep-alive clients.
const KEEP_ALIVE_SERVERS: [&str; 2] = ["server.js", "keep-alive.py"];

/// Waits until `count` workers have been launched since `events` began, and returns them.
#[track_caller]
fn launched_workers(events: &EventStream, count: usize) -> BTreeSet<Process> {
    events
        .wait_for_n("launched", count)
        .iter()
        .map(|event| Process::from_json(&event["pid"]))
        .collect()
}

/// Returns the history of the only app, oldest generation first.
#[track_caller]
fn history(pmr: &Sandbox) -> Vec<Value> {
    pmr.ok("history --json").json()[0]["generations"].as_array().unwrap().clone()
}

/// Returns the number and the state of each generation, as in `2 rejected`.
#[track_caller]
fn history_states(pmr: &Sandbox) -> Vec<String> {
    let describe =
        |past: &Value| format!("{} {}", past["generation"], past["state"].as_str().unwrap());
    history(pmr).iter().map(describe).collect()
}
