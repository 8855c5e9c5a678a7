//! The dashboard's state, and how each event and key changes it. This file does no I/O.

use std::slice;

use pmr_core::Result;
use pmr_core::protocol::report::{AppReport, SlotReport};
use pmr_core::protocol::{ControlCommand, ScaleAmount};
use ratatui::crossterm::event::{Event, KeyCode, KeyEvent, KeyModifiers};

use super::event_sources::{DashboardCommand, UiEvent};
use super::scrollback::{LinePosition, Scrollback, ScrollbackLine};
use super::trends::UsageTrends;
use crate::view::{self, chart, sanitize};

/// The time spans that the `t` key cycles the charts through: five minutes, an hour and a minute.
const CHART_SPANS_MILLIS: [u64; 3] = [300_000, chart::HOUR_MILLIS, 60_000];

const MAX_RUNNING_COMMANDS: usize = 16;

const MAX_SEARCH_CHARS: usize = 200;

/// What the main loop must do after an event.
pub(super) enum UiAction {
    Quit,
    Run(DashboardCommand),
}

/// How the next key is interpreted.
#[derive(Default)]
pub(super) enum InputMode {
    /// Keys are shortcuts.
    #[default]
    Normal,
    /// Keys edit the search text.
    Search,
    /// `y` runs this command, and any other key cancels it.
    Confirm(DashboardCommand),
    /// Any key closes the list of shortcuts.
    Help,
}

/// The footer's message about a command that has ended.
pub(super) enum FooterMessage {
    Success(String),
    Failure(String),
}

/// A row of the table. Each app has a row, and an app with several workers also has one for each.
#[derive(Clone, Copy)]
pub(super) struct DashboardRow<'a> {
    pub(super) app: &'a AppReport,
    /// `None` in the row of the whole app.
    pub(super) worker: Option<&'a SlotReport>,
}

/// Identifies a row, even while other rows are added and removed.
#[derive(Default, PartialEq)]
struct DashboardRowId {
    app: String,
    slot: Option<u32>,
}

impl<'a> DashboardRow<'a> {
    /// Returns the slots that the row covers.
    pub(super) fn slots(self) -> &'a [SlotReport] {
        match self.worker {
            Some(slot) => slice::from_ref(slot),
            None => &self.app.slots,
        }
    }

    /// Returns a title such as "api" or "api worker 3".
    pub(super) fn title(self) -> String {
        let name = sanitize(&self.app.name);
        match self.worker {
            Some(slot) => format!("{name} worker {}", slot.id),
            None => name,
        }
    }

    fn id(self) -> DashboardRowId {
        DashboardRowId { app: self.app.name.clone(), slot: self.slot_id() }
    }

    fn slot_id(self) -> Option<u32> {
        self.worker.map(|slot| slot.id)
    }

    /// Whether a log line of `app` belongs to this row. A line without a slot belongs to all of the
    /// app's rows.
    fn includes_line(self, app: &str, line: &ScrollbackLine) -> bool {
        let is_other_worker = match (self.slot_id(), line.slot) {
            (Some(own_slot), Some(line_slot)) => own_slot != line_slot,
            _ => false,
        };
        app == self.app.name && !is_other_worker
    }
}

#[derive(Default)]
pub(super) struct Dashboard {
    /// The latest reports, sorted by name.
    pub(super) apps: Vec<AppReport>,
    /// Why the apps could not be listed, if the latest attempt failed.
    pub(super) list_error: Option<String>,
    pub(super) trends: UsageTrends,
    pub(super) mode: InputMode,
    /// The titles of the commands that are running.
    pub(super) running_commands: Vec<String>,
    /// The result of the latest command. It is shown until the next key press.
    pub(super) message: Option<FooterMessage>,
    pub(super) search: String,
    /// How many log lines the daemon has skipped because the dashboard was too slow.
    pub(super) missed_lines: u64,
    /// Whether the log panel fills the screen.
    pub(super) is_zoomed: bool,
    /// How many lines fitted in the log panel when it was last drawn.
    pub(super) page_lines: usize,
    /// Whether the log panel shows all apps, and not only the selected row.
    shows_all_logs: bool,
    /// The last visible line while the logs are scrolled back. `None` follows new lines.
    scroll_anchor: Option<LinePosition>,
    scrollback: Scrollback,
    selection: DashboardRowId,
    /// An index into [`CHART_SPANS_MILLIS`].
    chart_span_index: usize,
}

