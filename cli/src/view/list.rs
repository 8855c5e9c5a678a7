//! The table of workers.

use std::cmp::Ordering;
use std::str::FromStr;

use pmr_core::event::Address;
use pmr_core::report::{Health, Row};
use pmr_core::spec::DEFAULT_NAMESPACE;

use super::printable;
use super::table::{Cell, Overflow, Table};
use crate::output::{Screen, Style};

/// A longer one is shortened before any column goes.
const ENOUGH_OF_A_NAME: usize = 32;

struct Column {
    title: &'static str,
    /// On a narrow terminal the columns with the lowest go first. Those with none stay.
    worth: Option<u8>,
    /// An empty cell says nothing, and a column of them is left out.
    cell: fn(&Row) -> Cell,
}

#[rustfmt::skip]
const COLUMNS: [Column; 17] = [
    Column { title: "id", worth: None, cell: |row| row.id.into() },
    Column { title: "name", worth: None, cell: |row| (&row.name).into() },
    Column { title: "namespace", worth: Some(1), cell: |row| optional(row.namespace.as_ref()) },
    Column { title: "version", worth: Some(0), cell: |row| optional(row.version.as_ref()) },
    Column { title: "mode", worth: Some(3), cell: |row| optional(row.mode) },
    Column { title: "port", worth: Some(2), cell: ports },
    Column { title: "pid", worth: Some(5), cell: |row| row.pid.unwrap_or(0).into() },
    Column { title: "uptime", worth: Some(7), cell: |row| super::uptime(row.since).into() },
    Column { title: "↺", worth: Some(8), cell: |row| row.restarts.into() },
    Column { title: "status", worth: None, cell: |row| super::status(row.status) },
    Column { title: "cpu", worth: Some(4), cell: |row| format_args!("{:.0}%", row.cpu).into() },
    Column { title: "mem", worth: Some(6), cell: |row| super::size(row.memory).into() },
    Column { title: "dropped", worth: None, cell: |row| alarm(row.dropped > 0, row.dropped) },
    Column { title: "logs", worth: None, cell: |row| alarm(row.logs_fail, "failing") },
    Column { title: "health", worth: None, cell: health },
    Column { title: "waits for", worth: None, cell: waits_for },
    Column { title: "next run", worth: Some(4), cell: |row| optional(row.next_run_at.map(super::time_until)) },
];

fn optional(value: Option<impl Into<Cell>>) -> Cell {
    value.map(Into::into).unwrap_or_default()
}

fn alarm(is_raised: bool, text: impl Into<Cell>) -> Cell {
    optional(is_raised.then_some(text)).styled(Style::RED)
}

fn health(row: &Row) -> Cell {
    let style = if row.health == Some(Health::Passing) { Style::GREEN } else { Style::RED };
    optional(row.health.as_ref()).styled(style)
}

fn waits_for(row: &Row) -> Cell {
    Cell::from(row.waits_for.join(",")).styled(Style::YELLOW)
}

fn ports(row: &Row) -> Cell {
    let port = |address: &Address| match address {
        Address::Tcp(at) | Address::Udp(at) => at.port().to_string(),
        Address::Unix(_) => "unix".to_owned(),
    };
    let mut ports: Vec<String> = row.addresses.iter().map(port).collect();
    ports.dedup();
    ports.join(",").into()
}

fn namespace(row: &Row) -> &str {
    row.namespace.as_deref().unwrap_or(DEFAULT_NAMESPACE)
}

/// How to sort workers. Those that tie stay in order of id.
#[derive(Clone, Copy)]
pub(crate) struct Order {
    compare: fn(&Row, &Row) -> Ordering,
    descending: bool,
}

impl Default for Order {
    fn default() -> Self {
        Self { compare: |a, b| a.name.cmp(&b.name), descending: false }
    }
}

impl FromStr for Order {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORMS: &str = "expected name, namespace, id, pid, status, uptime, cpu or memory, with :asc or :desc if you like";
        let (field, direction) = text.split_once(':').unwrap_or((text, "asc"));
        let compare: fn(&Row, &Row) -> Ordering = match field {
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

impl Order {
    pub(crate) fn between(self, a: &Row, b: &Row) -> Ordering {
        let (first, second) = if self.descending { (b, a) } else { (a, b) };
        (self.compare)(first, second)
    }

    pub(crate) fn apply(self, rows: &mut [Row]) {
        rows.sort_by(|a, b| self.between(a, b).then(a.id.cmp(&b.id)));
    }
}

/// A worker's row of the table, as lines.
pub(crate) fn mini_list(row: &Row) -> String {
    let line = |column: &Column| {
        let title = match column.title {
            "id" => "pm2 id",
            "↺" => "restarted",
            "mem" => "memory usage",
            title => title,
        };
        Some((column.cell)(row).text)
            .filter(|text| !text.is_empty())
            .map(|text| format!("{title} : {}\n", printable(&text)))
    };
    format!("+--- {}\n{}", row.name, COLUMNS.iter().filter_map(line).collect::<String>().trim_end())
}

pub(crate) fn list(rows: &[Row], screen: Screen) -> String {
    table(None, rows, screen)
}

/// Host by host, unless there is an `order`.
pub(crate) fn list_of_hosts(
    hosts: &[(&str, &[Row])],
    order: Option<Order>,
    screen: Screen,
) -> String {
    let mut all = Vec::new();
    for &(host, rows) in hosts {
        let mut rows = rows.to_vec();
        Order::default().apply(&mut rows);
        all.extend(rows.into_iter().map(|row| (Cell::from(host), row)));
    }
    order.into_iter().for_each(|order| all.sort_by(|a, b| order.between(&a.1, &b.1)));
    let (hosts, rows): (Vec<Cell>, Vec<Row>) = all.into_iter().unzip();
    table(Some(hosts), &rows, screen)
}

fn table(hosts: Option<Vec<Cell>>, rows: &[Row], screen: Screen) -> String {
    let says_something = |column: &&Column| {
        let is_basic = matches!(column.title, "id" | "name" | "status");
        is_basic || rows.iter().any(|row| !(column.cell)(row).text.is_empty())
    };
    let columns = Vec::from_iter(COLUMNS.iter().filter(says_something));
    let heads = columns.iter().map(|column| (column.title, column.worth));
    let (titles, mut worths): (Vec<_>, Vec<_>) =
        hosts.iter().map(|_| ("host", None)).chain(heads).unzip();

    let (mut table, mut hosts) = (Table::new(&titles, Overflow::Cut), hosts.into_iter().flatten());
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
