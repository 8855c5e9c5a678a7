//! Ways for a daemon and its keeper to die.

use nix::sys::signal::Signal;

use super::{Process, Sandbox, eventually, until};

impl Sandbox {
    /// The daemon that answers, and its keeper.
    #[track_caller]
    pub(crate) fn pair(&self) -> (Process, Process) {
        let pong = self.ok("ping --json").json();
        ["pid", "keeper"].map(|key| Process(pong[key].as_u64().unwrap() as u32)).into()
    }

    /// Both, in the order of [`Self::processes`].
    #[track_caller]
    pub(crate) fn supervisors(&self) -> [Process; 2] {
        let mut both: [Process; 2] = self.pair().into();
        both.sort();
        both
    }

    /// Returns once another one answers.
    #[track_caller]
    pub(crate) fn kill_daemon(&self) {
        let (old, _) = self.pair();
        old.signal(Signal::SIGKILL);
        self.successor_of(old);
    }

    #[track_caller]
    pub(crate) fn successor_of(&self, old: Process) -> Process {
        eventually("another daemon answers", || Some(self.pair().0).filter(|&new| new != old))
    }

    /// Each is stopped first, so that neither can replace the other.
    #[track_caller]
    pub(crate) fn kill_daemon_and_keeper(&self) {
        let both = self.supervisors();
        both.iter().for_each(|process| process.pause());
        both.iter().for_each(|process| process.signal(Signal::SIGKILL));
        until("both are dead", || both.iter().all(|process| process.has_let_go()));
    }

    /// Does `act` while no daemon runs and the keeper has not noticed.
    #[track_caller]
    pub(crate) fn between_daemons(&self, act: impl FnOnce()) {
        let (daemon, keeper) = self.pair();
        keeper.pause();
        daemon.signal(Signal::SIGKILL);
        until("the daemon is dead", || daemon.has_let_go());
        act();
        keeper.signal(Signal::SIGCONT);
        self.successor_of(daemon);
    }
}

impl Process {
    #[track_caller]
    pub(crate) fn pause(self) {
        self.signal(Signal::SIGSTOP);
        until("it is stopped", || self.status("State").is_some_and(|state| state.starts_with('T')));
    }

    /// Whether its last thread has ended, and with it its hold on files.
    fn has_let_go(self) -> bool {
        !self.is_alive() && self.status("Threads").is_none_or(|count| count == "1")
    }
}
