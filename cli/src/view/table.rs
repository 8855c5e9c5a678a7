//! Draws text tables. Columns are separated by `│`, because scripts split pm2's tables there.
//!
//! pmr does not use a general table crate: with one, drawing took more than half of the
//! instructions of `pmr list`.

use std::borrow::Cow;
use std::fmt::Display;

use unicode_truncate::UnicodeTruncateStr;
use unicode_width::UnicodeWidthStr;

use super::output::{AnsiStyle, TerminalInfo};
use super::sanitize::sanitize;

/// The two spaces, one on each side of a cell's text.
const PADDING_WIDTH: usize = 2;

/// The `│` before each column, and after the last one.
const BORDER_WIDTH: usize = 1;

/// A narrower column could not hold a double-width character and an ellipsis.
const MIN_COLUMN_WIDTH: usize = 3;

/// The text of one cell. It contains no control characters except newlines.
#[derive(Default)]
pub(super) struct TableCell {
    pub(super) text: String,
    style: Option<AnsiStyle>,
}

impl TableCell {
    pub(super) fn styled(self, style: AnsiStyle) -> Self {
        Self { style: Some(style), ..self }
    }
}

impl<T: Display> From<T> for TableCell {
    fn from(value: T) -> Self {
        let mut text = value.to_string();
        // Most cells are printable ASCII, which needs no sanitizing.
        if text.contains(|c: char| !c.is_ascii() || c.is_control()) {
            let lines: Vec<String> = text.split('\n').map(sanitize).collect();
            text = lines.join("\n");
        }
        Self { text, style: None }
    }
}

/// What happens to a cell that is wider than its column.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum CellOverflow {
    /// The text continues on more lines.
    Wrap,
    /// The text stays on one line, and an ellipsis replaces its middle.
    Truncate,
}

pub(super) struct TextTable {
    titles: Vec<TableCell>,
    rows: Vec<Vec<TableCell>>,
    overflow: CellOverflow,
}

impl TextTable {
    /// Creates a table with no rows. If `titles` is empty, the table has no header.
    pub(super) fn new(titles: &[&str], overflow: CellOverflow) -> Self {
        let titles =
            titles.iter().map(|title| TableCell::from(title).styled(AnsiStyle::BOLD)).collect();
        Self { titles, rows: Vec::new(), overflow }
    }

    pub(super) fn add_row(&mut self, cells: impl IntoIterator<Item = impl Into<TableCell>>) {
        self.rows.push(cells.into_iter().map(Into::into).collect());
    }

    /// Removes a column from a table that has a header.
    pub(super) fn remove_column(&mut self, index: usize) {
        self.titles.remove(index);
        for row in &mut self.rows {
            row.remove(index);
        }
    }

    /// Whether the table fits the terminal without narrowing any column below `min_width`.
    pub(super) fn fits(&self, terminal: TerminalInfo, min_width: usize) -> bool {
        if terminal.width.is_none() {
            return true;
        }
        let widths: Vec<usize> =
            self.content_widths().into_iter().map(|width| width.min(min_width)).collect();
        !is_too_wide(&widths, terminal)
    }

    /// Draws the table, with no final newline. The widest columns are narrowed until it fits.
    pub(super) fn draw(&self, terminal: TerminalInfo) -> String {
        let mut widths = self.content_widths();
        while is_too_wide(&widths, terminal)
            && let Some(widest) = widths.iter_mut().max()
            && *widest > MIN_COLUMN_WIDTH
        {
            *widest -= 1;
        }

        let mut text = horizontal_rule(&widths, "┌", "┬", "┐\n");
        if !self.titles.is_empty() {
            self.draw_row(&self.titles, &widths, terminal, &mut text);
            text += &horizontal_rule(&widths, "├", "┼", "┤\n");
        }
        for row in &self.rows {
            self.draw_row(row, &widths, terminal, &mut text);
        }
        text + &horizontal_rule(&widths, "└", "┴", "┘")
    }

    /// Returns the width that each column needs to show all of its cells in full.
    fn content_widths(&self) -> Vec<usize> {
        let mut widths = Vec::new();
        for row in self.rows.iter().chain([&self.titles]) {
            widths.resize(widths.len().max(row.len()), 0);
            for (cell, column_width) in row.iter().zip(&mut widths) {
                *column_width = self.cell_width(cell).max(*column_width);
            }
        }
        widths
    }

    fn cell_width(&self, cell: &TableCell) -> usize {
        match self.overflow {
            CellOverflow::Wrap => cell.text.split('\n').map(display_width).max().unwrap_or(0),
            CellOverflow::Truncate => display_width(&cell.text),
        }
    }

    /// Appends a row to `text`. A row takes several lines if one of its cells wraps.
    fn draw_row(
        &self,
        row: &[TableCell],
        widths: &[usize],
        terminal: TerminalInfo,
        text: &mut String,
    ) {
        let mut undrawn: Vec<&str> = row.iter().map(|cell| cell.text.as_str()).collect();
        loop {
            for ((cell, rest), &width) in row.iter().zip(&mut undrawn).zip(widths) {
                let line = match self.overflow {
                    CellOverflow::Wrap => take_line(rest, width).into(),
                    CellOverflow::Truncate => truncate_middle(std::mem::take(rest), width),
                };

                text.push_str("│ ");
                match cell.style {
                    Some(style) if terminal.colour => text.push_str(&terminal.paint(style, &line)),
                    _ => text.push_str(&line),
                }
                let unused_width = width.saturating_sub(display_width(&line));
                text.extend(std::iter::repeat_n(' ', unused_width));
                text.push(' ');
            }
            text.push_str("│\n");

            if undrawn.iter().all(|rest| rest.is_empty()) {
                return;
            }
        }
    }
}

