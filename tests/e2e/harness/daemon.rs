//! Finding the daemon and its keeper, and killing them in controlled ways.

use nix::sys::signal::Signal;

use super::{Process, Sandbox, wait_for_value, wait_until};

impl Sandbox {
    /// Returns the process in `pmr.pid`. The file can name a daemon that is dead or still starting.
    pub(crate) fn daemon(&self) -> Process {
        let pid = self.read(self.home().join("pmr.pid"));
        Process(pid.trim().parse().expect("a pid in pmr.pid"))
    }

    /// Returns the daemon that answers `pmr ping`, and its keeper.
    #[track_caller]
    pub(crate) fn daemon_and_keeper(&self) -> (Process, Process) {
        let pong = self.ok("ping --json").json();
        (Process::from_json(&pong["pid"]), Process::from_json(&pong["keeper"]))
    }

    /// Returns the daemon that answers `pmr ping`.
    #[track_caller]
    pub(crate) fn responding_daemon(&self) -> Process {
        let (daemon, _) = self.daemon_and_keeper();
        daemon
    }

    /// Returns the keeper of the daemon that answers `pmr ping`.
    #[track_caller]
    pub(crate) fn keeper(&self) -> Process {
        let (_, keeper) = self.daemon_and_keeper();
        keeper
    }

    /// Returns the daemon and its keeper sorted by pid, for comparison with [`Self::processes`].
    #[track_caller]
    pub(crate) fn supervisors(&self) -> [Process; 2] {
        let mut supervisors: [Process; 2] = self.daemon_and_keeper().into();
        supervisors.sort();
        supervisors
    }

    /// Kills the daemon with `SIGKILL`, and waits until its replacement answers.
    #[track_caller]
    pub(crate) fn kill_daemon(&self) {
        let daemon = self.responding_daemon();
        daemon.signal(Signal::SIGKILL);
        self.wait_for_new_daemon(daemon);
    }

    /// Waits until a daemon other than `previous` answers, and returns the new daemon.
    #[track_caller]
    pub(crate) fn wait_for_new_daemon(&self, previous: Process) -> Process {
        wait_for_value("another daemon answers", || {
            Some(self.responding_daemon()).filter(|&daemon| daemon != previous)
        })
    }

    /// Kills the daemon and its keeper with `SIGKILL`. The workers keep running.
    #[track_caller]
    pub(crate) fn kill_daemon_and_keeper(&self) {
        let supervisors = self.supervisors();

        // Both are paused first, so that neither can start a replacement for the other.
        for process in supervisors {
            process.pause();
        }
        for process in supervisors {
            process.signal(Signal::SIGKILL);
        }
        wait_until("the daemon and the keeper are dead", || {
            supervisors.iter().all(|process| process.has_released_files())
        });
    }

    /// Kills the daemon, runs `action` while no daemon exists, and then waits for the next daemon.
    ///
    /// The keeper is paused during `action`, so that it cannot start that daemon early.
    #[track_caller]
    pub(crate) fn while_daemon_is_down(&self, action: impl FnOnce()) {
        let (daemon, keeper) = self.daemon_and_keeper();
        keeper.pause();
        daemon.signal(Signal::SIGKILL);
        wait_until("the daemon is dead", || daemon.has_released_files());

        action();

        keeper.signal(Signal::SIGCONT);
        self.wait_for_new_daemon(daemon);
    }
}
