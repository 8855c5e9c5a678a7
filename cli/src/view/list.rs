//! The table of workers.

use pmr_core::event::Address;
use pmr_core::protocol::report::{HealthStatus, WorkerRow};

use super::format::{format_bytes, format_time_until, format_uptime, status_cell};
use super::output::{AnsiStyle, TerminalInfo};
use super::sanitize::sanitize;
use super::table::{CellOverflow, TableCell, TextTable};
use crate::args::SortOrder;

/// A longer one is shortened before any column goes.
const ENOUGH_OF_A_NAME: usize = 32;

struct ListColumn {
    title: &'static str,
    /// On a narrow terminal the columns with the lowest go first. Those with none stay.
    worth: Option<u8>,
    /// An empty cell says nothing, and a column of them is left out.
    cell: fn(&WorkerRow) -> TableCell,
}

#[rustfmt::skip]
const COLUMNS: [ListColumn; 17] = [
    ListColumn { title: "id", worth: None, cell: |row| row.id.into() },
    ListColumn { title: "name", worth: None, cell: |row| (&row.name).into() },
    ListColumn { title: "namespace", worth: Some(1), cell: |row| optional(row.namespace.as_ref()) },
    ListColumn { title: "version", worth: Some(0), cell: |row| optional(row.version.as_ref()) },
    ListColumn { title: "mode", worth: Some(3), cell: |row| optional(row.mode) },
    ListColumn { title: "port", worth: Some(2), cell: ports },
    ListColumn { title: "pid", worth: Some(5), cell: |row| row.pid.unwrap_or(0).into() },
    ListColumn { title: "uptime", worth: Some(7), cell: |row| format_uptime(row.since).into() },
    ListColumn { title: "↺", worth: Some(8), cell: |row| row.restarts.into() },
    ListColumn { title: "status", worth: None, cell: |row| status_cell(row.status) },
    ListColumn { title: "cpu", worth: Some(4), cell: |row| format_args!("{:.0}%", row.cpu).into() },
    ListColumn { title: "mem", worth: Some(6), cell: |row| format_bytes(row.memory).into() },
    ListColumn { title: "dropped", worth: None, cell: |row| alarm(row.dropped > 0, row.dropped) },
    ListColumn { title: "logs", worth: None, cell: |row| alarm(row.logs_fail, "failing") },
    ListColumn { title: "health", worth: None, cell: health },
    ListColumn { title: "waits for", worth: None, cell: waits_for },
    ListColumn { title: "next run", worth: Some(4), cell: |row| optional(row.next_run_at.map(format_time_until)) },
];

fn optional(value: Option<impl Into<TableCell>>) -> TableCell {
    value.map(Into::into).unwrap_or_default()
}

fn alarm(is_raised: bool, text: impl Into<TableCell>) -> TableCell {
    optional(is_raised.then_some(text)).styled(AnsiStyle::RED)
}

fn health(row: &WorkerRow) -> TableCell {
    let style =
        if row.health == Some(HealthStatus::Passing) { AnsiStyle::GREEN } else { AnsiStyle::RED };
    optional(row.health.as_ref()).styled(style)
}

fn waits_for(row: &WorkerRow) -> TableCell {
    TableCell::from(row.waits_for.join(",")).styled(AnsiStyle::YELLOW)
}

fn ports(row: &WorkerRow) -> TableCell {
    let port = |address: &Address| match address {
        Address::Tcp(at) | Address::Udp(at) => at.port().to_string(),
        Address::Unix(_) => "unix".to_owned(),
    };
    let mut ports: Vec<String> = row.addresses.iter().map(port).collect();
    ports.dedup();
    ports.join(",").into()
}

/// A worker's row of the table, as lines.
pub(crate) fn format_mini_list(row: &WorkerRow) -> String {
    let line = |column: &ListColumn| {
        let title = match column.title {
            "id" => "pm2 id",
            "↺" => "restarted",
            "mem" => "memory usage",
            title => title,
        };
        Some((column.cell)(row).text)
            .filter(|text| !text.is_empty())
            .map(|text| format!("{title} : {}\n", sanitize(&text)))
    };
    format!("+--- {}\n{}", row.name, COLUMNS.iter().filter_map(line).collect::<String>().trim_end())
}

pub(crate) fn format_worker_table(rows: &[WorkerRow], screen: TerminalInfo) -> String {
    table(None, rows, screen)
}

/// Host by host, unless there is an `order`.
pub(crate) fn format_multi_host_table(
    hosts: &[(&str, &[WorkerRow])],
    order: Option<SortOrder>,
    screen: TerminalInfo,
) -> String {
    let mut all = Vec::new();
    for &(host, rows) in hosts {
        let mut rows = rows.to_vec();
        SortOrder::default().sort(&mut rows);
        all.extend(rows.into_iter().map(|row| (TableCell::from(host), row)));
    }
    order.into_iter().for_each(|order| all.sort_by(|a, b| order.compare_rows(&a.1, &b.1)));
    let (hosts, rows): (Vec<TableCell>, Vec<WorkerRow>) = all.into_iter().unzip();
    table(Some(hosts), &rows, screen)
}

fn table(hosts: Option<Vec<TableCell>>, rows: &[WorkerRow], screen: TerminalInfo) -> String {
    let says_something = |column: &&ListColumn| {
        let is_basic = matches!(column.title, "id" | "name" | "status");
        is_basic || rows.iter().any(|row| !(column.cell)(row).text.is_empty())
    };
    let columns = Vec::from_iter(COLUMNS.iter().filter(says_something));
    let heads = columns.iter().map(|column| (column.title, column.worth));
    let (titles, mut worths): (Vec<_>, Vec<_>) =
        hosts.iter().map(|_| ("host", None)).chain(heads).unzip();

    let (mut table, mut hosts) =
        (TextTable::new(&titles, CellOverflow::Cut), hosts.into_iter().flatten());
    for row in rows {
        table.add(hosts.next().into_iter().chain(columns.iter().map(|column| (column.cell)(row))));
    }
    while !table.fits(screen, ENOUGH_OF_A_NAME)
        && let Some(least) = worths.iter().flatten().min()
        && let Some(column) = worths.iter().position(|worth| *worth == Some(*least))
    {
        worths.remove(column);
        table.remove(column);
    }
    table.draw(screen)
}
