//! The list of apps on disk, which follows every change, and what a new daemon makes of it.

use std::collections::HashMap;
use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use pmr_core::Result;
use pmr_core::home::Home;
use pmr_core::saved::{self, Loaded, SavedApp};
use tokio::sync::oneshot;

use super::scribe::Scribe;
use crate::clock::blocking;
use crate::engine::{App, AppId, Engine};
use crate::{Role, procfs};

pub(super) struct LiveList {
    home: Home,
    pub(super) scribe: Scribe,
    fingerprints: (RandomState, HashMap<AppId, u64>),
    /// The list as it was when a shutdown began to empty the engine.
    frozen: Option<Vec<SavedApp>>,
    /// Those who wait for the write under way, and for the next.
    waiting: [Vec<oneshot::Sender<Vec<String>>>; 2],
    fault: Option<String>,
    /// For whoever sends the next command.
    pub(super) news: Vec<String>,
}

/// What a daemon that begins afresh is to restore, and whether that was asked for. This blocks.
pub(super) fn recall(home: &Home, role: Role) -> Result<(Loaded, bool)> {
    // Even one that begins empty must not go on to overwrite a file that it cannot read.
    let mut loaded = saved::load(&home.live_list())?;
    // A command that needs a daemon locks the folder, and then may start one through its unit.
    let is_for_a_command =
        || File::open(home.root()).is_ok_and(|folder| folder.try_lock().is_err());
    let is_boot = role == Role::Boot && !is_for_a_command();
    let was_stopped = fs::read_to_string(home.stop_mark())
        .is_ok_and(|boot| boot.is_empty() || boot == procfs::boot_id());
    loaded.apps.take_if(|_| was_stopped && !is_boot);
    Ok((loaded, is_boot))
}

impl LiveList {
    pub(super) fn new(home: Home) -> Self {
        let (scribe, fingerprints, frozen, waiting, fault, news) = Default::default();
        Self { home, scribe, fingerprints, frozen, waiting, fault, news }
    }

    /// Returns whether this changes the list.
    pub(super) fn note(&mut self, id: AppId, app: Option<&App>) -> bool {
        let (hasher, known) = &mut self.fingerprints;
        let fingerprint =
            app.and_then(App::saved).map(|saved| hasher.hash_one(serde_json::to_vec(&saved).ok()));
        let before = match fingerprint {
            Some(fingerprint) => known.insert(id, fingerprint),
            None => known.remove(&id),
        };
        if before != fingerprint {
            self.scribe.write_within(Duration::ZERO);
        }
        before != fingerprint
    }

    pub(super) fn freeze(&mut self, engine: &Engine) {
        self.frozen.get_or_insert_with(|| engine.saved());
    }

    /// Replies once every change so far is on the disk or has failed to get there, with what the
    /// user should know.
    pub(super) fn when_saved(&mut self, reply: oneshot::Sender<Vec<String>>) {
        self.waiting.iter_mut().for_each(|waiting| waiting.retain(|reply| !reply.is_closed()));
        if self.scribe.is_due() {
            self.scribe.write_within(Duration::ZERO);
            self.waiting[1].push(reply);
        } else if self.scribe.is_at_work() {
            self.waiting[0].push(reply);
        } else {
            let _ = reply.send(std::mem::take(&mut self.news));
        }
    }

    /// Takes what [`Scribe::next`] has returned.
    pub(super) fn proceed(&mut self, finished: Option<Result<()>>, engine: &Engine) {
        let Some(result) = finished else {
            self.waiting.swap(0, 1);
            return self.scribe.begin(self.writer(engine));
        };
        let fault = result.err().map(|error| {
            format!(
                "the list is not saved, so a reboot would bring back an older one: {}",
                error.cause
            )
        });
        if let (Some(fault), None) = (&fault, &self.fault) {
            tracing::error!("{fault}");
        }
        self.fault = fault;
        for reply in self.waiting[0].drain(..) {
            let _ = reply.send(self.news.drain(..).chain(self.fault.clone()).collect());
        }
    }

    fn writer(&self, engine: &Engine) -> impl FnOnce() -> Result<()> + use<> {
        let (home, apps) =
            (self.home.clone(), self.frozen.clone().unwrap_or_else(|| engine.saved()));
        move || {
            saved::store(&home.live_list(), &apps).map(|()| _ = fs::remove_file(home.stop_mark()))
        }
    }

    /// Writes what is left to write, and marks the list as stopped: for good after `pmr kill`, and
    /// until the next boot after a signal, which is what a machine sends when it shuts down.
    pub(super) async fn close(&mut self, engine: &Engine, by_command: bool) {
        let write = self.scribe.finish().await.then(|| self.writer(engine));
        let mark = self.home.stop_mark();
        blocking(move || {
            write
                .map_or(Ok(()), |write| write())
                .unwrap_or_else(|error| tracing::error!("{error}"));
            fs::write(mark, if by_command { String::new() } else { procfs::boot_id() })
        })
        .await;
    }
}
