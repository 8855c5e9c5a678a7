//! The state of apps and workers, as `pmr jlist` reports it. Each call runs that command again.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::{Process, Sandbox, wait_for_value, wait_until};

/// One entry of `pmr jlist`, with the fields that most tests need already parsed.
#[derive(Debug)]
pub(crate) struct Slot {
    /// The name of the app.
    pub(crate) name: String,
    pub(crate) id: u64,
    /// The worker's main process, or `Process(0)` if the slot has no worker.
    pub(crate) process: Process,
    pub(crate) status: String,
    pub(crate) restarts: u64,
    /// The whole entry.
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

    /// Returns a field of the entry's `pm2_env` object, which has the fields that pm2 also reports.
    pub(crate) fn pm2_env(&self, field: &str) -> &Value {
        &self.json["pm2_env"][field]
    }

    /// Returns a field of the entry's `pmr` object, which has the fields that only pmr reports.
    pub(crate) fn pmr(&self, field: &str) -> &Value {
        &self.json["pmr"][field]
    }

    /// Returns the record of the most recent exit of a worker in this slot.
    #[track_caller]
    pub(crate) fn last_exit(&self) -> &Value {
        self.pmr("exits").as_array().and_then(|exits| exits.last()).expect("an exit on record")
    }

    /// Returns the environment that the worker really has, from `/proc`.
    #[track_caller]
    pub(crate) fn worker_env(&self) -> BTreeMap<String, String> {
        // `/proc/PID/environ` reads as empty in the middle of an `exec`.
        wait_for_value("the worker has an environment", || {
            Some(self.process.env()).filter(|env| env.contains_key("pm_id"))
        })
    }

    /// Asserts that the worker has each `NAME=value` in `expected`, and that each bare `NAME` in
    /// `expected` is not set.
    #[track_caller]
    pub(crate) fn assert_env(&self, expected: &[&str]) {
        let env = self.worker_env();
        let mut actual = Vec::new();
        for entry in expected {
            let name = entry.split('=').next().unwrap();
            match env.get(name) {
                Some(value) => actual.push(format!("{name}={value}")),
                None => actual.push(name.to_owned()),
            }
        }
        assert_eq!(actual, expected, "{}", self.name);
    }

    fn is_serving(&self) -> bool {
        self.status == "online" && self.pmr("addresses").get(0).is_some()
    }
}

impl Sandbox {
    /// Returns the slots of all apps.
    #[track_caller]
    pub(crate) fn slots(&self) -> Vec<Slot> {
        let list = self.ok("jlist").json();
        let parse = |json| Slot::parse(json).unwrap_or_else(|| panic!("malformed entry: {json}"));
        list.as_array().expect("an array").iter().map(parse).collect()
    }

    /// Returns the only slot. The test fails if there is not exactly one.
    #[track_caller]
    pub(crate) fn slot(&self) -> Slot {
        let [slot] = self.slots().try_into().expect("exactly one slot");
        slot
    }

    /// Returns the first slot of the app `name`.
    #[track_caller]
    pub(crate) fn slot_of(&self, name: &str) -> Slot {
        let slots = self.slots();
        let names: Vec<String> = slots.iter().map(|slot| slot.name.clone()).collect();
        let Some(slot) = slots.into_iter().find(|slot| slot.name == name) else {
            panic!("no {name} among {names:?}");
        };
        slot
    }

    /// Returns the app name of each slot.
    #[track_caller]
    pub(crate) fn names(&self) -> Vec<String> {
        self.slots().into_iter().map(|slot| slot.name).collect()
    }

    /// Returns the status of each slot.
    #[track_caller]
    pub(crate) fn statuses(&self) -> Vec<String> {
        self.slots().into_iter().map(|slot| slot.status).collect()
    }

    /// Returns the restart count of each slot.
    #[track_caller]
    pub(crate) fn restart_counts(&self) -> Vec<u64> {
        self.slots().iter().map(|slot| slot.restarts).collect()
    }

    /// Returns the main process of each slot that has a worker.
    #[track_caller]
    pub(crate) fn workers(&self) -> BTreeSet<Process> {
        self.slots().iter().map(|slot| slot.process).filter(|process| process.0 != 0).collect()
    }

    /// Waits until the only slot satisfies `condition`, and returns the slot.
    #[track_caller]
    pub(crate) fn wait_for_slot(
        &self,
        description: &str,
        condition: impl Fn(&Slot) -> bool,
    ) -> Slot {
        wait_for_value(description, || Some(self.slot()).filter(&condition))
    }

    /// Waits until the only slot has `status`, and returns the slot.
    #[track_caller]
    pub(crate) fn wait_for_status(&self, status: &str) -> Slot {
        self.wait_for_slot(&format!("the app is {status}"), |slot| slot.status == status)
    }

    /// Runs `pmr start ARGS` for a server, and waits until every worker listens.
    ///
    /// The wait is needed because `start` may return before the workers listen: with no settle time,
    /// or if they pause first.
    #[track_caller]
    pub(crate) fn start_server(&self, args: &str) {
        self.ok(&format!("start {args}"));
        self.wait_until_serving();
    }

    /// Waits until every slot of every app is online and listens on an address.
    #[track_caller]
    pub(crate) fn wait_until_serving(&self) {
        wait_until("every worker listens", || self.slots().iter().all(Slot::is_serving));
    }
}
