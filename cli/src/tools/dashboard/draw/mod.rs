//! Lays the dashboard out, at any size.

use pmr_core::logs::LogStream;
use pmr_core::protocol::report::{HealthStatus, SlotReport, SlotStatus, UsageSample};
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{
    Block, BorderType, Clear, Paragraph, Sparkline, Table, TableState, Wrap, {self},
};

use super::scrollback::ScrollbackLine;
use super::state::{Dashboard, DashboardRow, InputMode};
use crate::view::chart::{
    ChartWindow, {self},
};
use crate::view::{
    sanitize, {self},
};

#[rustfmt::skip]
const HINTS: [(&str, &str); 7] = [
    ("r", "reload"), ("R", "restart"), ("s", "stop"), ("+ -", "scale"), ("/", "search"), ("?", "keys"), ("q", "quit"),
];

const KEYS: &str = "\
↑ ↓ j k     Select an app, or one worker
r           Reload it
R           Restart it, or start it
s           Stop it
+ -         Give the app one worker more, or less
t           Chart 5 minutes, an hour, or a minute
/           Search the logs; Esc shows all again
PgUp PgDn   Scroll the logs; End follows them again
a           Show the logs of all apps
l           Give the logs the whole screen
q           Quit";

pub(super) fn draw(frame: &mut Frame, dashboard: &mut Dashboard, has_colour: bool) {
    let area = frame.area();
    let footer = footer(dashboard);
    // A failure's reason may need more than a line.
    let footer_height = footer.width().div_ceil(usize::from(area.width).max(1)).clamp(1, 3) as u16;
    let (table_height, charts_height) = match dashboard.is_zoomed {
        true => (0, 0),
        false => {
            let wanted = dashboard.rows().len().clamp(1, 1000) as u16 + 3;
            (
                wanted.min(area.height * 2 / 5).max(4),
                if area.height < 18 { 0 } else { (area.height / 4).min(12) },
            )
        }
    };
    let [table_area, charts_area, logs_area, footer_area] = Layout::vertical([
        Length(table_height),
        Length(charts_height),
        Fill(1),
        Length(footer_height),
    ])
    .areas(area);

    dashboard.page = logs_area.height.saturating_sub(2).into();
    table(frame, table_area, dashboard);
    charts(frame, charts_area, dashboard);
    logs(frame, logs_area, dashboard);
    frame.render_widget(Paragraph::new(footer).wrap(Wrap { trim: false }), footer_area);
    if let InputMode::Help = dashboard.mode {
        let area = area.centered(Length(56), Length(KEYS.lines().count() as u16 + 2));
        frame.render_widget(Clear, area);
        frame.render_widget(Paragraph::new(KEYS).block(panel("keys")), area);
    }
    if !has_colour {
        frame.buffer_mut().content.iter_mut().for_each(|cell| cell.fg = Color::Reset);
    }
}

fn panel(title: &str) -> Block<'static> {
    let block = Block::bordered().border_type(BorderType::Rounded).border_style(Color::DarkGray);
    block.title_style(Color::Reset).title(format!(" {title} ").bold())
}

fn remark(text: &str) -> Line<'static> {
    Line::from(format!(" {text} ")).right_aligned()
}

fn table(frame: &mut Frame, area: Rect, dashboard: &Dashboard) {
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
    let Some((position, selected)) = dashboard.selected() else {
        let text =
            dashboard.trouble.as_deref().unwrap_or("There are no apps; `pmr start` adds one");
        let text = Paragraph::new(format!("{text}.")).wrap(Wrap { trim: true });
        return frame.render_widget(text.block(panel("pmr")), area);
    };
    let workers = view::workers_by_id(&dashboard.apps);
    let online = workers.iter().filter(|(_, slot)| slot.status == SlotStatus::Online).count();
    let block = panel("pmr")
        .title(remark(&format!("{online} of {} workers online", workers.len())))
        .title_bottom(
            detail(selected).map(|text| format!(" {text} ").yellow()).unwrap_or_default(),
        );

    // On a narrow screen the last columns go, and the names stay readable.
    let mut room = area.width.saturating_sub(14);
    let fits =
        |&&(_, width): &&(&str, u16)| room.checked_sub(width + 1).map(|left| room = left).is_some();
    let columns: Vec<_> = COLUMNS.iter().take_while(fits).collect();
    let header = ["name"].into_iter().chain(columns.iter().map(|(title, _)| *title));
    let widths = [Fill(1)].into_iter().chain(columns.iter().map(|&&(_, width)| Length(width)));
    let table = Table::new(dashboard.rows().into_iter().map(cells), widths)
        .header(widgets::Row::new(header).dim())
        .row_highlight_style(Style::new().reversed().fg(Color::Reset))
        .block(block);
    frame.render_stateful_widget(table, area, &mut TableState::new().with_selected(position));
}

