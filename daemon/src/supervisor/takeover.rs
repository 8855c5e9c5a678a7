//! Takes over the apps and workers of the previous daemon.
//!
//! A record that cannot be read affects only the app that it belongs to:
//!
//! | Unreadable record | What happens |
//! |---|---|
//! | One about a worker | The worker is killed, and the engine replaces it as after a crash |
//! | An app's sockets | Each of the app's workers is killed and replaced |
//! | An app, or one of its generations | Its workers are killed, and it is started from the live list |
//! | A line without a kind and a key | Its record keeps its previous value. A worker that then lacks a record is killed |
//! | Any other | The daemon rebuilds the value or uses a default, and no worker is touched |

use std::time::Duration;

use pmr_core::event::EventKind;
use pmr_core::protocol::ControlCommand;
use pmr_core::store::saved::{self, SavedApp};
use pmr_engine::{App, AppId, Input, Ticket, Trigger};

use super::Supervisor;
use super::recover::Takeover;
use crate::journal::{JournalProblem, Transaction};
use crate::keeper::StartReason;
use crate::keeper_link::DaemonMessage;
use crate::process::survivors;
use crate::support::blocking::run_blocking;
use crate::support::clock;

impl Supervisor {
    pub(super) async fn take_over(&mut self, takeover: Takeover) {
        let Takeover { mut workers, outcomes, problems } = takeover;
        for (key, record) in outcomes {
            self.histories.record_outcome(key, record);
        }

        let was_handed_over = std::mem::take(&mut self.record.has_handed_over);
        // Read the live list first. An input may rewrite it, and it would then lack the lost apps.
        let lost_apps = self.load_lost_apps(&problems).await;
        let affected_apps = workers.discard_incomplete(&problems, &self.engine);
        // Kill them before their records go, so that a daemon that dies here leaves none behind.
        let marks = workers.marks_to_kill(self.services.mark_prefix);
        if !marks.is_empty() {
            run_blocking(move || survivors::kill_marked(marks)).await;
        }

        self.record_update_result();
        self.save_record();
        let missed_inputs = self.workers.recover(workers, &self.engine);
        self.handle_input(Input::Resume);
        for input in missed_inputs {
            self.handle_input(input);
        }
        if !problems.is_empty() {
            self.report_problems(&problems);
            let mut transaction = Transaction::default();
            self.commands.fail_lost_operations(&self.engine, &mut transaction);
            self.services.journal.commit(&transaction);
            self.report_affected_apps(affected_apps);
            self.restore_lost_apps(lost_apps);
            // Drop the bad records, so that the next daemon does not act on them again.
            self.services.journal.compact();
        }
        self.refresh_state_files();
        self.services.logs.finish_takeover();

        if let StartReason::Crash(cause) = &self.context.state.start_reason
            && !was_handed_over
        {
            let notice = format!(
                "{cause} and was replaced; output that it had read and not yet written is lost"
            );
            self.trigger_all(&Trigger::Notice(notice));
        }
        if self.record.is_started {
            self.context.link.send(&DaemonMessage::Started);
        }
        self.advance_startup();
    }

    /// Rewrites the state files, because the previous daemon may have died before updating them.
    fn refresh_state_files(&mut self) {
        if self.record.owns_list && !self.engine.is_shutting_down() {
            self.app_list.writer.write_within(Duration::ZERO);
        }
        self.running_workers.write_within(Duration::ZERO);
        for (app, workers) in self.engine.report(&[], false, clock::now()).into_iter().flatten() {
            for (slot, worker) in app.slots.iter().zip(workers) {
                let launch = worker.and_then(|worker| self.workers.launch_of(worker));
                if let (Some(launch), Some(pid)) = (launch, slot.pid) {
                    self.pid_files.update(launch, pid, true);
                }
            }
        }
    }

    /// Returns the apps of the live list that are missing because their records are unreadable.
    async fn load_lost_apps(&mut self, problems: &[JournalProblem]) -> Vec<SavedApp> {
        if !problems.iter().any(JournalProblem::may_affect::<App>) || self.engine.is_shutting_down()
        {
            return Vec::new();
        }
        if !self.role().saves_app_list() {
            // This role saves no list, so a lost app cannot be restored. The exit code reports it.
            if problems.iter().any(|problem| problem.unreadable_key::<App>().is_some()) {
                self.record.exit_code = 1;
            }
            return Vec::new();
        }
        if !self.record.owns_list {
            return Vec::new();
        }

        let path = self.home.live_list();
        let mut apps = match run_blocking(move || saved::load(&path)).await {
            Some(Ok(list)) => {
                for warning in list.warnings {
                    self.warn(warning);
                }
                list.apps.unwrap_or_default()
            }
            Some(Err(error)) => {
                self.warn(format!("cannot restore what the journal has lost: {}", error.cause));
                Vec::new()
            }
            None => Vec::new(),
        };
        apps.retain(|app| self.engine.find_by_name(&app.spec.name).is_none());
        self.keep_valid_apps(apps)
    }

    fn report_problems(&mut self, problems: &[JournalProblem]) {
        for problem in problems {
            self.warn(problem.to_string());
        }
    }

    fn report_affected_apps(&mut self, apps: impl IntoIterator<Item = AppId>) {
        for app in apps {
            let notice = "a worker was killed, because its record in the journal was unreadable";
            self.handle_input(Input::Trigger(app, Trigger::Notice(notice.to_owned())));
        }
    }

    fn restore_lost_apps(&mut self, apps: Vec<SavedApp>) {
        if apps.is_empty() {
            return;
        }
        for app in &apps {
            let name = &app.spec.name;
            let message =
                "restarted from the live list, because its record in the journal was unreadable";
            self.warn(format!("{name} was {message}"));
            self.emit_for_app(name.clone(), EventKind::Notice { message: message.to_owned() });
        }
        // No client waits for this command, so any ticket that is not in use will do.
        let ticket = Ticket(clock::wall_micros());
        self.submit(ticket, ControlCommand::Restore(apps), None);
    }

    /// Logs a warning, and keeps it for the next client that sends a command.
    pub(super) fn warn(&mut self, warning: String) {
        tracing::warn!("{warning}");
        self.app_list.warnings.push(warning);
    }
}
