//! Arguments of `pmr list`, and the sort order that `--sort` selects.

use std::cmp::Ordering;
use std::str::FromStr;

use clap::Args;
use pmr_core::protocol::report::WorkerRow;
use pmr_core::spec::DEFAULT_NAMESPACE;

#[derive(Args, Default)]
pub(crate) struct ListArgs {
    #[arg(value_name = "TARGET")]
    pub(crate) targets: Vec<String>,
    /// name, namespace, id, pid, status, uptime, cpu or memory; add :desc to reverse
    #[arg(long, value_name = "FIELD")]
    pub(crate) sort: Option<SortOrder>,
    /// Print "key : value" lines instead of a table
    #[arg(short, long)]
    pub(crate) mini_list: bool,
}

/// How to sort workers. Those that tie stay in order of id.
#[derive(Clone, Copy)]
pub(crate) struct SortOrder {
    compare: fn(&WorkerRow, &WorkerRow) -> Ordering,
    descending: bool,
}

impl Default for SortOrder {
    fn default() -> Self {
        Self { compare: |a, b| a.name.cmp(&b.name), descending: false }
    }
}

impl FromStr for SortOrder {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORMS: &str = "expected name, namespace, id, pid, status, uptime, cpu or memory, with :asc or :desc if you like";
        let (field, direction) = text.split_once(':').unwrap_or((text, "asc"));
        let compare: fn(&WorkerRow, &WorkerRow) -> Ordering = match field {
            "name" => Self::default().compare,
            "namespace" => |a, b| namespace(a).cmp(namespace(b)),
            "id" => |a, b| a.id.cmp(&b.id),
            "pid" => |a, b| a.pid.cmp(&b.pid),
            "status" => |a, b| a.status.to_string().cmp(&b.status.to_string()),
            "uptime" => |a, b| (a.since.is_some(), b.since).cmp(&(b.since.is_some(), a.since)),
            "cpu" => |a, b| a.cpu.total_cmp(&b.cpu),
            "memory" | "mem" => |a, b| a.memory.cmp(&b.memory),
            _ => return Err(FORMS),
        };
        ["asc", "desc"]
            .contains(&direction)
            .then_some(Self { compare, descending: direction == "desc" })
            .ok_or(FORMS)
    }
}

impl SortOrder {
    pub(crate) fn compare_rows(self, a: &WorkerRow, b: &WorkerRow) -> Ordering {
        let (first, second) = if self.descending { (b, a) } else { (a, b) };
        (self.compare)(first, second)
    }

    pub(crate) fn sort(self, rows: &mut [WorkerRow]) {
        rows.sort_by(|a, b| self.compare_rows(a, b).then(a.id.cmp(&b.id)));
    }
}

fn namespace(row: &WorkerRow) -> &str {
    row.namespace.as_deref().unwrap_or(DEFAULT_NAMESPACE)
}