/// What does not fit in the table.
fn detail(row: DashboardRow) -> Option<String> {
    let waits = Some(&row.app.waits_for).filter(|names| !names.is_empty());
    let ailment = worst_health(row.slots()).filter(|health| **health != HealthStatus::Passing);
    (ailment.map(view::format_health))
        .or(waits.map(|names| sanitize(&format!("waits for {}", names.join(", ")))))
        .or(row.app.next_run_at.map(|at| format!("next run {}", view::format_time_until(at))))
}

fn worst_health(slots: &[SlotReport]) -> Option<&HealthStatus> {
    slots
        .iter()
        .filter_map(|slot| slot.health.as_ref())
        .min_by_key(|it| **it == HealthStatus::Passing)
}

fn cells(row: DashboardRow) -> widgets::Row {
    let slots = row.slots();
    let only = Some(slots).filter(|slots| slots.len() == 1).and_then(<[_]>::first);
    let name = match row.worker {
        Some(slot) => {
            format!("  {}", slot.pid.map_or("-".to_owned(), |pid| format!("pid {pid}"))).into()
        }
        None => sanitize(&row.app.name).bold(),
    };
    let health = match worst_health(slots) {
        Some(health @ HealthStatus::Passing) => health.to_string().green(),
        Some(health) => health.to_string().red(),
        None => Span::default(),
    };
    let connections = slots.iter().filter_map(|slot| slot.usage.connections).reduce(|a, b| a + b);
    widgets::Row::new([
        name,
        only.map(|slot| slot.id.to_string()).unwrap_or_default().into(),
        status(row),
        health,
        connections.map(|count| count.to_string()).unwrap_or_default().into(),
        slots.iter().map(|slot| u64::from(slot.restarts)).sum::<u64>().to_string().into(),
        only.map(|slot| view::format_uptime(slot.running_since())).unwrap_or_default().into(),
        percent(slots.iter().map(|slot| slot.usage.cpu).sum()).into(),
        view::format_bytes(slots.iter().map(|slot| slot.usage.memory).sum()).into(),
    ])
}

fn status(row: DashboardRow) -> Span {
    let slots = row.slots();
    let online = slots.iter().filter(|slot| slot.status == SlotStatus::Online).count();
    let common = slots
        .first()
        .map(|it| it.status)
        .filter(|&first| slots.iter().all(|it| it.status == first));
    match common {
        _ if !row.app.waits_for.is_empty() && online == 0 => "waiting".yellow(),
        None => format!("{online}/{} online", slots.len()).yellow(),
        Some(status) => status.to_string().fg(match status {
            SlotStatus::Online => Color::Green,
            SlotStatus::Launching | SlotStatus::Stopping | SlotStatus::WaitingRestart => {
                Color::Yellow
            }
            SlotStatus::Stopped => Color::DarkGray,
            SlotStatus::Errored => Color::Red,
        }),
    }
}

fn percent(cpu: f64) -> String {
    format!("{cpu:.0}%")
}

struct ChartSpec {
    name: &'static str,
    colour: Color,
    read: fn(&UsageSample) -> f64,
    show: fn(f64) -> String,
    /// The top of the chart, given the highest value in it.
    scale: fn(f64) -> f64,
}

const QUANTITIES: [ChartSpec; 2] = [
    ChartSpec {
        name: "cpu",
        colour: Color::Cyan,
        read: |sample| sample.cpu.into(),
        show: percent,
        scale: |peak| peak.max(chart::MIN_CPU_SCALE),
    },
    ChartSpec {
        name: "memory",
        colour: Color::Magenta,
        read: |sample| sample.memory as f64,
        show: |bytes| view::format_bytes(bytes as u64),
        // Steady use would otherwise fill the chart.
        scale: |peak| peak * 1.25,
    },
];

