//! Prints the events of a slow command to stderr as they arrive.

use pmr_core::event::{Event, EventKind};
use pmr_core::spec::HookKind;

use super::output::{AnsiStyle, Output};
use super::sanitize::escape_controls;

const CLEAR_LINE: &str = "\r\x1b[K";

/// Prints important events on lines of their own.
///
/// On a colour terminal, every other event appears on a status line, which the next event
/// overwrites. Elsewhere there is no status line, and the start and end of a rollout are printed.
pub(crate) struct ProgressPrinter<'a> {
    output: &'a Output,
    has_status_line: bool,
}

impl<'a> ProgressPrinter<'a> {
    pub(crate) fn new(output: &'a Output) -> Self {
        Self { output, has_status_line: false }
    }

    pub(crate) fn print_event(&mut self, event: &Event) {
        if self.output.silent {
            return;
        }

        let terminal = self.output.stderr;
        let status_line_width = if terminal.colour { terminal.width } else { None };
        let is_permanent = match event.change {
            EventKind::ForcedKill
            | EventKind::Notice { .. }
            | EventKind::Swapped { .. }
            | EventKind::Probation { .. }
            | EventKind::HookStarted { .. } => true,
            // The failure of another hook is the command's own error.
            EventKind::HookFinished { hook: HookKind::PostStop, error: Some(_) } => true,
            EventKind::RolloutStarted { .. } | EventKind::RolloutFinished { .. } => {
                status_line_width.is_none()
            }
            _ => false,
        };

        self.clear_status_line();
        let text = escape_controls(&event.to_string());
        if is_permanent {
            self.output.print_stderr(&format!("{text}\n"));
        } else if let Some(width) = status_line_width {
            // The last column stays empty, because a line that wraps cannot be cleared.
            let text: String = text.chars().take(usize::from(width) - 1).collect();
            self.output.print_stderr(&terminal.paint(AnsiStyle::DIM, &text));
            self.has_status_line = true;
        }
    }

    fn clear_status_line(&mut self) {
        if self.has_status_line {
            self.output.print_stderr(CLEAR_LINE);
            self.has_status_line = false;
        }
    }
}

impl Drop for ProgressPrinter<'_> {
    fn drop(&mut self) {
        self.clear_status_line();
    }
}
