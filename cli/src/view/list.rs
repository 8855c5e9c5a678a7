//! Formats the table of workers that `pmr list` prints.

use pmr_core::event::Address;
use pmr_core::protocol::report::{HealthStatus, WorkerRow};

use super::format::{format_bytes, format_time_until, format_uptime, status_cell};
use super::output::{AnsiStyle, TerminalInfo};
use super::sanitize::sanitize;
use super::table::{CellOverflow, TableCell, TextTable};
use crate::args::SortOrder;

/// On a narrow terminal, wider columns are shortened to this width before any column is removed.
const PREFERRED_MIN_WIDTH: usize = 32;

/// The columns that appear even in a table with no rows. Any other column is left out if all of
/// its cells are empty.
const BASIC_COLUMNS: [&str; 3] = ["id", "name", "status"];

struct ListColumn {
    title: &'static str,
    /// On a narrow terminal, the column with the lowest priority is removed first. A column with no
    /// priority is never removed.
    priority: Option<u8>,
    cell: fn(&WorkerRow) -> TableCell,
}

impl ListColumn {
    const fn required(title: &'static str, cell: fn(&WorkerRow) -> TableCell) -> Self {
        Self { title, priority: None, cell }
    }

    const fn removable(
        title: &'static str,
        priority: u8,
        cell: fn(&WorkerRow) -> TableCell,
    ) -> Self {
        Self { title, priority: Some(priority), cell }
    }

    fn is_shown_for(&self, rows: &[WorkerRow]) -> bool {
        BASIC_COLUMNS.contains(&self.title)
            || rows.iter().any(|row| !(self.cell)(row).text.is_empty())
    }

    /// Returns the key that pm2 uses for this column in `--mini-list`.
    fn mini_list_key(&self) -> &'static str {
        match self.title {
            "id" => "pm2 id",
            "↺" => "restarted",
            "mem" => "memory usage",
            title => title,
        }
    }
}

const COLUMNS: [ListColumn; 17] = [
    ListColumn::required("id", |row| row.id.into()),
    ListColumn::required("name", |row| (&row.name).into()),
    ListColumn::removable("namespace", 1, |row| cell_or_empty(row.namespace.as_ref())),
    ListColumn::removable("version", 0, |row| cell_or_empty(row.version.as_ref())),
    ListColumn::removable("mode", 3, |row| cell_or_empty(row.mode)),
    ListColumn::removable("port", 2, ports_cell),
    ListColumn::removable("pid", 5, |row| row.pid.unwrap_or(0).into()),
    ListColumn::removable("uptime", 7, |row| format_uptime(row.since).into()),
    ListColumn::removable("↺", 8, |row| row.restarts.into()),
    ListColumn::required("status", status_or_crash_loop_cell),
    ListColumn::removable("cpu", 4, |row| format_args!("{:.0}%", row.cpu).into()),
    ListColumn::removable("mem", 6, |row| format_bytes(row.memory).into()),
    ListColumn::required("dropped", |row| problem_cell(row.dropped > 0, row.dropped)),
    ListColumn::required("logs", |row| problem_cell(row.logs_fail, "failing")),
    ListColumn::required("health", health_cell),
    ListColumn::required("waits for", waits_for_cell),
    ListColumn::removable("next run", 4, next_run_cell),
];

fn cell_or_empty(value: Option<impl Into<TableCell>>) -> TableCell {
    value.map(Into::into).unwrap_or_default()
}

/// Returns a red cell that shows `text` if there is a problem, and is otherwise empty.
fn problem_cell(has_problem: bool, text: impl Into<TableCell>) -> TableCell {
    cell_or_empty(has_problem.then_some(text)).styled(AnsiStyle::RED)
}

fn ports_cell(row: &WorkerRow) -> TableCell {
    let port = |address: &Address| match address {
        Address::Tcp(socket) | Address::Udp(socket) => socket.port().to_string(),
        Address::Unix(_) => "unix".to_owned(),
    };
    let mut ports: Vec<String> = row.addresses.iter().map(port).collect();
    ports.dedup();
    ports.join(",").into()
}

fn status_or_crash_loop_cell(row: &WorkerRow) -> TableCell {
    if row.is_crash_looping { problem_cell(true, "crash loop") } else { status_cell(row.status) }
}

