//! Resolves a spec into a plan in the background, because that reads files and may run an
//! `env_command`.

use std::sync::Arc;
use std::time::Duration;

use pmr_core::{Error, Result};
use pmr_engine::{Generation, Input, ResolvePurpose, ResolveTask, ResolvedPlan, Trigger};
use tokio::time::timeout;

use super::{Supervisor, SupervisorRequest};
use crate::logs::check_transports;
use crate::process::{self, helper_command};
use crate::releases::history::GenerationHistory;
use crate::releases::{GenerationPreparer, HistoryStore, PreparedGeneration};
use crate::role::Role;
use crate::stalls::WaitLabel;
use crate::support::blocking::{JobThrottle, run_blocking_for_app};

/// A job that hangs keeps its thread even if its command is cancelled, so each app may have only a few.
const MAX_UNFINISHED_PER_APP: usize = 8;

/// A boot must not copy a hundred folders, or send a hundred `env_command`s to one server, at once.
static SLOW_RESOLVES: JobThrottle = JobThrottle::new(8, Duration::from_millis(500));

/// How long a start waits for its entry in the app's history. A slow disk must not keep apps down.
const HISTORY_WRITE_TIMEOUT: Duration = Duration::from_secs(2);

impl Supervisor {
    /// Sends the result to the engine as [`Input::Resolved`].
    ///
    /// The size of the task's running workers decides how many extra workers fit into memory during a
    /// reload. `app_count` apps are being resolved together, and share the free memory.
    pub(super) fn resolve(&mut self, mut task: Box<ResolveTask>, app_count: u32) {
        if let Role::Runtime { .. } = self.role() {
            // The output goes to the console. It is written to disk only if the app names a file.
            let settings = &mut task.spec.settings;
            for file in [&mut settings.out_file, &mut settings.error_file] {
                file.get_or_insert_with(|| "/dev/null".to_owned());
            }
        }
        let task: Arc<ResolveTask> = task.into();
        let was_frozen = task.serving.as_ref().is_some_and(Generation::is_frozen);
        let has_copies = was_frozen || task.spec.settings.keep_releases() > 0;
        if has_copies {
            self.copy_pruner.request(&task.spec.name);
        }
        let has_env_command = task.spec.settings.env_command.is_some();
        let waits_for = match (has_env_command, has_copies) {
            (true, _) => "its env_command or its files",
            (false, true) => "a copy of its folder",
            (false, false) => "a look-up of its files or its user",
        };
        let label = WaitLabel::new(&*task.spec.name, waits_for);
        let prepare = self.prepare_job(task.clone(), app_count);

        let inputs = self.services.inputs.clone();
        let requests = self.request_sender.clone();
        let store = self.histories.clone();
        tokio::task::spawn_local(async move {
            let mut lease = None;
            let resolve = async {
                let history = load_history_if_needed(&task, &store).await?;
                let last_number = history.last_number();
                if label.count() >= MAX_UNFINISHED_PER_APP {
                    return Err(Error::new(format!("it is still waiting for {waits_for}"))
                        .next("Check that its mounts and the name services answer"));
                }
                let job = run_blocking_for_app(move || {
                    let _wait = label.begin();
                    prepare(&history)
                });
                let prepared = if has_env_command || has_copies {
                    SLOW_RESOLVES.run(job).await
                } else {
                    job.await
                };
                let (mut generation, max_extra_workers) =
                    prepared.ok_or_else(Error::shutting_down)??;
                lease = generation.lease.take();
                add_to_history(&mut generation, &task, &store).await;

                let PreparedGeneration { plan, number, earlier_spec, .. } = generation;
                Ok(Box::new(ResolvedPlan {
                    plan,
                    number,
                    last_number,
                    earlier_spec,
                    max_extra_workers,
                }))
            };
            let _ = inputs.send(Input::Resolved { request: task.id, result: resolve.await }).await;

            // If the command was cancelled meanwhile, the engine has no use for the new copy.
            if let Some(lease) = lease {
                drop(lease);
                let _ = requests.send(SupervisorRequest::PruneCopies(task.spec.name.clone())).await;
            }
        });
    }

    /// Returns the blocking part of the work. Its second result is the number of extra workers.
    fn prepare_job(
        &self,
        task: Arc<ResolveTask>,
        app_count: u32,
    ) -> impl FnOnce(&GenerationHistory) -> Result<(PreparedGeneration, Option<u32>)> + use<> {
        let home = self.home.clone();
        let processes = self.services.processes.clone();
        let preload = self.services.preload.clone();
        let copies = self.copy_pruner.copies().clone();
        let inputs = self.services.inputs.clone();
        let scanner = self.services.scanner.clone();
        let samplers: Vec<_> =
            task.running.iter().filter_map(|&worker| self.workers.sampler(worker)).collect();

        move |history| {
            let preparer = GenerationPreparer {
                task: &task,
                history,
                home: &home,
                runner: &|command| helper_command::run_env_command(command, &processes),
                copies: &copies,
                report_progress: &|message| {
                    let _ = inputs.try_send(Input::Trigger(task.id.app, Trigger::Notice(message)));
                },
            };
            let mut generation = preparer.prepare()?;
            let plan = &mut generation.plan;
            check_transports(generation.earlier_spec.as_ref().unwrap_or(&task.spec), plan)?;
            plan.notices.extend(preload.notice_for(&plan.command));
            Ok((generation, process::max_extra_workers(&scanner, &samplers, app_count)))
        }
    }
}

async fn load_history_if_needed(
    task: &ResolveTask,
    store: &HistoryStore,
) -> Result<GenerationHistory> {
    match task.purpose {
        ResolvePurpose::PreStart | ResolvePurpose::NewGeneration | ResolvePurpose::Revert => {
            Ok(GenerationHistory::default())
        }
        // A boot must start the app in any case. Writing the history will report what is wrong.
        ResolvePurpose::Restore => Ok(store.load(&task.spec.name).await.unwrap_or_default()),
        ResolvePurpose::Rollback(_) => store.load(&task.spec.name).await,
    }
}

/// Adds a new generation to the app's history, which decides its number.
async fn add_to_history(
    generation: &mut PreparedGeneration,
    task: &ResolveTask,
    store: &HistoryStore,
) {
    let Some(entry) = generation.new_entry.take() else { return };
    let stable = task.serving.as_ref().filter(|_| task.is_serving_stable).map(|it| it.number);
    let add = store.add(&task.spec.name, entry, stable);

    // A new app may have a history from before a shutdown, with numbers that the engine does not
    // know. The boot of a frozen app relies on its number.
    let needs_number = task.serving.is_none() && task.spec.settings.keep_releases() > 0;
    let result =
        if needs_number { Ok(add.await) } else { timeout(HISTORY_WRITE_TIMEOUT, add).await };
    match result {
        Ok(Ok(number)) => generation.number = number,
        Ok(Err(error)) => {
            generation.plan.notices.push(format!("its history lacks this generation: {error}"));
        }
        // The entry is still written when the disk answers.
        Err(_) => {}
    }
}
