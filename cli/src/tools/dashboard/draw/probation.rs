//! Draws the two generations of an app that is on probation.

use pmr_core::protocol::report::AppReport;
use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::widgets::Paragraph;

use super::panel::{BORDER_CELLS, panel};
use crate::tools::dashboard::state::Dashboard;
use crate::view;

/// The panel has a line of titles, and one for each generation.
const PANEL_HEIGHT: u16 = BORDER_CELLS + 3;

/// Returns the panel's height, which is 0 while it has nothing to show.
pub(super) fn height(dashboard: &Dashboard) -> u16 {
    if dashboard.is_zoomed || shown_app(dashboard).is_none() { 0 } else { PANEL_HEIGHT }
}

pub(super) fn draw(frame: &mut Frame, area: Rect, dashboard: &Dashboard) {
    let Some(AppReport { name, probation: Some(probation), .. }) = shown_app(dashboard) else {
        return;
    };
    let title = format!("{}: {}", view::sanitize(name), view::format_probation_state(probation));
    let generations = Paragraph::new(view::format_generations(probation));
    frame.render_widget(generations.block(panel(&title)), area);
}

/// Returns the selected app if it is on probation, and otherwise the first app that is.
fn shown_app(dashboard: &Dashboard) -> Option<&AppReport> {
    let selected = dashboard.selected().map(|(_, row)| row.app);
    selected.into_iter().chain(&dashboard.apps).find(|app| app.probation.is_some())
}