impl Dashboard {
    pub(super) fn rows(&self) -> Vec<DashboardRow<'_>> {
        let mut rows = Vec::new();
        for app in &self.apps {
            rows.push(DashboardRow { app, worker: None });
            if app.slots.len() > 1 {
                rows.extend(app.slots.iter().map(|slot| DashboardRow { app, worker: Some(slot) }));
            }
        }
        rows
    }

    /// Returns the index of the selected row and the row itself, or `None` if there are no apps.
    ///
    /// If the selected worker is gone, this is the row of its app. If the app is gone too, this is
    /// the first row.
    pub(super) fn selected(&self) -> Option<(usize, DashboardRow<'_>)> {
        let rows = self.rows();
        let is_same_app = |row: &DashboardRow| row.app.name == self.selection.app;
        let index = rows
            .iter()
            .position(|row| is_same_app(row) && row.slot_id() == self.selection.slot)
            .or_else(|| rows.iter().position(is_same_app))
            .unwrap_or(0);
        Some((index, *rows.get(index)?))
    }

    pub(super) fn chart_span_millis(&self) -> u64 {
        CHART_SPANS_MILLIS[self.chart_span_index]
    }

    /// Returns the row whose logs are shown, or `None` if the logs of all apps are shown.
    pub(super) fn log_source(&self) -> Option<DashboardRow<'_>> {
        if self.shows_all_logs {
            return None;
        }
        self.selected().map(|(_, row)| row)
    }

    /// Returns the log lines that match the selection and the search, each with its app's name.
    pub(super) fn log_lines(&self) -> Vec<(&str, &ScrollbackLine)> {
        let source = self.log_source();
        let search = self.search.to_ascii_lowercase();
        self.scrollback.filter(|app, line| {
            source.is_none_or(|row| row.includes_line(app, line))
                && (search.is_empty() || line.text.to_ascii_lowercase().contains(&search))
        })
    }

    /// Returns the index in `lines` that follows the last visible line.
    pub(super) fn visible_end(&self, lines: &[(&str, &ScrollbackLine)]) -> usize {
        let Some(anchor) = self.scroll_anchor else { return lines.len() };
        let end = lines.partition_point(|(_, line)| line.position <= anchor);
        // The panel stays full even if the lines before the anchor have been dropped.
        end.max(self.page_lines).min(lines.len())
    }

    pub(super) fn handle_event(&mut self, event: UiEvent) -> Option<UiAction> {
        match event {
            UiEvent::TerminalClosed => return Some(UiAction::Quit),
            UiEvent::Input(Event::Key(key)) => return self.handle_key(key),
            UiEvent::Input(Event::Paste(text)) if matches!(self.mode, InputMode::Search) => {
                self.append_to_search(&text);
            }
            UiEvent::Input(_) => {}
            UiEvent::Apps(Ok(apps)) => self.handle_apps(apps),
            UiEvent::Apps(Err(error)) => {
                self.apps = Vec::new();
                self.list_error = Some(sanitize(&error.to_string()));
            }
            UiEvent::LogLines(batch) => self.scrollback.add(&batch),
            UiEvent::MissedLines(count) => self.missed_lines += count,
            UiEvent::CommandFinished { title, result } => {
                self.handle_command_finished(&title, result);
            }
        }
        None
    }

    fn handle_apps(&mut self, mut apps: Vec<AppReport>) {
        apps.sort_by(|a, b| a.name.cmp(&b.name));
        self.trends.record(&apps, view::now_millis());
        self.apps = apps;
        self.list_error = None;
        // If the selected row is gone, the row that replaces it becomes the selection.
        self.move_selection(0);
    }

    fn handle_command_finished(&mut self, title: &str, result: Result<()>) {
        self.running_commands.retain(|running| running != title);

        match result {
            Err(error) => {
                let text = format!("{title} failed: {}", sanitize(&error.cause));
                self.message = Some(FooterMessage::Failure(text));
            }
            // A success must not replace a failure that the user may not have seen yet.
            Ok(()) if matches!(self.message, Some(FooterMessage::Failure(_))) => {}
            Ok(()) => self.message = Some(FooterMessage::Success(format!("{title}: done"))),
        }
    }

    fn handle_key(&mut self, key: KeyEvent) -> Option<UiAction> {
        if key.modifiers.contains(KeyModifiers::CONTROL) {
            return if key.code == KeyCode::Char('c') { Some(UiAction::Quit) } else { None };
        }
        self.message = None;

        // Each mode lasts for one key, unless that key's handler sets the mode again.
        match std::mem::replace(&mut self.mode, InputMode::Normal) {
            InputMode::Normal => self.handle_shortcut(key.code),
            InputMode::Search => {
                self.handle_search_key(key.code);
                None
            }
            InputMode::Confirm(command) if matches!(key.code, KeyCode::Char('y' | 'Y')) => {
                self.start_command(command)
            }
            InputMode::Confirm(_) | InputMode::Help => None,
        }
    }

    fn handle_search_key(&mut self, code: KeyCode) {
        match code {
            KeyCode::Enter => return,
            KeyCode::Esc => {
                self.search.clear();
                return;
            }
            KeyCode::Char(c) => self.append_to_search(&c.to_string()),
            KeyCode::Backspace => {
                self.search.pop();
            }
            _ => {}
        }
        self.mode = InputMode::Search;
    }

    fn handle_shortcut(&mut self, code: KeyCode) -> Option<UiAction> {
        match code {
            KeyCode::Char('q') => return Some(UiAction::Quit),
            KeyCode::Up | KeyCode::Char('k') => self.move_selection(-1),
            KeyCode::Down | KeyCode::Char('j') => self.move_selection(1),
            KeyCode::PageUp => self.scroll_pages(-1),
            KeyCode::PageDown => self.scroll_pages(1),
            KeyCode::End => self.scroll_anchor = None,
            KeyCode::Esc => self.reset_log_view(),
            KeyCode::Char('/') => {
                self.reset_log_view();
                self.mode = InputMode::Search;
            }
            KeyCode::Char('a') => self.shows_all_logs = !self.shows_all_logs,
            KeyCode::Char('l') => self.is_zoomed = !self.is_zoomed,
            KeyCode::Char('t') => {
                self.chart_span_index = (self.chart_span_index + 1) % CHART_SPANS_MILLIS.len();
            }
            KeyCode::Char('?') => self.mode = InputMode::Help,
            KeyCode::Char(key) => return self.handle_command_key(key),
            _ => {}
        }
        None
    }

    fn handle_command_key(&mut self, key: char) -> Option<UiAction> {
        let (_, row) = self.selected()?;
        let command = command_for_key(key, row)?;

        // Reloading and scaling up run at once. The other commands take workers out of service.
        if matches!(key, 'r' | '+') {
            return self.start_command(command);
        }
        self.mode = InputMode::Confirm(command);
        None
    }

    fn start_command(&mut self, command: DashboardCommand) -> Option<UiAction> {
        // A key that is held down must not queue a command for each repeat.
        let is_duplicate = self.running_commands.contains(&command.title);
        if is_duplicate || self.running_commands.len() >= MAX_RUNNING_COMMANDS {
            return None;
        }
        self.running_commands.push(command.title.clone());
        Some(UiAction::Run(command))
    }

    fn append_to_search(&mut self, text: &str) {
        let room = MAX_SEARCH_CHARS.saturating_sub(self.search.chars().count());
        self.search.extend(sanitize(text).chars().take(room));
    }

    /// Clears the search, and follows new lines again.
    fn reset_log_view(&mut self) {
        self.search.clear();
        self.scroll_anchor = None;
    }

    /// Moves the selection down by `offset` rows, unless that would leave the table.
    fn move_selection(&mut self, offset: isize) {
        let Some((index, _)) = self.selected() else { return };
        let Some(new_index) = index.checked_add_signed(offset) else { return };
        let Some(id) = self.rows().get(new_index).map(|row| row.id()) else { return };

        if id != self.selection {
            self.selection = id;
            self.scroll_anchor = None;
        }
    }

    /// Scrolls the logs down by `pages`. At the bottom, the panel follows new lines again.
    fn scroll_pages(&mut self, pages: isize) {
        let lines = self.log_lines();
        let offset = pages * self.page_lines as isize;
        let min_end = self.page_lines.max(1);
        let end = self.visible_end(&lines).saturating_add_signed(offset).max(min_end);

        self.scroll_anchor = if end < lines.len() {
            let (_, last_visible) = lines[end - 1];
            Some(last_visible.position)
        } else {
            None
        };
    }
}

/// Returns the command that `key` stands for on this row, if any.
fn command_for_key(key: char, row: DashboardRow) -> Option<DashboardCommand> {
    let targets = match row.worker {
        Some(slot) => vec![slot.id.to_string()],
        None => vec![row.app.name.clone()],
    };
    let amendment = Box::default();

    let (verb, command) = match key {
        'r' => ("reload", ControlCommand::Replace { targets, overlap: true, amendment }),
        'R' => ("restart", ControlCommand::Replace { targets, overlap: false, amendment }),
        's' => ("stop", ControlCommand::Stop { targets }),
        // Scaling applies to the whole app, even on the row of one worker.
        '+' => return Some(scale_command(row.app, 1)),
        '-' => return Some(scale_command(row.app, -1)),
        _ => return None,
    };
    Some(DashboardCommand { title: format!("{verb} {}", row.title()), command })
}

fn scale_command(app: &AppReport, change: i32) -> DashboardCommand {
    let count = app.instances.saturating_add_signed(change);
    let size = ScaleAmount::Exactly(count);
    DashboardCommand {
        title: format!("scale {} to {count}", sanitize(&app.name)),
        command: ControlCommand::Scale { target: app.name.clone(), size },
    }
}