fn horizontal_rule(widths: &[usize], left: &str, junction: &str, right: &str) -> String {
    let segments: Vec<String> =
        widths.iter().map(|width| "─".repeat(width + PADDING_WIDTH)).collect();
    [left, &segments.join(junction), right].concat()
}

/// Returns the number of terminal columns that `text` takes.
fn display_width(text: &str) -> usize {
    if text.is_ascii() { text.len() } else { text.width() }
}

fn is_too_wide(widths: &[usize], terminal: TerminalInfo) -> bool {
    let columns_width: usize =
        widths.iter().map(|width| BORDER_WIDTH + PADDING_WIDTH + width).sum();
    let table_width = columns_width + BORDER_WIDTH;
    terminal.width.is_some_and(|terminal_width| table_width > terminal_width.into())
}

/// Removes as much as fits on one line from the front of `text`, and returns it.
///
/// The line ends at a space if it can. That space, or the newline, is removed too.
fn take_line<'a>(text: &mut &'a str, max_width: usize) -> &'a str {
    let full_line = text.split('\n').next().unwrap_or_default();
    let mut line = full_line;
    if display_width(full_line) > max_width {
        let (fitting, _) = full_line.unicode_truncate(max_width);
        // Take at least one character, so that wrapping always makes progress.
        let first_char_len = full_line.ceil_char_boundary(1);
        line = &full_line[..fitting.len().max(first_char_len)];

        let ends_inside_word = !full_line[line.len()..].starts_with(' ');
        if ends_inside_word && let Some((whole_words, _)) = line.rsplit_once(' ') {
            line = whole_words;
        }
    }

    let rest = &text[line.len()..];
    *text = rest.strip_prefix([' ', '\n']).unwrap_or(rest);
    line
}

/// Fits `text` on one line of `max_width` columns.
///
/// The middle is removed, and not the end, because similar names usually differ at their ends.
fn truncate_middle(text: &str, max_width: usize) -> Cow<'_, str> {
    if text.contains('\n') {
        let one_line = text.replace('\n', " ");
        return truncate_middle(&one_line, max_width).into_owned().into();
    }
    if display_width(text) <= max_width {
        return text.into();
    }

    const ELLIPSIS_WIDTH: usize = 1;
    let (start, start_width) = text.unicode_truncate(max_width / 2);
    let (end, _) =
        text.unicode_truncate_start(max_width.saturating_sub(start_width + ELLIPSIS_WIDTH));
    format!("{start}…{end}").into()
}

/// Draws a table of plain text whose cells wrap.
pub(crate) fn format_table(
    titles: &[&str],
    rows: impl Iterator<Item = Vec<String>>,
    terminal: TerminalInfo,
) -> String {
    let mut table = TextTable::new(titles, CellOverflow::Wrap);
    for row in rows {
        table.add_row(row);
    }
    table.draw(terminal)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn draw(overflow: CellOverflow, width: Option<u16>, text: &str) -> String {
        let mut table = TextTable::new(&["id", "name"], overflow);
        table.add_row(["1", text]);
        table.draw(TerminalInfo { colour: false, width })
    }

    fn body(table: &str) -> Vec<&str> {
        table.lines().skip(3).filter(|line| line.starts_with('│')).collect()
    }

    #[test]
    fn columns_are_as_wide_as_their_text_is_on_a_terminal() {
        assert_eq!(
            draw(CellOverflow::Truncate, None, "日本語"),
            "┌────┬────────┐\n\
             │ id │ name   │\n\
             ├────┼────────┤\n\
             │ 1  │ 日本語 │\n\
             └────┴────────┘"
        );
    }

    #[test]
    fn the_widest_column_is_narrowed_to_fit() {
        let text = "a few words\nand/a/long/path";
        assert_eq!(body(&draw(CellOverflow::Truncate, Some(17), text)), ["│ 1  │ a fe…ath │"]);
        assert_eq!(
            body(&draw(CellOverflow::Wrap, Some(17), text)),
            ["│ 1  │ a few    │", "│    │ words    │", "│    │ and/a/lo │", "│    │ ng/path  │"]
        );
    }

    #[test]
    fn control_sequences_in_a_cell_are_removed() {
        assert_eq!(
            body(&draw(CellOverflow::Truncate, None, "a\x1b[31mb\r\tc\nd")),
            ["│ 1  │ ab c d │"]
        );
    }

    #[test]
    fn wrapping_keeps_every_character_and_keeps_the_borders_aligned() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let piece = |_| rng.choice(["a", " ", "\n", "語", "e\u{301}", "👍"]).unwrap();
            let text = String::from_iter((0..30).map(piece));
            let table = draw(CellOverflow::Wrap, Some(rng.u16(13..40)), &text);

            let body_lines = table.lines().skip_while(|line| !line.starts_with('├'));
            let drawn: String = body_lines.filter_map(|line| line.split('│').nth(2)).collect();
            assert_eq!(drawn.replace(' ', ""), text.replace([' ', '\n'], ""));

            let top_width = table.lines().next().unwrap().width();
            assert!(table.lines().all(|line| line.width() == top_width));
        }
    }
}
