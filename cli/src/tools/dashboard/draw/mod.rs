//! Draws the dashboard at any terminal size.
//!
//! From top to bottom, the screen has the [`table`] of apps, a [`probation`] if there is one, the
//! [`charts`], the [`logs`] and a footer. This file lays them out, and draws the footer and the help.

mod charts;
mod logs;
mod panel;
mod probation;
mod table;

use panel::{BORDER_CELLS, panel};
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Clear, Paragraph, Wrap};

use super::state::{Dashboard, FooterMessage, InputMode};

/// The keys that the footer shows, each with what it does.
const KEY_HINTS: [(&str, &str); 7] = [
    ("r", "reload"),
    ("R", "restart"),
    ("s", "stop"),
    ("+ -", "scale"),
    ("/", "search"),
    ("?", "keys"),
    ("q", "quit"),
];

const HELP_TEXT: &str = "\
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

const HELP_WIDTH: u16 = 56;

/// The footer can wrap, because the error of a failed command may not fit on one line.
const MAX_FOOTER_HEIGHT: usize = 3;

/// The height of the table's borders and header.
const TABLE_FRAME_HEIGHT: u16 = BORDER_CELLS + 1;

/// No more rows than this count towards the table's height, so that the height fits in a `u16`.
const MAX_TABLE_ROWS: usize = 1000;

/// A screen with fewer lines than this has no charts.
const MIN_SCREEN_HEIGHT_FOR_CHARTS: u16 = 18;

const MAX_CHARTS_HEIGHT: u16 = 12;

/// Draws one frame. It also stores the height of the log panel in `dashboard`, for scrolling.
pub(super) fn draw(frame: &mut Frame, dashboard: &mut Dashboard, use_colour: bool) {
    let screen = frame.area();
    let footer = footer_line(dashboard);
    let [table_area, probation_area, charts_area, logs_area, footer_area] = Layout::vertical([
        Length(table_height(dashboard, screen)),
        Length(probation::height(dashboard)),
        Length(charts_height(dashboard, screen)),
        Fill(1),
        Length(footer_height(&footer, screen)),
    ])
    .areas(screen);
    dashboard.page_lines = logs_area.height.saturating_sub(BORDER_CELLS).into();

    table::draw(frame, table_area, dashboard);
    probation::draw(frame, probation_area, dashboard);
    charts::draw(frame, charts_area, dashboard);
    logs::draw(frame, logs_area, dashboard);
    frame.render_widget(Paragraph::new(footer).wrap(Wrap { trim: false }), footer_area);
    if let InputMode::Help = dashboard.mode {
        draw_help(frame, screen);
    }

    if !use_colour {
        for cell in &mut frame.buffer_mut().content {
            cell.fg = Color::Reset;
        }
    }
}

/// The table takes at most two fifths of the screen, but always has room for one row.
fn table_height(dashboard: &Dashboard, screen: Rect) -> u16 {
    if dashboard.is_zoomed {
        return 0;
    }
    let full_height = dashboard.rows().len().min(MAX_TABLE_ROWS) as u16 + TABLE_FRAME_HEIGHT;
    full_height.min(screen.height * 2 / 5).max(TABLE_FRAME_HEIGHT + 1)
}

fn charts_height(dashboard: &Dashboard, screen: Rect) -> u16 {
    let free_height = screen.height.saturating_sub(probation::height(dashboard));
    if dashboard.is_zoomed || free_height < MIN_SCREEN_HEIGHT_FOR_CHARTS {
        return 0;
    }
    (free_height / 4).min(MAX_CHARTS_HEIGHT)
}

fn footer_height(footer: &Line, screen: Rect) -> u16 {
    let screen_width = usize::from(screen.width).max(1);
    footer.width().div_ceil(screen_width).clamp(1, MAX_FOOTER_HEIGHT) as u16
}

/// Returns the footer's most important content: a prompt, a failure, the running commands, a
/// success, or else the key hints.
fn footer_line(dashboard: &Dashboard) -> Line<'static> {
    match &dashboard.mode {
        InputMode::Search => return format!(" /{}█", dashboard.search).into(),
        InputMode::Confirm(command) => {
            return format!(" Really {}? y/n", command.title).yellow().bold().into();
        }
        InputMode::Normal | InputMode::Help => {}
    }

    match &dashboard.message {
        Some(FooterMessage::Failure(text)) => format!(" {text}").red().into(),
        _ if !dashboard.running_commands.is_empty() => {
            format!(" {}…", dashboard.running_commands.join(", ")).yellow().into()
        }
        Some(FooterMessage::Success(text)) => format!(" {text}").green().into(),
        None => KEY_HINTS
            .iter()
            .flat_map(|(key, action)| [format!(" {key} ").bold(), format!("{action} ").dim()])
            .collect(),
    }
}

fn draw_help(frame: &mut Frame, screen: Rect) {
    let height = HELP_TEXT.lines().count() as u16 + BORDER_CELLS;
    let area = screen.centered(Length(HELP_WIDTH), Length(height));
    frame.render_widget(Clear, area);
    frame.render_widget(Paragraph::new(HELP_TEXT).block(panel("keys")), area);
}
