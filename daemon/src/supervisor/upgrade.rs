//! Leaving on purpose: for a new binary, or to become the keeper that has been lost.

use std::convert::Infallible;
use std::path::PathBuf;
use std::time::Duration;

use nix::unistd::getppid;
use pmr_core::{Context, Result};
use pmr_engine::Ticket;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::{LoopExit, Supervisor, SupervisorRequest};
use crate::keeper::{CandidateBinary, StartReason, update_error};
use crate::keeper_link::{DaemonMessage, HEARTBEAT_INTERVAL, KeeperLink};
use crate::support::blocking::run_blocking;
use crate::support::direct_log::log_error_directly;
use crate::sys;

const MOURNING: Duration = Duration::from_millis(500);

/// Tells the keeper that this thread is alive, for as long as there is a keeper.
pub(super) async fn keep_in_touch(link: &KeeperLink, calls: mpsc::Sender<SupervisorRequest>) {
    let end = sys::open_pidfd(link.keeper_pid).and_then(|pidfd| sys::watch_readable(pidfd).ok());
    while getppid() == link.keeper_pid {
        link.send(&DaemonMessage::Heartbeat);
        tokio::select! {
            Some(_) = async { end.as_ref()?.readable().await.ok() } => break,
            () = tokio::time::sleep(HEARTBEAT_INTERVAL) => {}
        }
    }
    // Whoever kills the two of us in turn must not find a third in our place.
    tokio::time::sleep(MOURNING).await;
    let _ = calls.send(SupervisorRequest::KeeperGone).await;
}

impl Supervisor {
    /// Has `binary` show that it can read all that it would be left. Then the call comes back.
    pub(super) fn rehearse(
        &self,
        ticket: Ticket,
        binary: PathBuf,
        reply: oneshot::Sender<Result<()>>,
    ) {
        if let Some((_, Some(result))) =
            self.record.update.as_ref().filter(|(last, _)| *last == ticket)
        {
            return drop(reply.send(result.clone()));
        }
        let (logs, processes, calls) =
            (self.services.logs.clone(), self.services.processes.clone(), self.own_calls.clone());
        let (journal, will) = (self.services.journal.clone(), self.context.handoff_json());
        tokio::task::spawn_local(async move {
            let rehearsal = async {
                logs.check_responsive().await?;
                let run = move || {
                    let journal = journal.compacted_copy().cannot("read the journal")?;
                    CandidateBinary::open(&binary)?.verify(journal, &will, &processes)
                };
                run_blocking(run).await.ok_or("it is exiting").cannot("update the daemon")?
            };
            match rehearsal.await {
                Ok(heir) => {
                    drop(calls.send(SupervisorRequest::HandOver { ticket, heir, reply }).await)
                }
                Err(error) => drop(reply.send(Err(update_error(&error.cause)))),
            }
        });
    }

    /// Settles the update that the daemon before has begun, if it has.
    pub(super) fn conclude_update(&mut self) {
        if let Some((_, result @ None)) = &mut self.record.update {
            *result = Some(match &self.context.state.start_reason {
                StartReason::Crash(cause) => Err(update_error(cause)),
                StartReason::First | StartReason::Update => Ok(()),
            });
        }
    }

    /// Brings every thread to rest with all it knows recorded, and ends the process as it stands.
    /// Clients find their connections closed, and ask the successor.
    pub(crate) async fn hand_over(mut self, to: LoopExit, flush_log: impl FnOnce()) -> Infallible {
        // What the process thread reports from now on, it has recorded too.
        self.reports.close();
        let files = async {
            (
                self.app_list.writer.finish().await,
                self.running_workers.finish().await,
                self.pid_files.finish().await,
            )
        };
        let rest = async { tokio::join!(self.services.processes.halt(), files) };
        let _ = timeout(Duration::from_secs(2), rest).await;
        self.services.logs.hand_over().await;
        self.history.record(&self.services.journal);
        self.record.has_handed_over = true;
        self.services.journal.put(0, &self.record);
        flush_log();
        self.services.journal.exit_while_locked(|| {
            match to {
                LoopExit::Update(heir) if getppid() == self.context.link.keeper_pid => {
                    self.context.link.send(&DaemonMessage::Exiting(heir.into_exit_message()));
                }
                _ => {
                    let error = self.context.become_keeper(&self.home);
                    log_error_directly(&self.home, &format!("cannot replace the keeper: {error}"));
                }
            }
            sys::fd_table::exit(0)
        })
    }
}
