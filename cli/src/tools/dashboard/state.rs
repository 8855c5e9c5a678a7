//! What the dashboard knows, and what keys do to it. It does no I/O.

use std::slice;

use pmr_core::protocol::report::{AppReport, SlotReport};
use pmr_core::protocol::{ControlCommand, ScaleAmount};
use ratatui::crossterm::event::{Event, KeyCode, KeyEvent, KeyModifiers};

use super::event_sources::{DashboardCommand, UiEvent};
use super::scrollback::{LinePosition, Scrollback, ScrollbackLine};
use super::trends::UsageTrends;
use crate::view::{
    chart, sanitize, {self},
};

/// What the charts can span, in milliseconds.
const SPANS: [u64; 3] = [300_000, chart::HOUR_MILLIS, 60_000];

const MOST_ORDERS: usize = 16;

const LONGEST_SEARCH: usize = 200;

pub(super) enum UiAction {
    Quit,
    Run(DashboardCommand),
}

#[derive(Default)]
pub(super) enum InputMode {
    #[default]
    Watching,
    Searching,
    Confirming(DashboardCommand),
    Help,
}

/// A line of the table: an app, or one of its several workers.
#[derive(Clone, Copy)]
pub(super) struct DashboardRow<'a> {
    pub(super) app: &'a AppReport,
    pub(super) worker: Option<&'a SlotReport>,
}

impl<'a> DashboardRow<'a> {
    pub(super) fn slots(self) -> &'a [SlotReport] {
        self.worker.map_or(&self.app.slots, slice::from_ref)
    }

    pub(super) fn title(self) -> String {
        let name = sanitize(&self.app.name);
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
    pub(super) trends: UsageTrends,
    pub(super) mode: InputMode,
    /// The titles of the orders under way.
    pub(super) running: Vec<String>,
    /// How the latest has ended. It stays until the next key.
    pub(super) outcome: Option<Result<String, String>>,
    pub(super) search: String,
    pub(super) missed: u64,
    pub(super) shows_all_logs: bool,
    pub(super) is_zoomed: bool,
    /// The last line to show, while the logs are scrolled back.
    pub(super) anchor: Option<LinePosition>,
    /// How many lines the logs had when they were last drawn.
    pub(super) page: usize,
    scrollback: Scrollback,
    /// It names a row, and so stays with it when others come and go.
    selection: (String, Option<u32>),
    span: usize,
}

