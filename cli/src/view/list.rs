//! The table of workers.

use std::cmp::Ordering;
use std::str::FromStr;

use comfy_table::{Attribute, Cell, Color, Row, Table};
use pmr_core::event::Address;
use pmr_core::report::{AppReport, Health, SlotReport};

use super::Worker;
use crate::output::Screen;

struct Column {
    title: &'static str,
    /// On a narrow terminal the columns with the lowest go first. Those with none always stay.
    worth: Option<u8>,
    /// An empty cell says nothing, and a column of them is left out.
    cell: fn(&AppReport, &SlotReport) -> Cell,
}

const COLUMNS: [Column; 17] = [
    Column { title: "id", worth: None, cell: |_, slot| Cell::new(slot.id) },
    Column { title: "name", worth: None, cell: |app, _| Cell::new(&app.name) },
    Column {
        title: "namespace",
        worth: Some(1),
        cell: |app, _| optional(app.settings.namespace.as_ref()),
    },
    Column {
        title: "version",
        worth: Some(0),
        cell: |app, _| optional(app.command.as_ref().and_then(|c| c.version.as_ref())),
    },
    Column {
        title: "mode",
        worth: Some(3),
        cell: |app, _| optional(app.command.as_ref().map(|c| c.mode)),
    },
    Column { title: "port", worth: Some(2), cell: |_, slot| Cell::new(ports(slot)) },
    Column { title: "pid", worth: Some(5), cell: |_, slot| Cell::new(slot.pid.unwrap_or(0)) },
    Column { title: "uptime", worth: Some(7), cell: |_, slot| Cell::new(super::uptime(slot)) },
    Column { title: "↺", worth: Some(8), cell: |_, slot| Cell::new(slot.restarts) },
    Column { title: "status", worth: None, cell: |_, slot| super::status(slot.status) },
    Column {
        title: "cpu",
        worth: Some(4),
        cell: |_, slot| Cell::new(format!("{:.0}%", slot.usage.cpu)),
    },
    Column {
        title: "mem",
        worth: Some(6),
        cell: |_, slot| Cell::new(super::size(slot.usage.memory)),
    },
    Column {
        title: "dropped",
        worth: Some(9),
        cell: |app, _| optional(Some(dropped(app)).filter(|&lines| lines > 0)).fg(Color::Red),
    },
    Column {
        title: "logs",
        worth: Some(9),
        cell: |app, _| optional(is_failing(app).then_some("failing")).fg(Color::Red),
    },
    Column { title: "health", worth: Some(9), cell: |_, slot| health(slot) },
    Column {
        title: "waits for",
        worth: Some(9),
        cell: |app, _| Cell::new(app.waits_for.join(",")).fg(Color::Yellow),
    },
    Column {
        title: "next run",
        worth: Some(4),
        cell: |app, _| optional(app.next_run_at.map(super::time_until)),
    },
];

fn health(slot: &SlotReport) -> Cell {
    let colour = if slot.health == Some(Health::Passing) { Color::Green } else { Color::Red };
    optional(slot.health.as_ref()).fg(colour)
}

fn is_failing(app: &AppReport) -> bool {
    app.logs.fault.is_some()
        || app.logs.transports.iter().any(|transport| transport.fault.is_some())
}

/// The lines that the app's files and its own transports have lost.
fn dropped(app: &AppReport) -> u64 {
    let own = app.logs.transports.iter().filter(|transport| !transport.daemon_wide);
    app.logs.dropped_lines + own.map(|transport| transport.dropped).sum::<u64>()
}

fn optional(value: Option<impl ToString>) -> Cell {
    Cell::new(value.map(|value| value.to_string()).unwrap_or_default())
}

fn ports(slot: &SlotReport) -> String {
    let port = |address: &Address| match address {
        Address::Tcp(at) | Address::Udp(at) => at.port().to_string(),
        Address::Unix(_) => "unix".to_owned(),
    };
    let mut ports: Vec<String> = slot.addresses.iter().map(port).collect();
    ports.dedup();
    ports.join(",")
}

/// How to sort workers. Those that tie stay in order of id.
#[derive(Clone, Copy)]
pub(crate) struct Order {
    compare: fn(&Worker, &Worker) -> Ordering,
    descending: bool,
}

impl Default for Order {
    fn default() -> Self {
        Self { compare: |a, b| a.0.name.cmp(&b.0.name), descending: false }
    }
}

