//! Reports the output that the previous daemon had, and that this one cannot deliver.

use pmr_core::event::EventKind;
use pmr_core::logs::count_lines;

use super::LogThread;
use crate::logs::transports::HandOverLoss;

impl LogThread {
    /// Call this once every inherited pipe is attached and every app's transports have started.
    pub(super) fn finish_takeover(&mut self) {
        self.backlog_file = None;

        let mut losses = self.router.take_hand_over_losses();
        for (path, bytes) in self.files.take_unclaimed_backlogs() {
            let (count, path) = (count_lines(&bytes), path.display());
            let message = format!(
                "{count} lines for {path} were lost in the hand-over, because nothing had read \
                 them and no worker writes there any more"
            );
            losses.push(HandOverLoss { app: None, message });
        }

        for HandOverLoss { app, message } in losses {
            tracing::warn!(app, "{message}");
            let prefix = app.as_ref().map(|app| format!("{app}: ")).unwrap_or_default();
            self.hand_over_losses.push(prefix + &message);
            if let Some(app) = app {
                self.announce(app, EventKind::Notice { message });
            }
        }
    }
}

/// Logs and returns the message for a hand-over in which the log thread did not answer.
pub(super) fn report_incomplete() -> String {
    let message = "the last daemon's log thread did not answer, so output that it had read and not \
                   yet written may be lost";
    tracing::warn!("{message}");
    message.to_owned()
}
