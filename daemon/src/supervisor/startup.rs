//! Starts a daemon that has no previous daemon to take over from, and runs the start-up commands.
//!
//! The start-up commands are the apps given to `pmr runtime`, or the restore of the live list.

use std::fs;
use std::time::SystemTime;

use pmr_core::event::EventKind;
use pmr_core::protocol::ControlCommand;
use pmr_core::store::home::Home;
use pmr_core::store::saved::{LoadedList, SavedApp};
use pmr_core::{Context, Error, Result, counted};
use pmr_engine::{CommandAnswer, Input, Ticket};

use super::Supervisor;
use crate::keeper_link::DaemonMessage;
use crate::process::survivors::{self, RunningWorkers};
use crate::role::Role;
use crate::state_files;
use crate::support::blocking::run_blocking;

/// What [`prepare_home`] has found and done.
struct PreparedHome {
    /// Its `apps` are `None` if nothing is to be restored.
    list: LoadedList,
    /// Whether the restore was asked for, as at boot. Otherwise it follows an unclean shutdown.
    is_restore_requested: bool,
    stopped_survivors: usize,
    unrestored_list_mtime: Option<SystemTime>,
}

/// Loads the live list, and cleans up after an earlier keeper. This blocks.
fn prepare_home(home: &Home, role: Role, mut running: RunningWorkers) -> Result<PreparedHome> {
    let (mut list, is_restore_requested) = if role.saves_app_list() {
        state_files::load_apps_to_restore(home, role)?
    } else {
        (LoadedList::default(), false)
    };
    let stopped_survivors = survivors::stop(home);
    let _ = fs::remove_dir_all(home.notify_sockets());

    let unrestored_list_mtime =
        if list.apps.is_none() { state_files::app_list_mtime(home) } else { None };
    running.unrestored_list_mtime = unrestored_list_mtime;
    // The file must name this keeper's mark prefix before the first worker is launched.
    if let Err(error) = running.store_first(home) {
        list.warnings.push(format!("cannot write the roster: {error}"));
    }
    Ok(PreparedHome { list, is_restore_requested, stopped_survivors, unrestored_list_mtime })
}

impl Supervisor {
    pub(super) async fn start_fresh(&mut self) -> Result<()> {
        let home = self.home.clone();
        let role = self.role();
        let running = self.workers.running_workers(0, None);
        let prepared = run_blocking(move || prepare_home(&home, role, running)).await;
        let prepared = prepared.ok_or("it is exiting").cannot("start")??;

        self.record.unrestored_list_mtime = prepared.unrestored_list_mtime;
        self.save_record();

        for warning in prepared.list.warnings {
            self.warn(warning);
        }
        let apps = self.keep_valid_apps(prepared.list.apps.unwrap_or_default());
        if prepared.stopped_survivors > 0 {
            let workers = counted(prepared.stopped_survivors, "worker");
            self.warn(format!("stopped {workers} that had outlived the last daemon"));
        }
        if !apps.is_empty() {
            if !prepared.is_restore_requested {
                self.warn(format!(
                    "the last daemon did not end in good order, so its list of {} was restored",
                    counted(apps.len(), "app")
                ));
            }
            self.startup_commands.push(ControlCommand::Restore(apps));
        }
        self.advance_startup();

        // Either input also writes the engine's first record, which tells the next daemon to take
        // over instead of starting fresh.
        if prepared.is_restore_requested {
            self.handle_input(Input::DeadlineReached);
        } else {
            self.handle_input(Input::MarkAutoRestored);
        }
        Ok(())
    }

    pub(super) fn keep_valid_apps(&mut self, mut apps: Vec<SavedApp>) -> Vec<SavedApp> {
        apps.retain(|app| match app.spec.check() {
            Ok(()) => true,
            Err(error) => {
                self.warn(format!("{} is not restored: {}", app.spec.name, error.cause));
                false
            }
        });
        apps
    }

    /// Submits the next start-up command once the previous one has succeeded.
    ///
    /// A command's ticket is its index, so a daemon that takes over does not repeat the command.
    pub(super) fn advance_startup(&mut self) {
        while !self.record.is_started {
            let index = self.record.startup_index;
            let ticket = Ticket(index as u64);
            if !self.commands.contains(ticket) {
                let Some(command) = self.startup_commands.get(index).cloned() else {
                    return self.finish_startup();
                };
                self.submit(ticket, command, None);
            }

            let Some(answers) = self.commands.final_answers(ticket) else { return };
            for answer in &answers {
                self.emit_notices(answer);
            }
            let mut has_failed = false;
            for answer in answers {
                has_failed |= self.report_if_failed(answer);
            }
            if has_failed {
                return self.finish_startup();
            }
            self.record.startup_index += 1;
            self.save_record();
        }
    }

    fn finish_startup(&mut self) {
        self.record.is_started = true;
        self.startup_commands = Vec::new();
        self.save_record();
        self.context.link.send(&DaemonMessage::Started);
    }

    /// No client reads the answers to a start-up command, so its notices become events.
    fn emit_notices(&self, answer: &CommandAnswer) {
        let CommandAnswer::Finished { outcome, .. } = answer else { return };
        for message in outcome.notices.iter().cloned() {
            self.emit_for_app(outcome.app.clone(), EventKind::Notice { message });
        }
    }

    /// Returns whether the answer is a failure, and reports it unless the engine has done so.
    fn report_if_failed(&mut self, answer: CommandAnswer) -> bool {
        match answer {
            CommandAnswer::Accepted { .. } => false,
            CommandAnswer::Refused(error) => self.report_startup_error("pmr".to_owned(), error),
            CommandAnswer::Finished { outcome, failed_worker } => {
                let Some(error) = outcome.error else { return false };
                // The engine emits events for a worker that fails, and for a restore that fails.
                if self.role().saves_app_list() {
                    return true;
                }
                if failed_worker.is_some() {
                    // A failed `pre_start` removes the app, so no slot is left to give an exit code.
                    let is_removed = self.engine.find_by_name(&outcome.app).is_none();
                    if is_removed && !self.engine.is_shutting_down() {
                        self.record.exit_code = 1;
                    }
                    return true;
                }
                self.report_startup_error(outcome.app, error)
            }
        }
    }

    /// Returns false during a shutdown, which cancels commands without that being a failure.
    fn report_startup_error(&mut self, app: String, error: Error) -> bool {
        if self.engine.is_shutting_down() {
            return false;
        }
        self.emit_for_app(app, EventKind::RolloutFailed { cause: error.cause });
        self.record.exit_code = if self.role().saves_app_list() { 0 } else { 1 };
        true
    }
}
