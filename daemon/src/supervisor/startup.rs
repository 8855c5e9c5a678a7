//! What a daemon does before anyone asks: it restores the live list, or starts the apps it was given.

use std::fs;

use pmr_core::event::{Change, Event};
use pmr_core::protocol::Control;
use pmr_core::saved::SavedApp;
use pmr_core::{Context, Result, counted};
use pmr_engine::{Answer, Input, Ticket};

use super::Supervisor;
use crate::keeper_link::Word;
use crate::process::survivors;
use crate::state_files;
use crate::support::blocking::blocking;
use crate::support::clock;

impl Supervisor {
    pub(super) async fn begin_afresh(&mut self) -> Result<()> {
        let (home, role, mut roster) =
            (self.home.clone(), self.role(), self.workers.roster(0, None));
        let prepare = move || {
            let recalled =
                role.keeps_list().then(|| state_files::recall(&home, role)).transpose()?;
            let (mut loaded, was_asked) = recalled.unwrap_or_default();
            let stopped = survivors::stop(&home);
            let _ = fs::remove_dir_all(home.notify_sockets());
            roster.foreign_list = state_files::written_at(&home).filter(|_| loaded.apps.is_none());
            // It must name our lineage before the first worker is launched.
            let fault = roster.store_first(&home).err();
            loaded.warnings.extend(fault.map(|error| format!("cannot write the roster: {error}")));
            Result::<_>::Ok((loaded, was_asked, stopped, roster.foreign_list))
        };
        let (loaded, was_asked, stopped, foreign_list) =
            blocking(prepare).await.ok_or("it is exiting").cannot("start")??;

        self.memo.foreign_list = foreign_list;
        self.services.journal.put(0, &self.memo);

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
        self.live_list.news = news;

        self.opening.extend((!apps.is_empty()).then_some(Control::Restore(apps)));
        self.open();
        self.feed(if was_asked { Input::Time } else { Input::Presume });
        Ok(())
    }

    /// Moves on through the commands that the daemon begins with. Each waits for the one before.
    pub(super) fn open(&mut self) {
        while !self.memo.is_open {
            let ticket = Ticket(self.memo.opening as u64);
            if !self.commands.knows(ticket) {
                let Some(command) = self.opening.get(self.memo.opening).cloned() else {
                    return self.finish_opening();
                };
                self.submit(ticket, command, None);
            }
            let Some(answers) = self.commands.answers(ticket) else { return };
            answers.iter().for_each(|answer| self.report_notices(answer));
            if answers.into_iter().filter(|answer| self.report_failure(answer)).count() > 0 {
                return self.finish_opening();
            }
            self.memo.opening += 1;
            self.services.journal.put(0, &self.memo);
        }
    }

    fn finish_opening(&mut self) {
        (self.memo.is_open, self.opening) = (true, Vec::new());
        self.services.journal.put(0, &self.memo);
        self.commission.link.say(&Word::Started);
    }

    /// No client hears these answers, so they go on the timeline.
    fn put_on_timeline(&self, app: String, change: Change) {
        self.emit(Event { time: clock::now().wall, app, id: None, pid: None, change }, None);
    }

    fn report_notices(&self, answer: &Answer) {
        let Answer::Concluded { outcome, .. } = answer else { return };
        for message in outcome.notices.iter().cloned() {
            self.put_on_timeline(outcome.app.clone(), Change::Notice { message });
        }
    }

    /// Returns whether it is one.
    fn report_failure(&mut self, answer: &Answer) -> bool {
        let (app, error) = match answer.clone() {
            Answer::Accepted { .. } => return false,
            // The events have told of that worker, and of a restored app.
            Answer::Concluded { outcome, culprit }
                if culprit.is_some() || self.role().keeps_list() =>
            {
                return outcome.error.is_some();
            }
            Answer::Concluded { outcome, .. } => (outcome.app, outcome.error),
            Answer::Refused(error) => ("pmr".to_owned(), Some(error)),
        };
        let Some(error) = error.filter(|_| !self.engine.is_shutting_down()) else { return false };
        self.put_on_timeline(app, Change::RolloutFailed { cause: error.cause });
        self.memo.exit_code = (!self.role().keeps_list()).into();
        true
    }
}