impl Dashboard {
    pub(super) fn rows(&self) -> Vec<DashboardRow<'_>> {
        let mut rows = Vec::new();
        for app in &self.apps {
            rows.push(DashboardRow { app, worker: None });
            let workers = app.slots.iter().filter(|_| app.slots.len() > 1);
            rows.extend(workers.map(|slot| DashboardRow { app, worker: Some(slot) }));
        }
        rows
    }

    /// The selected row and its position. For a worker that has gone it is the app's.
    pub(super) fn selected(&self) -> Option<(usize, DashboardRow<'_>)> {
        let (name, id) = &self.selection;
        let distance = |row: &DashboardRow| {
            (row.app.name != *name, row.app.name != *name || row.worker.map(|it| it.id) != *id)
        };
        self.rows().into_iter().enumerate().min_by_key(|(_, row)| distance(row))
    }

    pub(super) fn span(&self) -> u64 {
        SPANS[self.span]
    }

    /// The lines that the selection and the search let through.
    pub(super) fn lines(&self) -> Vec<(&str, &ScrollbackLine)> {
        let row = self.selected().map(|(_, row)| row).filter(|_| !self.shows_all_logs);
        let search = self.search.to_ascii_lowercase();
        self.scrollback.select(|app, line| {
            row.is_none_or(|row| row.covers(app, line.slot))
                && (search.is_empty() || line.text.to_ascii_lowercase().contains(&search))
        })
    }

    /// How many of `lines` are not below the screen.
    pub(super) fn scroll_position(&self, lines: &[(&str, &ScrollbackLine)]) -> usize {
        let above =
            lines.partition_point(|(_, line)| self.anchor.is_none_or(|it| line.place <= it));
        above.max(self.page).min(lines.len())
    }

    pub(super) fn learn(&mut self, news: UiEvent) -> Option<UiAction> {
        match news {
            UiEvent::Input(None) => return Some(UiAction::Quit),
            UiEvent::Input(Some(Event::Key(key))) => return self.press(key),
            UiEvent::Input(Some(Event::Paste(text)))
                if matches!(self.mode, InputMode::Searching) =>
            {
                self.type_in(&text)
            }
            UiEvent::Input(Some(_)) => {}
            UiEvent::Apps(Ok(mut apps)) => {
                apps.sort_by(|a, b| a.name.cmp(&b.name));
                self.trends.note(&apps, view::now_millis());
                (self.apps, self.trouble) = (apps, None);
                self.select(0);
            }
            UiEvent::Apps(Err(error)) => {
                (self.apps, self.trouble) = (Vec::new(), Some(sanitize(&error.to_string())))
            }
            UiEvent::Lines(batch) => self.scrollback.add(&batch),
            UiEvent::Missed(count) => self.missed += count,
            UiEvent::Done(title, result) => {
                let position = self.running.iter().position(|it| *it == title);
                position.into_iter().for_each(|at| _ = self.running.remove(at));
                // A success must not hide a failure that nobody has seen yet.
                if result.is_err() || !matches!(self.outcome, Some(Err(_))) {
                    let failure = |error: pmr_core::Error| {
                        format!("{title} failed: {}", sanitize(&error.cause))
                    };
                    self.outcome = Some(result.map(|()| format!("{title}: done")).map_err(failure));
                }
            }
        }
        None
    }

    fn press(&mut self, KeyEvent { code, modifiers, .. }: KeyEvent) -> Option<UiAction> {
        if modifiers.contains(KeyModifiers::CONTROL) {
            return (code == KeyCode::Char('c')).then_some(UiAction::Quit);
        }
        self.outcome = None;
        match (std::mem::take(&mut self.mode), code) {
            (InputMode::Watching, code) => return self.command(code),
            (InputMode::Confirming(order), KeyCode::Char('y' | 'Y')) => return self.issue(order),
            (InputMode::Confirming(_) | InputMode::Help, _)
            | (InputMode::Searching, KeyCode::Enter) => {}
            (InputMode::Searching, KeyCode::Esc) => self.search.clear(),
            (InputMode::Searching, code) => {
                self.mode = InputMode::Searching;
                match code {
                    KeyCode::Char(c) => self.type_in(&c.to_string()),
                    KeyCode::Backspace => _ = self.search.pop(),
                    _ => {}
                }
            }
        }
        None
    }

    fn command(&mut self, code: KeyCode) -> Option<UiAction> {
        match code {
            KeyCode::Char('q') => return Some(UiAction::Quit),
            KeyCode::Up | KeyCode::Char('k') => self.select(-1),
            KeyCode::Down | KeyCode::Char('j') => self.select(1),
            KeyCode::PageUp => self.scroll(-1),
            KeyCode::PageDown => self.scroll(1),
            KeyCode::End => self.anchor = None,
            KeyCode::Esc => (self.search, self.anchor) = Default::default(),
            KeyCode::Char('/') => {
                (self.mode, self.search, self.anchor) = (InputMode::Searching, String::new(), None)
            }
            KeyCode::Char('a') => self.shows_all_logs ^= true,
            KeyCode::Char('l') => self.is_zoomed ^= true,
            KeyCode::Char('t') => self.span = (self.span + 1) % SPANS.len(),
            KeyCode::Char('?') => self.mode = InputMode::Help,
            KeyCode::Char(key) => {
                let order = order(key, self.selected()?.1)?;
                if matches!(key, 'r' | '+') {
                    return self.issue(order);
                }
                self.mode = InputMode::Confirming(order);
            }
            _ => {}
        }
        None
    }

    fn issue(&mut self, order: DashboardCommand) -> Option<UiAction> {
        // A key that is held down must not queue a reload for each repeat.
        if self.running.contains(&order.title) || self.running.len() >= MOST_ORDERS {
            return None;
        }
        self.running.push(order.title.clone());
        Some(UiAction::Run(order))
    }

    fn type_in(&mut self, text: &str) {
        self.search =
            self.search.chars().chain(sanitize(text).chars()).take(LONGEST_SEARCH).collect();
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
fn order(key: char, row: DashboardRow) -> Option<DashboardCommand> {
    let name = &row.app.name;
    let targets = vec![row.worker.map_or(name.clone(), |slot| slot.id.to_string())];
    let replace =
        |targets, overlap| ControlCommand::Replace { targets, overlap, amendment: Box::default() };
    let scale = |by| {
        let size = row.app.instances.saturating_add_signed(by);
        let command =
            ControlCommand::Scale { target: name.clone(), size: ScaleAmount::Exactly(size) };
        (format!("scale {} to {size}", sanitize(name)), command)
    };
    let (title, command) = match key {
        'r' => (format!("reload {}", row.title()), replace(targets, true)),
        'R' => (format!("restart {}", row.title()), replace(targets, false)),
        's' => (format!("stop {}", row.title()), ControlCommand::Stop { targets }),
        '+' => scale(1),
        '-' => scale(-1),
        _ => return None,
    };
    Some(DashboardCommand { title, command })
}
