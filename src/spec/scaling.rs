//! The value of the `autoscale` setting.

use std::fmt::{self, Display};
use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::table::{FromSettingTable, SettingTable};
use super::{Instances, Millis};

const DEFAULT_CPU_PERCENT: u32 = 70;
const DEFAULT_UP_AFTER: Millis = Millis(10_000);
const DEFAULT_DOWN_AFTER: Millis = Millis(60_000);

/// The rule by which the daemon adjusts an app's number of workers to its CPU load.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Autoscale {
    min: Instances,
    max: Instances,
    /// The target for the average load of a worker, in percent of one CPU.
    pub cpu: u32,
    /// How long the load must stay too high before workers are added.
    pub up_after: Millis,
    /// How long the load must stay too low before workers are removed.
    pub down_after: Millis,
}

impl Autoscale {
    /// Limits `count` to the range that the rule allows on a machine with `cpus` CPUs.
    pub fn clamp(&self, count: u32, cpus: u32) -> u32 {
        // A maximum that is relative to the CPUs can be below the minimum. The minimum then wins,
        // whereas `u32::clamp` would panic.
        count.min(self.max.count(cpus)).max(self.min.count(cpus))
    }
}

impl FromSettingTable for Autoscale {
    const PLACEHOLDER: &'static str = "MIN-MAX";
    const FORMS: &'static str =
        "a range such as 2-8, the same with a percent of CPU as in 2-8@70, none, or a table";
    const KEYS: &'static [&'static str] = &["min", "max", "cpu", "up_after", "down_after"];

    fn expand_short_form(text: &str) -> Option<Value> {
        let (range, cpu) = match text.split_once('@') {
            Some((range, cpu)) => (range, Some(cpu.trim_end_matches('%'))),
            None => (text, None),
        };
        let (min, max) = range.split_once('-')?;
        Some(json!({"min": min, "max": max, "cpu": cpu}))
    }

    fn from_table(table: &SettingTable) -> Result<Self, String> {
        let min = table.get("min")?.unwrap_or(Instances(1));
        let max: Instances = table.get("max")?.ok_or("it has no max")?;

        // A maximum of 0 or less is relative to the CPUs, and cannot be compared yet.
        let is_max_below_min = max.0 > 0 && max.0 < min.0;
        if min.0 < 1 || is_max_below_min {
            return Err("min must be at least 1, and no more than max".to_owned());
        }

        Ok(Self {
            min,
            max,
            cpu: table.get("cpu")?.map_or(DEFAULT_CPU_PERCENT, NonZeroU32::get),
            up_after: table.duration_or("up_after", DEFAULT_UP_AFTER)?,
            down_after: table.duration_or("down_after", DEFAULT_DOWN_AFTER)?,
        })
    }
}

impl Display for Autoscale {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let min = self.min.0;
        match self.max.0 {
            0 => write!(f, "{min} to one for each CPU")?,
            max @ 1.. => write!(f, "{min} to {max} workers")?,
            negative => write!(f, "{min} to {} fewer than CPUs", -negative)?,
        }
        write!(f, ", at {}% CPU", self.cpu)
    }
}
