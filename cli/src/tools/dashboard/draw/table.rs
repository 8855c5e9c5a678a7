//! Draws the table of apps and workers.

use pmr_core::protocol::report::{HealthStatus, SlotReport, SlotStatus};
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::Rect;
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Span;
use ratatui::widgets::{Paragraph, Row, Table, TableState, Wrap};

use super::charts::format_percent;
use super::panel::{BORDER_CELLS, panel, right_title};
use crate::tools::dashboard::state::{Dashboard, DashboardRow};
use crate::view::{self, sanitize};

/// The title and the width of each column after the name.
const COLUMNS: [(&str, u16); 8] = [
    ("id", 3),
    ("status", 15),
    ("health", 7),
    ("conns", 5),
    ("↺", 4),
    ("uptime", 6),
    ("cpu", 5),
    ("memory", 8),
];

const MIN_NAME_WIDTH: u16 = 12;

/// The gap that ratatui leaves between columns.
const COLUMN_SPACING: u16 = 1;

pub(super) fn draw(frame: &mut Frame, area: Rect, dashboard: &Dashboard) {
    let Some((selected_index, selected_row)) = dashboard.selected() else {
        draw_empty(frame, area, dashboard);
        return;
    };

    let workers = view::workers_by_id(&dashboard.apps);
    let online = workers.iter().filter(|(_, slot)| slot.status == SlotStatus::Online).count();
    let detail = row_detail(selected_row).map(|text| format!(" {text} ").yellow());
    let block = panel("pmr")
        .title(right_title(&format!("{online} of {} workers online", workers.len())))
        .title_bottom(detail.unwrap_or_default());

    // On a narrow screen the last columns are left out, so that the names stay readable.
    let mut titles = vec!["name"];
    let mut widths = vec![Fill(1)];
    let mut used_width = BORDER_CELLS + MIN_NAME_WIDTH;
    for (title, width) in COLUMNS {
        used_width += COLUMN_SPACING + width;
        if used_width > area.width {
            break;
        }
        titles.push(title);
        widths.push(Length(width));
    }

    let table = Table::new(dashboard.rows().into_iter().map(row_cells), widths)
        .header(Row::new(titles).dim())
        .row_highlight_style(Style::new().reversed().fg(Color::Reset))
        .block(block);
    frame.render_stateful_widget(table, area, &mut TableState::new().with_selected(selected_index));
}

/// Draws the reason why there are no rows.
fn draw_empty(frame: &mut Frame, area: Rect, dashboard: &Dashboard) {
    let reason =
        dashboard.list_error.as_deref().unwrap_or("There are no apps; `pmr start` adds one");
    let paragraph = Paragraph::new(format!("{reason}.")).wrap(Wrap { trim: true });
    frame.render_widget(paragraph.block(panel("pmr")), area);
}

/// Returns the most important fact about a row that does not fit in its cells.
fn row_detail(row: DashboardRow) -> Option<String> {
    if let Some(health) = worst_health(row.slots())
        && *health != HealthStatus::Passing
    {
        return Some(view::format_health(health));
    }
    if !row.app.waits_for.is_empty() {
        return Some(sanitize(&format!("waits for {}", row.app.waits_for.join(", "))));
    }
    row.app.next_run_at.map(|time| format!("next run {}", view::format_time_until(time)))
}

/// Returns the first health status that is not passing, or else a passing one, if there is any.
fn worst_health(slots: &[SlotReport]) -> Option<&HealthStatus> {
    let statuses = || slots.iter().filter_map(|slot| slot.health.as_ref());
    statuses().find(|&health| *health != HealthStatus::Passing).or_else(|| statuses().next())
}

/// Returns the name's cell, and then one cell for each of the [`COLUMNS`].
fn row_cells(row: DashboardRow) -> Row {
    let slots = row.slots();
    let (id, uptime) = match slots {
        [slot] => (slot.id.to_string(), view::format_uptime(slot.running_since())),
        _ => (String::new(), String::new()),
    };
    let connections = slots.iter().filter_map(|slot| slot.usage.connections).reduce(|a, b| a + b);
    let restarts: u64 = slots.iter().map(|slot| u64::from(slot.restarts)).sum();
    let cpu = slots.iter().map(|slot| slot.usage.cpu).sum();
    let memory = slots.iter().map(|slot| slot.usage.memory).sum();

    Row::new([
        name_cell(row),
        id.into(),
        status_cell(row),
        health_cell(slots),
        connections.map(|count| count.to_string()).unwrap_or_default().into(),
        restarts.to_string().into(),
        uptime.into(),
        format_percent(cpu).into(),
        view::format_bytes(memory).into(),
    ])
}

fn name_cell(row: DashboardRow) -> Span {
    let Some(slot) = row.worker else { return sanitize(&row.app.name).bold() };
    match slot.pid {
        Some(pid) => format!("  pid {pid}").into(),
        None => "  -".into(),
    }
}

fn status_cell(row: DashboardRow) -> Span {
    let slots = row.slots();
    let online = slots.iter().filter(|slot| slot.status == SlotStatus::Online).count();
    if online == 0 && !row.app.waits_for.is_empty() {
        return "waiting".yellow();
    }
    if slots.iter().any(|slot| slot.is_crash_looping) {
        return "crash loop".red();
    }

    match slots.first() {
        Some(first) if slots.iter().all(|slot| slot.status == first.status) => {
            first.status.to_string().fg(status_colour(first.status))
        }
        _ => format!("{online}/{} online", slots.len()).yellow(),
    }
}

fn status_colour(status: SlotStatus) -> Color {
    match status {
        SlotStatus::Online => Color::Green,
        SlotStatus::Launching | SlotStatus::Stopping | SlotStatus::WaitingRestart => Color::Yellow,
        SlotStatus::Stopped => Color::DarkGray,
        SlotStatus::Errored => Color::Red,
    }
}

fn health_cell(slots: &[SlotReport]) -> Span<'static> {
    match worst_health(slots) {
        Some(health @ HealthStatus::Passing) => health.to_string().green(),
        Some(health) => health.to_string().red(),
        None => Span::default(),
    }
}
