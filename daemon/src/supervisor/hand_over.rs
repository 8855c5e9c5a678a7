//! Hands over to the next daemon: for an update, or to replace a keeper that has died.

use std::convert::Infallible;
use std::path::PathBuf;
use std::time::Duration;

use nix::unistd::getppid;
use pmr_core::{Context, Result};
use pmr_engine::Ticket;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::{LoopExit, Supervisor, SupervisorRequest};
use crate::journal::downgrade;
use crate::keeper::{CandidateBinary, StartReason, update_error};
use crate::keeper_link::{DaemonMessage, HEARTBEAT_INTERVAL, KeeperLink};
use crate::process::ProcessService;
use crate::support::blocking::run_blocking;
use crate::support::direct_log::log_error_directly;
use crate::sys::{self, procfs};

/// How long the daemon waits before it replaces a dead keeper. Someone who kills the keeper and
/// then the daemon must not find a new keeper running afterwards.
const KEEPER_LOSS_DELAY: Duration = Duration::from_millis(500);
/// How often the daemon looks for exits while the keeper is stopped.
const STOPPED_KEEPER_POLL_INTERVAL: Duration = Duration::from_millis(250);
/// How long a hand-over waits for the process thread and for the state files.
const HALT_TIMEOUT: Duration = Duration::from_secs(2);

/// Sends heartbeats from the main thread, and tells the supervisor when the keeper has died.
pub(super) async fn send_heartbeats(
    link: &KeeperLink,
    processes: ProcessService,
    requests: mpsc::Sender<SupervisorRequest>,
) {
    let pidfd = sys::open_pidfd(link.keeper_pid).and_then(|pidfd| sys::watch_readable(pidfd).ok());
    while getppid() == link.keeper_pid {
        let interval = if link.send_heartbeat() {
            HEARTBEAT_INTERVAL
        } else {
            processes.collect_keepers_zombies();
            STOPPED_KEEPER_POLL_INTERVAL
        };
        let keeper_exit = async { pidfd.as_ref()?.readable().await.ok() };
        tokio::select! {
            Some(_) = keeper_exit => break,
            () = tokio::time::sleep(interval) => {}
        }
    }
    tokio::time::sleep(KEEPER_LOSS_DELAY).await;
    let _ = requests.send(SupervisorRequest::KeeperGone).await;
}

impl Supervisor {
    /// Checks in the background that `binary` can take over. If it can, a
    /// [`SupervisorRequest::HandOver`] follows. If it cannot, `reply` gets the error.
    pub(super) fn begin_update(
        &self,
        ticket: Ticket,
        binary: PathBuf,
        reply: oneshot::Sender<Result<()>>,
    ) {
        // After a hand-over the client repeats its request, to learn the result from the new daemon.
        if let Some((last_ticket, Some(result))) = &self.record.update
            && *last_ticket == ticket
        {
            let _ = reply.send(result.clone());
            return;
        }

        let keeper = self.context.link.keeper_pid;
        if procfs::is_stopped(keeper) {
            let error = update_error(&format!("the keeper (pid {keeper}) is stopped"))
                .next(format!("Continue it with `kill -CONT {keeper}`, and update again"));
            let _ = reply.send(Err(error));
            return;
        }

        let logs = self.services.logs.clone();
        let processes = self.services.processes.clone();
        let journal = self.services.journal.clone();
        let handoff_json = self.context.handoff_json();
        let apps = self.engine.saved_apps();
        let newer_settings =
            apps.iter().flat_map(|app| app.spec.settings.keys_unknown_to_0_2()).collect();
        let verify = async move {
            logs.check_responsive().await?;
            let result = run_blocking(move || {
                let journal = journal.compacted_copy().cannot("read the journal")?;
                downgrade::append_requirements(&journal, &newer_settings)
                    .cannot("copy the journal")?;
                CandidateBinary::open(&binary)?.verify(journal, &handoff_json, &processes)
            });
            result.await.ok_or("it is exiting").cannot("update the daemon")?
        };

        let requests = self.request_sender.clone();
        tokio::task::spawn_local(async move {
            match verify.await {
                Ok(binary) => {
                    let request = SupervisorRequest::HandOver { ticket, binary, reply };
                    let _ = requests.send(request).await;
                }
                Err(error) => {
                    let _ = reply.send(Err(update_error(&error.cause)));
                }
            }
        });
    }

    /// If the previous daemon has left for an update, notes whether the update has worked.
    pub(super) fn record_update_result(&mut self) {
        if let Some((_, result @ None)) = &mut self.record.update {
            *result = Some(match &self.context.state.start_reason {
                StartReason::Crash(cause) => Err(update_error(cause)),
                StartReason::First | StartReason::Update => Ok(()),
            });
        }
    }

    /// Halts the process thread, which kills the helper commands and the unfinished launches.
    pub(super) async fn halt_processes(&mut self) {
        // The process thread records each event before it sends it, so these need not be read.
        self.process_events.close();
        if timeout(HALT_TIMEOUT, self.services.processes.halt()).await.is_err() {
            tracing::warn!("the process thread has not halted; the next daemon repeats its work");
        }
    }

    /// Halts the other threads, records what they still hold, and exits without touching a worker.
    ///
    /// Clients find their connections closed, and repeat their requests to the next daemon.
    pub(crate) async fn hand_over(
        mut self,
        reason: LoopExit,
        flush_log: impl FnOnce(),
    ) -> Infallible {
        self.halt_processes().await;
        let finish_files = async {
            self.app_list.writer.finish().await;
            self.running_workers.finish().await;
            self.pid_files.finish().await;
            self.histories.flush(|_| true).await;
        };
        if timeout(HALT_TIMEOUT, finish_files).await.is_err() {
            tracing::warn!("the state files are slow to write, and are left to the next daemon");
        }

        self.services.logs.hand_over().await;
        self.history.record(&self.services.journal);
        self.record.has_handed_over = true;
        self.save_record();
        flush_log();

        let link = &self.context.link;
        link.continue_keeper();
        self.services.journal.exit_while_locked(|| {
            if let LoopExit::Update(binary) = reason
                && getppid() == link.keeper_pid
            {
                link.send(&DaemonMessage::Exiting(binary.into_exit_message()));
            } else {
                let error = self.context.become_keeper(&self.home);
                log_error_directly(&self.home, &format!("cannot replace the keeper: {error}"));
            }
            sys::fd_table::exit(0)
        })
    }
}
