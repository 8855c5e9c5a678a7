//! The border and the titles that all of the dashboard's panels share.

use ratatui::style::{Color, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, BorderType};

/// How many cells the border takes from a panel's width, and from its height.
pub(super) const BORDER_CELLS: u16 = 2;

/// Returns a border with `title` at its top left.
pub(super) fn panel(title: &str) -> Block<'static> {
    Block::bordered()
        .border_type(BorderType::Rounded)
        .border_style(Color::DarkGray)
        .title_style(Color::Reset)
        .title(format!(" {title} ").bold())
}

/// Returns a second title, for the top right of a panel.
pub(super) fn right_title(text: &str) -> Line<'static> {
    Line::from(format!(" {text} ")).right_aligned()
}
