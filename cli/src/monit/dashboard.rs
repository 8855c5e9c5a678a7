//! What the dashboard knows, and what keys do to it. It does no I/O.

use std::slice;

use pmr_core::Result;
use pmr_core::protocol::{Control, Size};
use pmr_core::report::{AppReport, SlotReport};
use ratatui::crossterm::event::{Event, KeyCode, KeyEvent, KeyModifiers};

use super::scrollback::{Line, Place, Scrollback};
use super::sources::{News, Order};
use super::trends::Trends;
use crate::view::{self, chart, printable};

/// What the charts can span, in milliseconds.
const SPANS: [u64; 3] = [300_000, chart::HOUR, 60_000];
const MOST_ORDERS: usize = 16;
const LONGEST_SEARCH: usize = 200;

pub(super) enum Wish {
    Quit,
    Run(Order),
}

#[derive(Default)]
pub(super) enum Mode {
    #[default]
    Watching,
    Searching,
    Confirming(Order),
    Help,
}

/// A line of the table: an app, or one of its several workers.
#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    pub(super) app: &'a AppReport,
    pub(super) worker: Option<&'a SlotReport>,
}

impl<'a> Row<'a> {
    pub(super) fn slots(self) -> &'a [SlotReport] {
        self.worker.map_or(&self.app.slots, slice::from_ref)
    }

    pub(super) fn title(self) -> String {
        let name = printable(&self.app.name);
        self.worker.map_or(name.clone(), |slot| format!("{name} worker {}", slot.id))
    }

    fn key(self) -> (String, Option<u32>) {
        (self.app.name.clone(), self.worker.map(|slot| slot.id))
    }

    /// What belongs to no worker concerns them all.
    fn covers(self, app: &str, slot: Option<u32>) -> bool {
        app == self.app.name && self.worker.zip(slot).is_none_or(|(worker, id)| worker.id == id)
    }
}

#[derive(Default)]
pub(super) struct Dashboard {
    /// By name.
    pub(super) apps: Vec<AppReport>,
    /// Why there are none to show.
    pub(super) trouble: Option<String>,
    pub(super) trends: Trends,
    pub(super) mode: Mode,
    /// The titles of the orders under way.
    pub(super) running: Vec<String>,
    /// How the latest has ended. It stays until the next key.
    pub(super) outcome: Option<Result<String, String>>,
    pub(super) search: String,
    pub(super) missed: u64,
    pub(super) shows_all_logs: bool,
    pub(super) is_zoomed: bool,
    /// The last line to show, while the logs are scrolled back.
    pub(super) anchor: Option<Place>,
    /// How many lines the logs had when they were last drawn.
    pub(super) page: usize,
    scrollback: Scrollback,
    /// It names a row, and so stays with it when others come and go.
    selection: (String, Option<u32>),
    span: usize,
}

