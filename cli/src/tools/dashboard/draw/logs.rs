//! Draws the log panel, with the matches of the search highlighted.

use pmr_core::logs::LogStream;
use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::Paragraph;

use super::panel::{panel, right_title};
use crate::tools::dashboard::scrollback::ScrollbackLine;
use crate::tools::dashboard::state::Dashboard;
use crate::view::{self, sanitize};

const MICROS_PER_MILLI: u64 = 1000;

pub(super) fn draw(frame: &mut Frame, area: Rect, dashboard: &Dashboard) {
    let lines = dashboard.log_lines();
    let end = dashboard.visible_end(&lines);
    let start = end.saturating_sub(dashboard.page_lines);
    let search = &dashboard.search;

    let source = match dashboard.log_source() {
        Some(row) => row.title(),
        None => "all apps".to_owned(),
    };
    let mut block = panel(&format!("logs of {source}"));
    if !search.is_empty() {
        block = block.title(right_title(&format!("{} with \"{search}\"", lines.len())));
    }
    if end < lines.len() {
        block = block.title(right_title(&format!("{} below", lines.len() - end)));
    }
    if dashboard.missed_lines > 0 {
        block = block.title(right_title(&format!("{} skipped", dashboard.missed_lines)));
    }

    let text: Vec<Line> =
        lines[start..end].iter().map(|(app, line)| format_line(app, line, search)).collect();
    frame.render_widget(Paragraph::new(text).block(block), area);
}

/// Formats a line as `TIME SLOT|APP TEXT`.
fn format_line<'a>(app: &str, line: &'a ScrollbackLine, search: &str) -> Line<'a> {
    let date_and_time = view::format_local_time(line.position.stamp / MICROS_PER_MILLI);
    let time = date_and_time.rsplit(' ').next().unwrap_or_default();
    let slot = line.slot.map(|id| format!("{id}|")).unwrap_or_default();
    let label_colour = if line.stream == LogStream::Err { Color::Red } else { Color::Blue };
    let text_style =
        if line.stream == LogStream::Event { Style::new().dim() } else { Style::new() };

    let mut spans =
        vec![format!("{time} ").dim(), format!("{slot}{} ", sanitize(app)).fg(label_colour)];
    spans.extend(highlight_matches(&line.text, search, text_style));
    spans.into()
}

/// Splits `text` into spans. Each match of `search` is highlighted, and the rest has `style`.
fn highlight_matches<'a>(text: &'a str, search: &str, style: Style) -> Vec<Span<'a>> {
    if search.is_empty() {
        return vec![Span::styled(text, style)];
    }

    // Changing ASCII case keeps every byte offset, so an offset in the copy is valid in `text`.
    let lowercase_text = text.to_ascii_lowercase();
    let mut spans = Vec::new();
    let mut previous_end = 0;
    for (start, found) in lowercase_text.match_indices(&search.to_ascii_lowercase()) {
        let end = start + found.len();
        spans.push(Span::styled(&text[previous_end..start], style));
        spans.push(text[start..end].yellow().reversed());
        previous_end = end;
    }
    spans.push(Span::styled(&text[previous_end..], style));
    spans
}
