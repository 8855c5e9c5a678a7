//! The daemon's lifecycle events, as `pmr events --json` reports them.

use serde_json::Value;

use super::wait::poll;
use super::{RunningCommand, Sandbox, json_lines, wait_until};

/// A subscription that collects every event from the moment when it was created.
///
/// The "kind" of an event is its `event` field, such as `launched` or `exited`.
pub(crate) struct EventStream {
    command: RunningCommand,
}

impl Sandbox {
    /// Subscribes to the events of all apps. A daemon must be running.
    #[track_caller]
    pub(crate) fn events(&self) -> EventStream {
        self.events_of("")
    }

    /// Subscribes to the events of one target, such as an app's name or a slot's id.
    #[track_caller]
    pub(crate) fn events_of(&self, target: &str) -> EventStream {
        let mut command = self.spawn(&format!("events {target} --json"));
        wait_until("`pmr events` is subscribed", || command.stderr().ends_with('\n'));
        assert!(command.is_running(), "`pmr events` ended: {}", command.stderr());
        EventStream { command }
    }
}

impl EventStream {
    /// Returns the events that have arrived so far.
    pub(crate) fn all(&self) -> Vec<Value> {
        json_lines(&self.command.stdout())
    }

    /// Returns the kind of each event so far, in order, leaving out those that are not in `kinds`.
    pub(crate) fn sequence(&self, kinds: &[&'static str]) -> Vec<&'static str> {
        let kind_of = |event: &Value| kinds.iter().copied().find(|&kind| event["event"] == kind);
        self.all().iter().filter_map(kind_of).collect()
    }

    /// Waits for the first event of a kind. Calling this again returns the same event.
    #[track_caller]
    pub(crate) fn wait_for(&self, kind: &str) -> Value {
        self.wait_for_n(kind, 1).remove(0)
    }

    /// Waits for the first `count` events of a kind.
    #[track_caller]
    pub(crate) fn wait_for_n(&self, kind: &str, count: usize) -> Vec<Value> {
        let events = poll(|| {
            let matching = self.all().into_iter().filter(|event| event["event"] == kind);
            let events: Vec<Value> = matching.take(count).collect();
            (events.len() == count).then_some(events)
        });
        let Some(events) = events else {
            panic!("timed out waiting for {count} `{kind}` in:\n{}", self.command.stdout());
        };
        events
    }
}
