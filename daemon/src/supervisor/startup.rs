//! What a daemon does before anyone asks: it restores the live list, or starts the apps it was given.

use std::fs;

use pmr_core::event::{Event, EventKind};
use pmr_core::protocol::ControlCommand;
use pmr_core::store::saved::SavedApp;
use pmr_core::{Context, Result, counted};
use pmr_engine::{CommandAnswer, Input, Ticket};

use super::Supervisor;
use crate::keeper_link::DaemonMessage;
use crate::process::survivors;
use crate::state_files;
use crate::support::blocking::run_blocking;
use crate::support::clock;

impl Supervisor {
    pub(super) async fn begin_afresh(&mut self) -> Result<()> {
        let (home, role, mut roster) =
            (self.home.clone(), self.role(), self.workers.running_workers(0, None));
        let prepare = move || {
            let recalled = role
                .saves_app_list()
                .then(|| state_files::load_apps_to_restore(&home, role))
                .transpose()?;
            let (mut loaded, was_asked) = recalled.unwrap_or_default();
            let stopped = survivors::stop(&home);
            let _ = fs::remove_dir_all(home.notify_sockets());
            roster.unrestored_list_mtime =
                state_files::app_list_mtime(&home).filter(|_| loaded.apps.is_none());
            // It must name our lineage before the first worker is launched.
            let fault = roster.store_first(&home).err();
            loaded.warnings.extend(fault.map(|error| format!("cannot write the roster: {error}")));
            Result::<_>::Ok((loaded, was_asked, stopped, roster.unrestored_list_mtime))
        };
        let (loaded, was_asked, stopped, foreign_list) =
            run_blocking(prepare).await.ok_or("it is exiting").cannot("start")??;

        self.record.unrestored_list_mtime = foreign_list;
        self.services.journal.put(0, &self.record);

        let mut news = loaded.warnings;
        let is_sound = |app: &SavedApp| {
            let fault = app.spec.check().err();
            news.extend(
                fault
                    .iter()
                    .map(|fault| format!("{} is not restored: {}", app.spec.name, fault.cause)),
            );
            fault.is_none()
        };
        let apps: Vec<SavedApp> = loaded.apps.into_iter().flatten().filter(is_sound).collect();
        news.extend((stopped > 0).then(|| {
            format!("stopped {} that had outlived the last daemon", counted(stopped, "worker"))
        }));
        news.extend((!apps.is_empty() && !was_asked).then(|| {
            format!(
                "the last daemon did not end in good order, so its list of {} was restored",
                counted(apps.len(), "app")
            )
        }));
        news.iter().for_each(|line| tracing::warn!("{line}"));
        self.app_list.warnings = news;

        self.startup_commands.extend((!apps.is_empty()).then_some(ControlCommand::Restore(apps)));
        self.open();
        self.handle_input(if was_asked { Input::DeadlineReached } else { Input::MarkAutoRestored });
        Ok(())
    }

    /// Moves on through the commands that the daemon begins with. Each waits for the one before.
    pub(super) fn open(&mut self) {
        while !self.record.is_started {
            let ticket = Ticket(self.record.startup_index as u64);
            if !self.commands.knows(ticket) {
                let Some(command) = self.startup_commands.get(self.record.startup_index).cloned()
                else {
                    return self.finish_opening();
                };
                self.submit(ticket, command, None);
            }
            let Some(answers) = self.commands.answers(ticket) else { return };
            answers.iter().for_each(|answer| self.report_notices(answer));
            if answers.into_iter().filter(|answer| self.report_failure(answer)).count() > 0 {
                return self.finish_opening();
            }
            self.record.startup_index += 1;
            self.services.journal.put(0, &self.record);
        }
    }

    fn finish_opening(&mut self) {
        (self.record.is_started, self.startup_commands) = (true, Vec::new());
        self.services.journal.put(0, &self.record);
        self.context.link.send(&DaemonMessage::Started);
    }

    /// No client hears these answers, so they go on the timeline.
    fn put_on_timeline(&self, app: String, change: EventKind) {
        self.emit(Event { time: clock::now().wall, app, id: None, pid: None, change }, None);
    }

    fn report_notices(&self, answer: &CommandAnswer) {
        let CommandAnswer::Finished { outcome, .. } = answer else { return };
        for message in outcome.notices.iter().cloned() {
            self.put_on_timeline(outcome.app.clone(), EventKind::Notice { message });
        }
    }

    /// Returns whether it is one.
    fn report_failure(&mut self, answer: &CommandAnswer) -> bool {
        let (app, error) = match answer.clone() {
            CommandAnswer::Accepted { .. } => return false,
            // The events have told of that worker, and of a restored app.
            CommandAnswer::Finished { outcome, failed_worker: culprit }
                if culprit.is_some() || self.role().saves_app_list() =>
            {
                return outcome.error.is_some();
            }
            CommandAnswer::Finished { outcome, .. } => (outcome.app, outcome.error),
            CommandAnswer::Refused(error) => ("pmr".to_owned(), Some(error)),
        };
        let Some(error) = error.filter(|_| !self.engine.is_shutting_down()) else { return false };
        self.put_on_timeline(app, EventKind::RolloutFailed { cause: error.cause });
        self.record.exit_code = (!self.role().saves_app_list()).into();
        true
    }
}
