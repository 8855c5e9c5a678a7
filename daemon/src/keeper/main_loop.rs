//! The keeper's loop: starts a daemon, reads its messages, and decides what to do when it exits.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{Pid, getpid, isatty};
use pmr_core::event::ExitKind;
use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};

use super::backoff::DaemonBackoff;
use super::candidate::{self, CandidateBinary, update_error};
use super::fallback_client::FallbackClient;
use super::handoff::ExecHandoff;
use super::stuck_daemons::{self, StuckDaemons};
use super::systemd::SystemdNotifier;
use super::{DaemonContext, KeeperExit, KeeperFds, KeeperState, SIGNALS, StartReason};
use crate::keep_alive::TracerThreads;
use crate::keeper_link::{
    self, DaemonExit, DaemonMessage, HEARTBEAT_INTERVAL, KeeperLink, ProcResource,
};
use crate::process;
use crate::role::Role;
use crate::support::direct_log::log_error_directly;
use crate::sys::fd_table::FdRef;
use crate::sys::{self, fd_table};

/// A daemon that misses this many heartbeats has hung. The keeper counts heartbeats and not seconds,
/// so that a suspended machine does not look like a hang.
const MAX_MISSED_HEARTBEATS: u32 = 4;
/// The limit before a daemon is ready. Taking over thousands of apps on a machine that swaps is
/// slow, and a second attempt would be no faster.
const MAX_MISSED_HEARTBEATS_AT_START: u32 = 15;

/// The state of the keeper's loop.
pub(super) struct Keeper<'a> {
    home: &'a Home,
    state: KeeperState,
    fds: &'static KeeperFds,
    signals: SignalFd,
    systemd: SystemdNotifier,
    /// The binary from before an update, kept until a daemon of the new binary is ready.
    previous_binary: Option<File>,
    daemon: Option<DaemonProcess>,
    stuck_daemons: StuckDaemons,
    tracers: TracerThreads,
    backoff: DaemonBackoff,
    /// When to start a daemon or, while one runs, when to count a missed heartbeat.
    deadline: Instant,
    on_ready: Option<Box<dyn FnOnce() + 'a>>,
}

/// How far the keeper has got with telling the daemon about orphans that have exited.
#[derive(Clone, Copy, PartialEq)]
enum OrphanExits {
    Forwarded,
    /// The rest must wait until the daemon has read some.
    SocketFull,
    /// `waitid` has returned a traced child that is stopped. Try again once it has been resumed.
    Hidden,
}

struct DaemonProcess {
    pid: Pid,
    started: Instant,
    is_ready: bool,
    missed_heartbeats: u32,
    /// What the daemon has said about its exit. A daemon that crashes says nothing.
    announced_exit: Option<DaemonExit>,
}

impl DaemonProcess {
    fn may_have_ended(&self) -> bool {
        self.announced_exit.is_some() || self.missed_heartbeats > 0
    }

    fn has_hung(&self) -> bool {
        let limit =
            if self.is_ready { MAX_MISSED_HEARTBEATS } else { MAX_MISSED_HEARTBEATS_AT_START };
        self.missed_heartbeats >= limit
    }
}

impl<'a> Keeper<'a> {
    pub(super) fn new(
        home: &'a Home,
        state: KeeperState,
        fds: &'static KeeperFds,
        previous_binary: Option<File>,
        on_ready: Option<Box<dyn FnOnce() + 'a>>,
    ) -> Result<Self> {
        let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
        let signals =
            SignalFd::with_flags(&SigSet::from_iter(SIGNALS), flags).cannot("catch signals")?;
        let systemd = match state.role {
            // A command has started this keeper, so systemd's variables were meant for that command.
            Role::Detached | Role::Dev => SystemdNotifier::disabled(),
            Role::Foreground | Role::Boot | Role::Runtime { .. } => {
                SystemdNotifier::from_environment()
            }
        };
        Ok(Self {
            home,
            state,
            fds,
            signals,
            systemd,
            previous_binary,
            daemon: None,
            stuck_daemons: StuckDaemons::default(),
            tracers: TracerThreads::default(),
            backoff: DaemonBackoff::default(),
            deadline: Instant::now(),
            on_ready,
        })
    }

