//! Draws tables. Scripts cut pm2's at `│`, so ours are drawn with it too.
//!
//! A general table crate took over half of the instructions of `pmr list`.

use std::borrow::Cow;
use std::fmt::Display;

use unicode_truncate::UnicodeTruncateStr;
use unicode_width::UnicodeWidthStr;

use super::output::{AnsiStyle, TerminalInfo};
use super::sanitize::sanitize;

/// What a column takes beside its text: a rule and two spaces.
const FRAME: usize = 3;

/// Squeezed any further, a column could not show a wide character and an ellipsis.
const NARROWEST: usize = 3;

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
    fn from(text: T) -> Self {
        let mut text = text.to_string();
        if text.contains(|c: char| !c.is_ascii() || c.is_control()) {
            text = Vec::from_iter(text.split('\n').map(sanitize)).join("\n");
        }
        Self { text, style: None }
    }
}

/// What becomes of a cell that a terminal has no room for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum CellOverflow {
    Wrap,
    Cut,
}

pub(super) struct TextTable {
    titles: Vec<TableCell>,
    rows: Vec<Vec<TableCell>>,
    overflow: CellOverflow,
}

impl TextTable {
    /// With no `titles` it has no header.
    pub(super) fn new(titles: &[&str], overflow: CellOverflow) -> Self {
        let titles =
            titles.iter().map(|title| TableCell::from(title).styled(AnsiStyle::BOLD)).collect();
        Self { titles, rows: Vec::new(), overflow }
    }

    pub(super) fn add(&mut self, row: impl IntoIterator<Item = impl Into<TableCell>>) {
        self.rows.push(row.into_iter().map(Into::into).collect());
    }

    /// Leaves out a column.
    pub(super) fn remove(&mut self, column: usize) {
        self.rows.iter_mut().chain([&mut self.titles]).for_each(|row| drop(row.remove(column)));
    }

    /// Whether it does with no column squeezed below `enough`.
    pub(super) fn fits(&self, screen: TerminalInfo, enough: usize) -> bool {
        let widths = || Vec::from_iter(self.natural_widths().iter().map(|&it| it.min(enough)));
        screen.width.is_none() || !is_too_wide(&widths(), screen)
    }

    pub(super) fn draw(&self, screen: TerminalInfo) -> String {
        let mut widths = self.natural_widths();
        while is_too_wide(&widths, screen)
            && let Some(widest) = widths.iter_mut().max().filter(|widest| **widest > NARROWEST)
        {
            *widest -= 1;
        }
        let rule = |left: &str, cross: &str, right: &str| {
            let spans = Vec::from_iter(widths.iter().map(|width| "─".repeat(width + 2)));
            [left, &spans.join(cross), right].concat()
        };
        let mut text = rule("┌", "┬", "┐\n");
        if !self.titles.is_empty() {
            self.draw_row(&self.titles, &widths, screen, &mut text);
            text += &rule("├", "┼", "┤\n");
        }
        self.rows.iter().for_each(|row| self.draw_row(row, &widths, screen, &mut text));
        text + &rule("└", "┴", "┘")
    }

    fn natural_widths(&self) -> Vec<usize> {
        let mut widths = Vec::new();
        for row in self.rows.iter().chain([&self.titles]) {
            widths.resize(widths.len().max(row.len()), 0);
            for (cell, widest) in row.iter().zip(&mut widths) {
                *widest = match self.overflow {
                    CellOverflow::Wrap => {
                        cell.text.split('\n').map(width).fold(*widest, usize::max)
                    }
                    CellOverflow::Cut => width(&cell.text).max(*widest),
                };
            }
        }
        widths
    }

    fn draw_row(
        &self,
        row: &[TableCell],
        widths: &[usize],
        screen: TerminalInfo,
        text: &mut String,
    ) {
        let mut left = Vec::from_iter(row.iter().map(|cell| cell.text.as_str()));
        loop {
            for ((cell, rest), &room) in row.iter().zip(&mut left).zip(widths) {
                let line = match self.overflow {
                    CellOverflow::Wrap => take_line(rest, room).into(),
                    CellOverflow::Cut => cut(std::mem::take(rest), room),
                };
                text.push_str("│ ");
                match cell.style.filter(|_| screen.colour) {
                    Some(style) => text.push_str(&screen.paint(style, &line)),
                    None => text.push_str(&line),
                }
                let padding = room.saturating_sub(width(&line));
                text.extend(std::iter::repeat_n(' ', padding + 1));
            }
            text.push_str("│\n");
            if left.iter().all(|rest| rest.is_empty()) {
                return;
            }
        }
    }
}

