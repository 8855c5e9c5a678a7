//! Shows a slow command's events as they come.

use pmr_core::event::{Event, EventKind};

use super::output::{AnsiStyle, Output};

const CLEAR_LINE: &str = "\r\x1b[K";

/// On a terminal the latest event has a line that is redrawn. Elsewhere only milestones are shown.
pub(crate) struct ProgressPrinter<'a> {
    output: &'a Output,
    has_live_line: bool,
}

impl<'a> ProgressPrinter<'a> {
    pub(crate) fn new(output: &'a Output) -> Self {
        Self { output, has_live_line: false }
    }

    pub(crate) fn print_event(&mut self, event: &Event) {
        if self.output.silent {
            return;
        }
        let screen = self.output.stderr;
        let width = screen.width.filter(|_| screen.colour);
        let text = event.to_string();
        let stays = match event.change {
            EventKind::ForcedKill | EventKind::Notice { .. } | EventKind::Swapped { .. } => true,
            EventKind::RolloutStarted { .. } | EventKind::RolloutFinished { .. } => width.is_none(),
            _ => false,
        };
        self.clear();
        if stays {
            self.output.print_stderr(&format!("{text}\n"));
        } else if let Some(width) = width {
            let fitting: String = text.chars().take(usize::from(width) - 1).collect();
            self.output.print_stderr(&screen.paint(AnsiStyle::DIM, &fitting));
            self.has_live_line = true;
        }
    }

    fn clear(&mut self) {
        if std::mem::take(&mut self.has_live_line) {
            self.output.print_stderr(CLEAR_LINE);
        }
    }
}

impl Drop for ProgressPrinter<'_> {
    fn drop(&mut self) {
        self.clear();
    }
}