fn health_cell(row: &WorkerRow) -> TableCell {
    let is_passing = row.health == Some(HealthStatus::Passing);
    let style = if is_passing { AnsiStyle::GREEN } else { AnsiStyle::RED };
    cell_or_empty(row.health.as_ref()).styled(style)
}

fn waits_for_cell(row: &WorkerRow) -> TableCell {
    if row.stalls.is_empty() {
        return TableCell::from(row.waits_for.join(",")).styled(AnsiStyle::YELLOW);
    }
    let stalls: Vec<&str> = row.stalls.iter().map(|stall| &*stall.waits_for).collect();
    problem_cell(true, stalls.join(", "))
}

fn next_run_cell(row: &WorkerRow) -> TableCell {
    cell_or_empty(row.next_run_at.map(format_time_until))
}

/// Formats a worker's row as `key : value` lines, for `--mini-list`.
pub(crate) fn format_mini_list(row: &WorkerRow) -> String {
    // Scripts read these lines, so `status` keeps pm2's values, and a crash loop gets its own line.
    let plain_row = WorkerRow { is_crash_looping: false, ..row.clone() };
    let mut lines = String::new();
    for column in &COLUMNS {
        let value = (column.cell)(&plain_row).text;
        if !value.is_empty() {
            lines += &format!("{} : {}\n", column.mini_list_key(), sanitize(&value));
        }
    }
    if row.is_crash_looping {
        lines += "crash loop : true\n";
    }
    format!("+--- {}\n{}", row.name, lines.trim_end())
}

/// Formats the workers of one machine as a table, in the order given.
pub(crate) fn format_worker_table(rows: &[WorkerRow], terminal: TerminalInfo) -> String {
    draw_table(None, rows, terminal)
}

/// Formats the workers of several hosts as one table, with a column for the host.
///
/// With no `order`, the rows are grouped by host and sorted by name within each host.
pub(crate) fn format_multi_host_table(
    hosts: &[(&str, &[WorkerRow])],
    order: Option<SortOrder>,
    terminal: TerminalInfo,
) -> String {
    let mut rows_with_host = Vec::new();
    for &(host, rows) in hosts {
        let mut rows = rows.to_vec();
        SortOrder::default().sort(&mut rows);
        rows_with_host.extend(rows.into_iter().map(|row| (host, row)));
    }
    if let Some(order) = order {
        rows_with_host.sort_by(|(_, a), (_, b)| order.compare_rows(a, b));
    }

    let (row_hosts, rows): (Vec<&str>, Vec<WorkerRow>) = rows_with_host.into_iter().unzip();
    draw_table(Some(&row_hosts), &rows, terminal)
}

/// Draws the table. If `row_hosts` is given, it has the host of each row.
fn draw_table(row_hosts: Option<&[&str]>, rows: &[WorkerRow], terminal: TerminalInfo) -> String {
    let columns: Vec<_> = COLUMNS.iter().filter(|column| column.is_shown_for(rows)).collect();
    let mut titles: Vec<_> = columns.iter().map(|column| column.title).collect();
    let mut priorities: Vec<_> = columns.iter().map(|column| column.priority).collect();
    if row_hosts.is_some() {
        titles.insert(0, "host");
        priorities.insert(0, None);
    }

    let mut table = TextTable::new(&titles, CellOverflow::Truncate);
    for (index, row) in rows.iter().enumerate() {
        let host_cell = row_hosts.map(|hosts| TableCell::from(hosts[index]));
        let cells = columns.iter().map(|column| (column.cell)(row));
        table.add_row(host_cell.into_iter().chain(cells));
    }

    while !table.fits(terminal, PREFERRED_MIN_WIDTH)
        && let Some(index) = next_column_to_remove(&priorities)
    {
        priorities.remove(index);
        table.remove_column(index);
    }
    table.draw(terminal)
}

/// Returns the index of the first column with the lowest priority, if any column is removable.
fn next_column_to_remove(priorities: &[Option<u8>]) -> Option<usize> {
    let lowest = priorities.iter().flatten().min()?;
    priorities.iter().position(|priority| *priority == Some(*lowest))
}