    pub(super) fn run(&mut self, daemon_main: &dyn Fn(DaemonContext) -> u8) -> KeeperExit {
        loop {
            // Read pending messages before handling the exit, so that the daemon's final message
            // is seen.
            let exit_status = self.daemon_exit_status();
            self.read_messages();
            if let Some(status) = exit_status
                && let Some(exit) = self.handle_daemon_exit(status)
            {
                return exit;
            }

            if self.deadline <= Instant::now() {
                if self.daemon.is_some() {
                    self.handle_missed_heartbeat();
                } else if let Err(error) = self.start_daemon(daemon_main) {
                    if self.state.start_reason == StartReason::First {
                        return error.into();
                    }
                    self.schedule_restart(&error.cause, None);
                }
            }

            let orphans = self.forward_orphan_exits();
            self.wait(orphans);
            self.handle_signals();
        }
    }

    /// Returns the daemon's `wait` status, if it has exited or will never run again.
    fn daemon_exit_status(&mut self) -> Option<i32> {
        let daemon = self.daemon.as_ref()?;
        match sys::peek_exited_child(Some(daemon.pid)) {
            Some((_, status)) => Some(status),
            None if daemon.may_have_ended() => self.stuck_daemons.check(daemon.pid),
            None => None,
        }
    }

    pub(super) fn has_stuck_daemon(&mut self) -> bool {
        self.stuck_daemons.find_remaining().is_some()
    }

    fn start_daemon(&mut self, daemon_main: &dyn Fn(DaemonContext) -> u8) -> Result<()> {
        let fds = self.fds;
        // Discard the replies that the previous daemon has not read.
        while keeper_link::receive::<serde_json::Value>(&fds.messages.daemon_end).is_some() {}

        let link = KeeperLink::new(getpid(), &fds.messages.daemon_end, &fds.exits.daemon_end);
        let context = DaemonContext { state: self.state.clone(), fds, link };
        let mut owned = fds.all().to_vec();
        owned.push(self.signals.as_fd());
        owned.extend(self.previous_binary.as_ref().map(File::as_fd));

        #[expect(unsafe_code, reason = "only the keeper knows which descriptors it owns")]
        // SAFETY: `owned` lists every descriptor that the keeper holds between two turns of its
        // loop. A tracer holds others, but the call fails while one runs. The previous daemon has
        // been reaped. Of the keeper's descriptors, the child uses only those in `fds`,
        // which are leaked and so never closed.
        let forked = unsafe { fd_table::fork_sharing_table(&owned, || daemon_main(context)) };

        self.daemon = Some(DaemonProcess {
            pid: forked.cannot("start a daemon")?,
            started: Instant::now(),
            is_ready: false,
            missed_heartbeats: 0,
            announced_exit: None,
        });
        self.deadline = Instant::now() + HEARTBEAT_INTERVAL;
        if self.state.is_stopping {
            self.signal_daemon(Signal::SIGTERM);
        }
        Ok(())
    }

    fn handle_missed_heartbeat(&mut self) {
        let Some(daemon) = &mut self.daemon else { return };
        daemon.missed_heartbeats += 1;
        if daemon.has_hung() {
            self.signal_daemon(Signal::SIGKILL);
        }
        self.deadline = Instant::now() + HEARTBEAT_INTERVAL;
    }

    /// Sleeps until there is something to do. While no daemon can start, it also answers one client.
    fn wait(&mut self, orphans: OrphanExits) {
        let mut wake_at = match self.systemd.ping_watchdog_if_due() {
            Some(next_ping) => self.deadline.min(next_ping),
            None => self.deadline,
        };
        if self.daemon.as_ref().is_some_and(DaemonProcess::may_have_ended) {
            wake_at = wake_at.min(Instant::now() + stuck_daemons::CHECK_INTERVAL);
        }
        if orphans == OrphanExits::Hidden {
            wake_at = Instant::now();
        }
        // `poll` rounds down to milliseconds, and must not return before the deadline.
        let timeout = wake_at.saturating_duration_since(Instant::now()) + Duration::from_millis(1);
        let answers_clients = self.daemon.is_none() && self.backoff.is_crash_looping();

        let mut sources = vec![
            PollFd::new(self.signals.as_fd(), PollFlags::POLLIN),
            PollFd::new(self.fds.messages.keeper_end.as_fd(), PollFlags::POLLIN),
        ];
        if orphans == OrphanExits::SocketFull {
            sources.push(PollFd::new(self.fds.exits.keeper_end.as_fd(), PollFlags::POLLOUT));
        }
        if answers_clients {
            sources.push(PollFd::new(self.fds.control.as_fd(), PollFlags::POLLIN));
        }
        let _ = poll(&mut sources, PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX));

