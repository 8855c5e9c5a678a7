//! The daemon's state, as `pmr jlist` reports it.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{Process, Sandbox, eventually};

/// One entry of `jlist`, with the fields that most tests need picked out.
#[derive(Debug)]
pub(crate) struct Slot {
    pub(crate) name: String,
    pub(crate) id: u64,
    /// `Process(0)` if the slot is empty.
    pub(crate) process: Process,
    pub(crate) status: String,
    pub(crate) restarts: u64,
    pub(crate) json: Value,
}

impl Slot {
    fn parse(json: &Value) -> Option<Self> {
        Some(Self {
            name: json["name"].as_str()?.to_owned(),
            id: json["pm_id"].as_u64()?,
            process: Process(json["pid"].as_u64()?.try_into().ok()?),
            status: json["pm2_env"]["status"].as_str()?.to_owned(),
            restarts: json["pm2_env"]["restart_time"].as_u64()?,
            json: json.clone(),
        })
    }

    pub(crate) fn pm2_env(&self, field: &str) -> &Value {
        &self.json["pm2_env"][field]
    }

    pub(crate) fn pmr(&self, field: &str) -> &Value {
        &self.json["pmr"][field]
    }

    #[track_caller]
    pub(crate) fn last_exit(&self) -> &Value {
        self.pmr("exits").as_array().and_then(|exits| exits.last()).expect("an exit on record")
    }

    fn is_serving(&self) -> bool {
        self.status == "online" && self.pmr("addresses").get(0).is_some()
    }
}

impl Sandbox {
    #[track_caller]
    pub(crate) fn slots(&self) -> Vec<Slot> {
        let list = self.ok("jlist").json();
        let parse = |json| Slot::parse(json).unwrap_or_else(|| panic!("malformed entry: {json}"));
        list.as_array().expect("an array").iter().map(parse).collect()
    }

    /// The slot of a test that has only one.
    #[track_caller]
    pub(crate) fn slot(&self) -> Slot {
        let [slot] = self.slots().try_into().expect("exactly one slot");
        slot
    }

    #[track_caller]
    pub(crate) fn wait_for_slot(&self, what: &str, holds: impl Fn(&Slot) -> bool) -> Slot {
        eventually(what, || Some(self.slot()).filter(&holds))
    }

    #[track_caller]
    pub(crate) fn wait_for_status(&self, status: &str) -> Slot {
        self.wait_for_slot(&format!("the app is {status}"), |slot| slot.status == status)
    }

    /// The main processes of all workers.
    #[track_caller]
    pub(crate) fn workers(&self) -> BTreeSet<Process> {
        self.slots().iter().map(|slot| slot.process).filter(|process| process.0 != 0).collect()
    }

    /// `pmr start ARGS` for a server in cluster mode. On a busy machine `start` may return
    /// because the settle time is over, so this also waits until every worker listens.
    #[track_caller]
    pub(crate) fn serve(&self, args: &str) {
        self.ok(&format!("start {args}"));
        self.wait_until_serving();
    }

    #[track_caller]
    pub(crate) fn wait_until_serving(&self) {
        super::until("every worker listens", || self.slots().iter().all(Slot::is_serving));
    }
}
