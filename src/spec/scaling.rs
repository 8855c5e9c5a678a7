//! How many workers an app may have, and by what load.

use std::fmt::{
    Display, {self},
};
use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::table::{Table, Tabular};
use super::{Instances, Millis};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Autoscale {
    min: Instances,
    max: Instances,
    /// The percent of one CPU that a worker should use on average.
    pub cpu: u32,
    /// How long the load must be too high, or too low.
    pub up_after: Millis,
    pub down_after: Millis,
}

impl Autoscale {
    /// The nearest to `count` that is allowed on a machine with so many CPUs.
    pub fn clamp(&self, count: u32, cpus: u32) -> u32 {
        count.min(self.max.count(cpus)).max(self.min.count(cpus))
    }
}

impl Tabular for Autoscale {
    const PLACEHOLDER: &'static str = "MIN-MAX";
    const FORMS: &'static str =
        "a range such as 2-8, the same with a percent of CPU as in 2-8@70, none, or a table";
    const KEYS: &'static [&'static str] = &["min", "max", "cpu", "up_after", "down_after"];

    fn expand(text: &str) -> Option<Value> {
        let (range, cpu) =
            text.split_once('@').map_or((text, None), |(range, cpu)| (range, Some(cpu)));
        let (min, max) = range.split_once('-')?;
        Some(json!({"min": min, "max": max, "cpu": cpu.map(|cpu| cpu.trim_end_matches('%'))}))
    }

    fn from_table(table: &Table) -> Result<Self, String> {
        let min = table.get("min")?.unwrap_or(Instances(1));
        let max: Instances = table.get("max")?.ok_or("it has no max")?;
        if min.0 < 1 || (1..min.0).contains(&max.0) {
            return Err("min must be at least 1, and no more than max".to_owned());
        }
        Ok(Self {
            min,
            max,
            cpu: table.get("cpu")?.map_or(70, NonZeroU32::get),
            up_after: table.span("up_after", 10_000)?,
            down_after: table.span("down_after", 60_000)?,
        })
    }
}

impl Display for Autoscale {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.max.0 {
            0 => write!(f, "{} to one for each CPU", self.min.0),
            max @ 1.. => write!(f, "{} to {max} workers", self.min.0),
            fewer => write!(f, "{} to {} fewer than CPUs", self.min.0, -fewer),
        }?;
        write!(f, ", at {}% CPU", self.cpu)
    }
}
