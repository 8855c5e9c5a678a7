//! The daemon's history, as `pmr events --json` reports it.

use serde_json::Value;

use super::running::Running;
use super::wait::poll;
use super::{Sandbox, until};

/// Everything that has happened since it was created.
pub(crate) struct Events(Running);

impl Sandbox {
    #[track_caller]
    pub(crate) fn events(&self) -> Events {
        self.events_of("")
    }

    #[track_caller]
    pub(crate) fn events_of(&self, target: &str) -> Events {
        let mut stream = self.spawn(&format!("events {target} --json"));
        until("`pmr events` is subscribed", || stream.stderr().ends_with('\n'));
        assert!(stream.is_running(), "`pmr events` ended: {}", stream.stderr());
        Events(stream)
    }
}

impl Events {
    pub(crate) fn all(&self) -> Vec<Value> {
        let text = self.0.stdout();
        let whole_lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        whole_lines.map(|line| serde_json::from_str(line).expect("a line of JSON")).collect()
    }

    /// The order in which events of these kinds have come so far.
    pub(crate) fn sequence(&self, kinds: &[&'static str]) -> Vec<&'static str> {
        let kind_of = |event: &Value| kinds.iter().copied().find(|&kind| event["event"] == kind);
        self.all().iter().filter_map(kind_of).collect()
    }

    /// Waits for the first event of a kind.
    #[track_caller]
    pub(crate) fn first(&self, kind: &str) -> Value {
        self.first_n(kind, 1).remove(0)
    }

    /// Waits for the first `count` events of a kind.
    #[track_caller]
    pub(crate) fn first_n(&self, kind: &str, count: usize) -> Vec<Value> {
        let found = poll(|| {
            let matching = self.all().into_iter().filter(|event| event["event"] == kind);
            Some(matching.take(count).collect::<Vec<_>>()).filter(|found| found.len() == count)
        });
        let Some(found) = found else {
            panic!("timed out waiting for {count} `{kind}` in:\n{}", self.0.stdout());
        };
        found
    }
}