fn charts(frame: &mut Frame, area: Rect, dashboard: &Dashboard) {
    const STEPS: u64 = 1000;
    let Some((_, row)) = dashboard.selected() else { return };
    let areas: [Rect; 2] = Layout::horizontal([Fill(1); 2]).areas(area);
    for (area, ChartSpec { name, colour, read, show, scale }) in areas.into_iter().zip(QUANTITIES) {
        let window = ChartWindow {
            end: dashboard.trends.latest,
            span: dashboard.span(),
            width: area.width.saturating_sub(2).into(),
        };
        let columns = dashboard.trends.columns(row.app, row.slots(), window, read);
        let peak = chart::peak(&columns);
        // Even the least use has a bar, which tells it from no sample.
        let lowest = STEPS.div_ceil(8 * u64::from(area.height.saturating_sub(2).max(1)));
        let bar = |value: f64| ((value / scale(peak) * STEPS as f64) as u64).max(lowest);
        let block = panel(&format!("{name}, {}", view::format_duration(window.span)))
            .title(remark(&format!("peak {}", show(peak))));
        let bars = Sparkline::default().data(columns.iter().map(|it| it.map(bar))).max(STEPS);
        frame.render_widget(bars.style(colour).block(block), area);
    }
}

fn logs(frame: &mut Frame, area: Rect, dashboard: &Dashboard) {
    let lines = dashboard.lines();
    let end = dashboard.scroll_position(&lines);
    let shown = &lines[end.saturating_sub(dashboard.page)..end];
    let row = dashboard.selected().filter(|_| !dashboard.shows_all_logs);
    let remarks = [
        (!dashboard.search.is_empty())
            .then(|| format!("{} with \"{}\"", lines.len(), dashboard.search)),
        (end < lines.len()).then(|| format!("{} below", lines.len() - end)),
        (dashboard.missed > 0).then(|| format!("{} skipped", dashboard.missed)),
    ];
    let block =
        panel(&format!("logs of {}", row.map_or("all apps".to_owned(), |(_, row)| row.title())));
    let block = remarks.iter().flatten().fold(block, |block, text| block.title(remark(text)));
    let text: Vec<_> =
        shown.iter().map(|(app, line)| log_line(app, line, &dashboard.search)).collect();
    frame.render_widget(Paragraph::new(text).block(block), area);
}

fn log_line<'a>(app: &str, line: &'a ScrollbackLine, search: &str) -> Line<'a> {
    let time = view::format_local_time(line.place.0 / 1000);
    let id = line.slot.map(|id| format!("{id}|")).unwrap_or_default();
    let colour = if line.kind == LogStream::Err { Color::Red } else { Color::Blue };
    let mut spans = vec![
        format!("{} ", time.rsplit(' ').next().unwrap_or_default()).dim(),
        format!("{id}{} ", sanitize(app)).fg(colour),
    ];
    let style = if line.kind == LogStream::Event { Style::new().dim() } else { Style::new() };
    let (text, mut done) = (&line.text, 0);
    if !search.is_empty() {
        for (at, found) in text.to_ascii_lowercase().match_indices(&search.to_ascii_lowercase()) {
            spans.push(Span::styled(&text[done..at], style));
            done = at + found.len();
            spans.push(text[at..done].yellow().reversed());
        }
    }
    spans.push(Span::styled(&text[done..], style));
    spans.into()
}

fn footer(dashboard: &Dashboard) -> Line<'static> {
    match (&dashboard.mode, &dashboard.outcome) {
        (InputMode::Searching, _) => format!(" /{}█", dashboard.search).into(),
        (InputMode::Confirming(order), _) => {
            format!(" Really {}? y/n", order.title).yellow().bold().into()
        }
        (_, Some(Err(failure))) => format!(" {failure}").red().into(),
        _ if !dashboard.running.is_empty() => {
            format!(" {}…", dashboard.running.join(", ")).yellow().into()
        }
        (_, Some(Ok(success))) => format!(" {success}").green().into(),
        (_, None) => HINTS
            .iter()
            .flat_map(|(key, act)| [format!(" {key} ").bold(), format!("{act} ").dim()])
            .collect(),
    }
}