impl FromStr for Order {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORMS: &str = "expected name, namespace, id, pid, status, uptime, cpu or memory, with :asc or :desc if you like";
        let (field, direction) = text.split_once(':').unwrap_or((text, "asc"));
        let compare: fn(&Worker, &Worker) -> Ordering = match field {
            "name" => Self::default().compare,
            "namespace" => |a, b| a.0.settings.namespace().cmp(b.0.settings.namespace()),
            "id" => |a, b| a.1.id.cmp(&b.1.id),
            "pid" => |a, b| a.1.pid.cmp(&b.1.pid),
            "status" => |a, b| a.1.status.to_string().cmp(&b.1.status.to_string()),
            "uptime" => |a, b| {
                (a.1.pid.is_some(), b.1.launched_at).cmp(&(b.1.pid.is_some(), a.1.launched_at))
            },
            "cpu" => |a, b| a.1.usage.cpu.total_cmp(&b.1.usage.cpu),
            "memory" => |a, b| a.1.usage.memory.cmp(&b.1.usage.memory),
            _ => return Err(FORMS),
        };
        ["asc", "desc"]
            .contains(&direction)
            .then_some(Self { compare, descending: direction == "desc" })
            .ok_or(FORMS)
    }
}

impl Order {
    pub(crate) fn apply(self, workers: &mut [Worker]) {
        workers.sort_by(|a, b| self.between(a, b));
    }

    fn between(self, a: &Worker, b: &Worker) -> Ordering {
        if self.descending { (self.compare)(b, a) } else { (self.compare)(a, b) }
    }
}

/// A worker's row of the table, as lines.
pub(crate) fn mini_list(app: &AppReport, slot: &SlotReport) -> String {
    let line = |column: &Column| {
        let title = match column.title {
            "id" => "pm2 id",
            "↺" => "restarted",
            "mem" => "memory usage",
            title => title,
        };
        Some((column.cell)(app, slot).content())
            .filter(|text| !text.is_empty())
            .map(|text| format!("{title} : {text}\n"))
    };
    format!("+--- {}\n{}", app.name, COLUMNS.iter().filter_map(line).collect::<String>().trim_end())
}

pub(crate) fn list(slots: &[Worker], screen: Screen) -> Table {
    table(None, slots, screen)
}

/// Host by host, unless there is an `order`.
pub(crate) fn list_of_hosts(
    hosts: &[(&str, &[AppReport])],
    order: Option<Order>,
    screen: Screen,
) -> Table {
    let mut rows = Vec::new();
    for &(host, apps) in hosts {
        let mut slots = super::by_id(apps);
        Order::default().apply(&mut slots);
        rows.extend(slots.into_iter().map(|slot| (Cell::new(host), slot)));
    }
    order.into_iter().for_each(|order| rows.sort_by(|a, b| order.between(&a.1, &b.1)));
    let (hosts, slots): (Vec<Cell>, Vec<Worker>) = rows.into_iter().unzip();
    table(Some(hosts), &slots, screen)
}

fn table(hosts: Option<Vec<Cell>>, slots: &[Worker], screen: Screen) -> Table {
    let own = COLUMNS.iter().map(|Column { title, worth, cell }| {
        (*title, *worth, Vec::from_iter(slots.iter().map(|(app, slot)| cell(app, slot))))
    });
    let mut columns =
        Vec::from_iter(hosts.map(|cells| ("host", None, cells)).into_iter().chain(own));
    columns.retain(|(_, worth, cells)| {
        worth.is_none() || cells.iter().any(|c| !c.content().is_empty())
    });

    loop {
        let mut table = super::table(screen);
        table.set_header(
            columns.iter().map(|(title, ..)| Cell::new(title).add_attribute(Attribute::Bold)),
        );
        for index in 0..slots.len() {
            let mut row = Row::from(columns.iter().map(|(.., cells)| cells[index].clone()));
            row.max_height(1);
            table.add_row(row);
        }
        let width =
            || table.column_max_content_widths().iter().map(|&w| u32::from(w) + 3).sum::<u32>() + 1;
        match columns.iter().filter_map(|&(_, worth, _)| worth).min() {
            Some(least) if screen.width.is_some_and(|room| width() > room.into()) => {
                columns.retain(|&(_, worth, _)| worth != Some(least));
            }
            _ => return table,
        }
    }
}
