//! Leaving on purpose: for a new binary, or to become the keeper that has been lost.

use std::convert::Infallible;
use std::path::PathBuf;
use std::time::Duration;

use nix::unistd::getppid;
use pmr_core::{Context, Result};
use pmr_engine::Ticket;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::{Call, Leave, Supervisor};
use crate::keeper::{Heir, Occasion, setback};
use crate::keeper_link::{HEARTBEAT, Link, Word};
use crate::support::blocking::blocking;
use crate::support::files::log_now;
use crate::sys;

const MOURNING: Duration = Duration::from_millis(500);

/// Tells the keeper that this thread is alive, for as long as there is a keeper.
pub(super) async fn keep_in_touch(link: &Link, calls: mpsc::Sender<Call>) {
    let end = sys::pin(link.keeper).and_then(|pidfd| sys::readiness(pidfd).ok());
    while getppid() == link.keeper {
        link.say(&Word::Alive);
        tokio::select! {
            Some(_) = async { end.as_ref()?.readable().await.ok() } => break,
            () = tokio::time::sleep(HEARTBEAT) => {}
        }
    }
    // Whoever kills the two of us in turn must not find a third in our place.
    tokio::time::sleep(MOURNING).await;
    let _ = calls.send(Call::KeeperGone).await;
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
            self.memo.update.as_ref().filter(|(last, _)| *last == ticket)
        {
            return drop(reply.send(result.clone()));
        }
        let (logs, processes, calls) =
            (self.services.logs.clone(), self.services.processes.clone(), self.own_calls.clone());
        let (journal, will) = (self.services.journal.clone(), self.commission.will());
        tokio::task::spawn_local(async move {
            let rehearsal = async {
                logs.check_pulse().await?;
                let run = move || {
                    let journal = journal.copy().cannot("read the journal")?;
                    Heir::open(&binary)?.rehearse(journal, &will, &processes)
                };
                blocking(run).await.ok_or("it is exiting").cannot("update the daemon")?
            };
            match rehearsal.await {
                Ok(heir) => drop(calls.send(Call::HandOver { ticket, heir, reply }).await),
                Err(error) => drop(reply.send(Err(setback(&error.cause)))),
            }
        });
    }

    /// Settles the update that the daemon before has begun, if it has.
    pub(super) fn conclude_update(&mut self) {
        if let Some((_, result @ None)) = &mut self.memo.update {
            *result = Some(match &self.commission.charter.occasion {
                Occasion::Mishap(cause) => Err(setback(cause)),
                Occasion::First | Occasion::Update => Ok(()),
            });
        }
    }

    /// Brings every thread to rest with all it knows recorded, and ends the process as it stands.
    /// Clients find their connections closed, and ask the successor.
    pub(crate) async fn hand_over(mut self, to: Leave, flush_log: impl FnOnce()) -> Infallible {
        // What the process thread reports from now on, it has recorded too.
        self.reports.close();
        let files = async {
            (
                self.live_list.scribe.finish().await,
                self.roster.finish().await,
                self.pid_files.finish().await,
            )
        };
        let rest = async { tokio::join!(self.services.processes.halt(), files) };
        let _ = timeout(Duration::from_secs(2), rest).await;
        self.services.logs.hand_over().await;
        self.history.record(&self.services.journal);
        self.memo.has_handed_over = true;
        self.services.journal.put(0, &self.memo);
        flush_log();
        self.services.journal.close(|| {
            match to {
                Leave::ForBinary(heir) if getppid() == self.commission.link.keeper => {
                    self.commission.link.say(&Word::Last(heir.into_parting()));
                }
                _ => {
                    let error = self.commission.become_keeper(&self.home);
                    log_now(&self.home, &format!("cannot replace the keeper: {error}"));
                }
            }
            sys::fd_table::exit(0)
        })
    }
}