impl Dashboard {
    pub(super) fn rows(&self) -> Vec<Row<'_>> {
        let mut rows = Vec::new();
        for app in &self.apps {
            rows.push(Row { app, worker: None });
            let workers = app.slots.iter().filter(|_| app.slots.len() > 1);
            rows.extend(workers.map(|slot| Row { app, worker: Some(slot) }));
        }
        rows
    }

    /// The selected row and its position. For a worker that has gone it is the app's.
    pub(super) fn selected(&self) -> Option<(usize, Row<'_>)> {
        let (name, id) = &self.selection;
        let distance = |row: &Row| {
            (row.app.name != *name, row.app.name != *name || row.worker.map(|it| it.id) != *id)
        };
        self.rows().into_iter().enumerate().min_by_key(|(_, row)| distance(row))
    }

    pub(super) fn span(&self) -> u64 {
        SPANS[self.span]
    }

    /// The lines that the selection and the search let through.
    pub(super) fn lines(&self) -> Vec<(&str, &Line)> {
        let row = self.selected().map(|(_, row)| row).filter(|_| !self.shows_all_logs);
        let search = self.search.to_ascii_lowercase();
        self.scrollback.select(|app, line| {
            row.is_none_or(|row| row.covers(app, line.slot))
                && (search.is_empty() || line.text.to_ascii_lowercase().contains(&search))
        })
    }

    /// How many of `lines` are not below the screen.
    pub(super) fn scroll_position(&self, lines: &[(&str, &Line)]) -> usize {
        let above =
            lines.partition_point(|(_, line)| self.anchor.is_none_or(|it| line.place <= it));
        above.max(self.page).min(lines.len())
    }

    pub(super) fn learn(&mut self, news: News) -> Option<Wish> {
        match news {
            News::Input(None) => return Some(Wish::Quit),
            News::Input(Some(Event::Key(key))) => return self.press(key),
            News::Input(Some(Event::Paste(text))) if matches!(self.mode, Mode::Searching) => {
                self.type_in(&text)
            }
            News::Input(Some(_)) => {}
            News::Apps(Ok(mut apps)) => {
                apps.sort_by(|a, b| a.name.cmp(&b.name));
                self.trends.note(&apps, view::now());
                (self.apps, self.trouble) = (apps, None);
                self.select(0);
            }
            News::Apps(Err(error)) => {
                (self.apps, self.trouble) = (Vec::new(), Some(printable(&error.to_string())))
            }
            News::Lines(batch) => self.scrollback.add(&batch),
            News::Missed(count) => self.missed += count,
            News::Done(title, result) => {
                let position = self.running.iter().position(|it| *it == title);
                position.into_iter().for_each(|at| _ = self.running.remove(at));
                // A success must not hide a failure that nobody has seen yet.
                if result.is_err() || !matches!(self.outcome, Some(Err(_))) {
                    let failure = |error: pmr_core::Error| {
                        format!("{title} failed: {}", printable(&error.cause))
                    };
                    self.outcome = Some(result.map(|()| format!("{title}: done")).map_err(failure));
                }
            }
        }
        None
    }

    fn press(&mut self, KeyEvent { code, modifiers, .. }: KeyEvent) -> Option<Wish> {
        if modifiers.contains(KeyModifiers::CONTROL) {
            return (code == KeyCode::Char('c')).then_some(Wish::Quit);
        }
        self.outcome = None;
        match (std::mem::take(&mut self.mode), code) {
            (Mode::Watching, code) => return self.command(code),
            (Mode::Confirming(order), KeyCode::Char('y' | 'Y')) => return self.issue(order),
            (Mode::Confirming(_) | Mode::Help, _) | (Mode::Searching, KeyCode::Enter) => {}
            (Mode::Searching, KeyCode::Esc) => self.search.clear(),
            (Mode::Searching, code) => {
                self.mode = Mode::Searching;
                match code {
                    KeyCode::Char(c) => self.type_in(&c.to_string()),
                    KeyCode::Backspace => _ = self.search.pop(),
                    _ => {}
                }
            }
        }
        None
    }

    fn command(&mut self, code: KeyCode) -> Option<Wish> {
        match code {
            KeyCode::Char('q') => return Some(Wish::Quit),
            KeyCode::Up | KeyCode::Char('k') => self.select(-1),
            KeyCode::Down | KeyCode::Char('j') => self.select(1),
            KeyCode::PageUp => self.scroll(-1),
            KeyCode::PageDown => self.scroll(1),
            KeyCode::End => self.anchor = None,
            KeyCode::Esc => (self.search, self.anchor) = Default::default(),
            KeyCode::Char('/') => {
                (self.mode, self.search, self.anchor) = (Mode::Searching, String::new(), None)
            }
            KeyCode::Char('a') => self.shows_all_logs ^= true,
            KeyCode::Char('l') => self.is_zoomed ^= true,
            KeyCode::Char('t') => self.span = (self.span + 1) % SPANS.len(),
            KeyCode::Char('?') => self.mode = Mode::Help,
            KeyCode::Char(key) => {
                let order = order(key, self.selected()?.1)?;
                if matches!(key, 'r' | '+') {
                    return self.issue(order);
                }
                self.mode = Mode::Confirming(order);
            }
            _ => {}
        }
        None
    }

    fn issue(&mut self, order: Order) -> Option<Wish> {
        // A key that is held down must not queue a reload for each repeat.
        if self.running.contains(&order.title) || self.running.len() >= MOST_ORDERS {
            return None;
        }
        self.running.push(order.title.clone());
        Some(Wish::Run(order))
    }

    fn type_in(&mut self, text: &str) {
        self.search =
            self.search.chars().chain(printable(text).chars()).take(LONGEST_SEARCH).collect();
    }

    fn select(&mut self, step: isize) {
        let next = self
            .selected()
            .and_then(|(at, _)| self.rows().get(at.checked_add_signed(step)?).map(|row| row.key()));
        if let Some(key) = next.filter(|key| *key != self.selection) {
            (self.selection, self.anchor) = (key, None);
        }
    }

    fn scroll(&mut self, pages: isize) {
        let lines = self.lines();
        let shown = self.scroll_position(&lines).saturating_add_signed(pages * self.page as isize);
        let shown = shown.max(self.page).max(1);
        self.anchor = (shown < lines.len()).then(|| lines[shown - 1].1.place);
    }
}

/// What `key` asks of the daemon. Only whole apps can be scaled.
fn order(key: char, row: Row) -> Option<Order> {
    let name = &row.app.name;
    let targets = vec![row.worker.map_or(name.clone(), |slot| slot.id.to_string())];
    let replace =
        |targets, overlap| Control::Replace { targets, overlap, amendment: Box::default() };
    let scale = |by| {
        let size = row.app.instances.saturating_add_signed(by);
        let command = Control::Scale { target: name.clone(), size: Size::Exactly(size) };
        (format!("scale {} to {size}", printable(name)), command)
    };
    let (title, command) = match key {
        'r' => (format!("reload {}", row.title()), replace(targets, true)),
        'R' => (format!("restart {}", row.title()), replace(targets, false)),
        's' => (format!("stop {}", row.title()), Control::Stop { targets }),
        '+' => scale(1),
        '-' => scale(-1),
        _ => return None,
    };
    Some(Order { title, command })
}