        if answers_clients && let Some(client) = FallbackClient::accept(&self.fds.control) {
            self.handle_client(client);
        }
    }

    /// Refuses every request but an update, because a new binary may be able to start a daemon.
    fn handle_client(&mut self, mut client: FallbackClient) {
        let Some((ticket, binary)) = client.read_update_request() else {
            return client.refuse(self.no_daemon_error());
        };
        // The client repeats its request after the update. If the keeper sees the same ticket again,
        // the new binary could not start a daemon either.
        if self.state.last_update_ticket.replace(ticket) == Some(ticket) {
            return client.refuse(self.no_daemon_error());
        }

        let handoff = ExecHandoff::new(self.state.clone(), self.fds, None).to_json();
        let verified = CandidateBinary::open(&binary)
            .and_then(|candidate| candidate.verify_without_daemon(&self.fds.journal, &handoff));
        match verified {
            Ok(candidate) => {
                drop(client);
                let reason = self.state.start_reason.clone();
                let error = self.exec_new_binary(candidate.file.as_raw_fd(), reason);
                let message = format!("cannot execute {}: {error}", binary.display());
                log_error_directly(self.home, &message);
            }
            Err(error) => client.refuse(update_error(&error.cause)),
        }
    }

    fn no_daemon_error(&self) -> Error {
        let cause = match &self.state.start_reason {
            StartReason::Crash(cause) => cause,
            StartReason::First | StartReason::Update => "",
        };
        Error::new(format!(
            "the workers run, but no daemon gets as far as supervising them: {cause}"
        ))
        .next(format!(
            "pmr keeps trying; see pmr.log in its home. `pmr update` with another version may help, \
             and `kill {}` stops everything",
            getpid()
        ))
    }

    fn handle_signals(&mut self) {
        while let Ok(Some(info)) = self.signals.read_signal() {
            match Signal::try_from(info.ssi_signo as i32) {
                Ok(Signal::SIGINT) => self.begin_stopping(Signal::SIGINT),
                Ok(Signal::SIGTERM | Signal::SIGQUIT) => self.begin_stopping(Signal::SIGTERM),
                // SIGHUP asks for a reload, unless it comes from a terminal that has closed.
                Ok(Signal::SIGHUP) if has_lost_terminal() => self.begin_stopping(Signal::SIGTERM),
                Ok(signal @ (Signal::SIGHUP | Signal::SIGUSR2)) => self.signal_daemon(signal),
                _ => {}
            }
        }
    }

    fn begin_stopping(&mut self, signal: Signal) {
        self.state.is_stopping = true;
        if self.daemon.is_some() {
            self.signal_daemon(signal);
        } else {
            // A daemon is needed to stop the workers, so do not wait for the backoff.
            self.deadline = Instant::now();
        }
    }

    fn signal_daemon(&self, signal: Signal) {
        if let Some(daemon) = &self.daemon {
            // The daemon has not been reaped, so its pid cannot have been reused.
            let _ = kill(daemon.pid, signal);
        }
    }

    fn read_messages(&mut self) {
        while let Some(message) = keeper_link::receive(&self.fds.messages.keeper_end) {
            let Some(daemon) = &mut self.daemon else { continue };
            match message {
                DaemonMessage::Heartbeat => {
                    daemon.missed_heartbeats = 0;
                    // Allow half an interval for a heartbeat that is merely late.
                    self.deadline = Instant::now() + HEARTBEAT_INTERVAL * 3 / 2;
                }
                DaemonMessage::Ready => {
                    daemon.is_ready = true;
                    self.previous_binary = None;
                    if let Some(on_ready) = self.on_ready.take() {
                        on_ready();
                    }
                }
                DaemonMessage::Started => self.systemd.notify("READY=1"),
                DaemonMessage::Stopping => self.systemd.notify("STOPPING=1"),
                DaemonMessage::Open(resource) => self.open_for_daemon(resource),
                DaemonMessage::StartTracer(socket) => {
                    #[expect(unsafe_code, reason = "ownership passes between two processes")]
                    // SAFETY: the daemon gives up the descriptor when it sends this message. Each
                    // message is read once, and before the next daemon starts.
                    let socket = unsafe { socket.accept() };
                    if let Some(socket) = socket {
                        self.tracers.start(socket);
                    }
                }
                DaemonMessage::Exiting(exit) => daemon.announced_exit = Some(exit),
            }
        }
    }

    fn open_for_daemon(&self, resource: ProcResource) {
        let opened = resource.open().ok();
        let reply = (resource, opened.as_ref().map(FdRef::of));
        if keeper_link::send(&self.fds.messages.keeper_end, &reply).is_ok() {
            // The daemon owns the descriptor from now on.
            std::mem::forget(opened);
        }
    }

    /// Tells the daemon how each exited orphan has ended, and then reaps the orphan.
    fn forward_orphan_exits(&self) -> OrphanExits {
        let daemon_pid = self.daemon.as_ref().map(|daemon| daemon.pid);
        loop {
            let (pid, status) = match sys::peek_exited_child_beside_tracers() {
                Ok(Some((pid, status))) if Some(pid) != daemon_pid => (pid, status),
                Ok(_) => return OrphanExits::Forwarded,
                Err(sys::HiddenByTracedChild) => return OrphanExits::Hidden,
            };
            if keeper_link::send_exit(&self.fds.exits.keeper_end, pid, status).is_err() {
                return OrphanExits::SocketFull;
            }
            sys::reap(pid);
            self.signal_daemon(Signal::SIGCHLD);
        }
    }

    /// Reaps the daemon and decides what follows. Returns `Some` if the keeper should exit too.
    fn handle_daemon_exit(&mut self, status: i32) -> Option<KeeperExit> {
        let daemon = self.daemon.take()?;
        sys::reap(daemon.pid);
        self.tracers.stop_all();
        self.deadline = Instant::now();

        let has_hung = daemon.has_hung();
        let error = match daemon.announced_exit {
            Some(DaemonExit::Done(code)) => return Some(KeeperExit { code, error: None }),
            Some(DaemonExit::HandOverTo { name, file }) => {
                match self.stuck_daemons.find_remaining() {
                    // `exec` would copy the table, and the old one would keep every socket open.
                    Some(pid) => Error::new(format!(
                        "an earlier daemon (pid {pid}) is waiting for a mount that does not answer"
                    )),
                    None => {
                        let error = self.exec_new_binary(file, StartReason::Update);
                        Error::new(format!("cannot execute {name}: {error}"))
                    }
                }
            }
            Some(DaemonExit::Failed(error)) => error,
            None if has_hung => Error::new("the daemon hung"),
            None => Error::new(format!("the daemon {}", ExitKind::of_status(status))),
        };
        if !daemon.is_ready && self.state.start_reason == StartReason::First {
            return Some(error.into());
        }
        if let Some(previous) = self.previous_binary.take() {
            // Go back to the binary from before the update. If that fails, this one keeps trying.
            self.exec_keeper(previous.as_raw_fd(), StartReason::Crash(error.cause.clone()), None);
        }

        let uptime = daemon.is_ready.then(|| daemon.started.elapsed());
        self.schedule_restart(&error.cause, uptime);
        if !(self.state.is_stopping && self.backoff.is_crash_looping()) {
            return None;
        }
        // The keeper must stop, and no daemon gets far enough to stop the workers.
        if !self.fds.home_was_replaced(self.home) {
            process::survivors::stop_and_forget(self.home);
        }
        Some(error.into())
    }

    /// Executes a new binary, which can go back to this one. Returns only on failure.
    fn exec_new_binary(&self, binary: RawFd, reason: StartReason) -> io::Error {
        let own_binary = File::open("/proc/self/exe").ok();
        self.exec_keeper(binary, reason, own_binary.as_ref())
    }

    fn exec_keeper(
        &self,
        binary: RawFd,
        reason: StartReason,
        previous_binary: Option<&File>,
    ) -> io::Error {
        ExecHandoff::new(self.state.with_start_reason(reason), self.fds, previous_binary)
            .execute(&candidate::fd_path(binary), self.home)
    }

    /// `uptime` is how long the daemon ran, or `None` if it never got ready.
    fn schedule_restart(&mut self, cause: &str, uptime: Option<Duration>) {
        let delay = self.backoff.next_delay(uptime);
        self.deadline = Instant::now();
        if !self.state.is_stopping {
            self.deadline += delay;
        }
        self.state.start_reason = StartReason::Crash(cause.to_owned());
        let message = format!("{cause}; the next daemon starts in {} ms", delay.as_millis());
        log_error_directly(self.home, &message);
    }
}

/// Whether a standard stream is a terminal that has been closed.
fn has_lost_terminal() -> bool {
    let streams: [&dyn AsFd; 3] = [&io::stdin(), &io::stdout(), &io::stderr()];
    streams.iter().any(|stream| isatty(stream.as_fd()) == Err(Errno::EIO))
}
