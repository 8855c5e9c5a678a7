//! Arguments of `pmr list`, and the sort order that `--sort` selects.

use std::cmp::{Ordering, Reverse};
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

/// The value of `--sort`. The default order is by name, ascending.
#[derive(Clone, Copy, Default)]
pub(crate) struct SortOrder {
    field: SortField,
    descending: bool,
}

#[derive(Clone, Copy, Default)]
enum SortField {
    #[default]
    Name,
    Namespace,
    Id,
    Pid,
    Status,
    Uptime,
    Cpu,
    Memory,
}

impl FromStr for SortOrder {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected name, namespace, id, pid, status, uptime, cpu or memory, \
                                with :asc or :desc if you like";

        let (field, direction) = text.split_once(':').unwrap_or((text, "asc"));
        let field = match field {
            "name" => SortField::Name,
            "namespace" => SortField::Namespace,
            "id" => SortField::Id,
            "pid" => SortField::Pid,
            "status" => SortField::Status,
            "uptime" => SortField::Uptime,
            "cpu" => SortField::Cpu,
            "memory" | "mem" => SortField::Memory,
            _ => return Err(EXPECTED),
        };
        let descending = match direction {
            "asc" => false,
            "desc" => true,
            _ => return Err(EXPECTED),
        };
        Ok(Self { field, descending })
    }
}

impl SortOrder {
    pub(crate) fn compare_rows(self, a: &WorkerRow, b: &WorkerRow) -> Ordering {
        let ascending = match self.field {
            SortField::Name => a.name.cmp(&b.name),
            SortField::Namespace => namespace(a).cmp(namespace(b)),
            SortField::Id => a.id.cmp(&b.id),
            SortField::Pid => a.pid.cmp(&b.pid),
            SortField::Status => a.status.to_string().cmp(&b.status.to_string()),
            // A later launch means a shorter uptime. A worker that is not running comes first.
            SortField::Uptime => a.since.map(Reverse).cmp(&b.since.map(Reverse)),
            SortField::Cpu => a.cpu.total_cmp(&b.cpu),
            SortField::Memory => a.memory.cmp(&b.memory),
        };
        if self.descending { ascending.reverse() } else { ascending }
    }

    /// Sorts `rows`. Rows that compare equal are ordered by id.
    pub(crate) fn sort(self, rows: &mut [WorkerRow]) {
        rows.sort_by(|a, b| self.compare_rows(a, b).then(a.id.cmp(&b.id)));
    }
}

fn namespace(row: &WorkerRow) -> &str {
    row.namespace.as_deref().unwrap_or(DEFAULT_NAMESPACE)
}