fn width(text: &str) -> usize {
    if text.is_ascii() { text.len() } else { text.width() }
}

fn is_too_wide(widths: &[usize], screen: TerminalInfo) -> bool {
    let needed = widths.iter().map(|width| width + FRAME).sum::<usize>() + 1;
    screen.width.is_some_and(|room| needed > room.into())
}

/// Takes as much as fits from the front of `text`, up to a space if there is one.
fn take_line<'a>(text: &mut &'a str, room: usize) -> &'a str {
    let whole = text.split('\n').next().unwrap_or_default();
    let mut line = whole;
    if width(whole) > room {
        let first = whole.ceil_char_boundary(1);
        line = &whole[..whole.unicode_truncate(room).0.len().max(first)];
        if !whole[line.len()..].starts_with(' ') {
            line = line.rsplit_once(' ').map_or(line, |(words, _)| words);
        }
    }
    let rest = &text[line.len()..];
    *text = rest.strip_prefix([' ', '\n']).unwrap_or(rest);
    line
}

/// On one line. The middle goes, since names that begin alike differ in their ends.
fn cut(text: &str, room: usize) -> Cow<'_, str> {
    if text.contains('\n') {
        return cut(&text.replace('\n', " "), room).into_owned().into();
    } else if width(text) <= room {
        return text.into();
    }
    let (start, used) = text.unicode_truncate(room / 2);
    [start, "…", text.unicode_truncate_start(room.saturating_sub(used + 1)).0].concat().into()
}

pub(crate) fn format_table(
    titles: &[&str],
    rows: impl Iterator<Item = Vec<String>>,
    screen: TerminalInfo,
) -> String {
    let mut table = TextTable::new(titles, CellOverflow::Wrap);
    rows.for_each(|row| table.add(row));
    table.draw(screen)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn draw(overflow: CellOverflow, width: Option<u16>, text: &str) -> String {
        let mut table = TextTable::new(&["id", "name"], overflow);
        table.add(["1", text]);
        table.draw(TerminalInfo { colour: false, width })
    }

    fn body(table: &str) -> Vec<&str> {
        table.lines().skip(3).filter(|line| line.starts_with('│')).collect()
    }

    #[test]
    fn columns_are_as_wide_as_their_text_is_on_a_terminal() {
        assert_eq!(
            draw(CellOverflow::Cut, None, "日本語"),
            "┌────┬────────┐\n\
             │ id │ name   │\n\
             ├────┼────────┤\n\
             │ 1  │ 日本語 │\n\
             └────┴────────┘"
        );
    }

    #[test]
    fn the_widest_column_gives_way() {
        let text = "a few words\nand/a/long/path";
        assert_eq!(body(&draw(CellOverflow::Cut, Some(17), text)), ["│ 1  │ a fe…ath │"]);
        assert_eq!(
            body(&draw(CellOverflow::Wrap, Some(17), text)),
            ["│ 1  │ a few    │", "│    │ words    │", "│    │ and/a/lo │", "│    │ ng/path  │"]
        );
    }

    #[test]
    fn nothing_in_a_cell_steers_the_terminal() {
        assert_eq!(body(&draw(CellOverflow::Cut, None, "a\x1b[31mb\r\tc\nd")), ["│ 1  │ ab c d │"]);
    }

    #[test]
    fn wrapping_keeps_every_character_and_the_rules_in_line() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let piece = |_| rng.choice(["a", " ", "\n", "語", "e\u{301}", "👍"]).unwrap();
            let text = String::from_iter((0..30).map(piece));
            let table = draw(CellOverflow::Wrap, Some(rng.u16(13..40)), &text);
            let cells = table.lines().skip_while(|line| !line.starts_with('├'));
            let shown = String::from_iter(cells.filter_map(|line| line.split('│').nth(2)));
            assert_eq!(shown.replace(' ', ""), text.replace([' ', '\n'], ""));
            assert!(
                table.lines().all(|line| line.width() == table.lines().next().unwrap().width())
            );
        }
    }
}
