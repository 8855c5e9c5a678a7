//! The keeper's one loop: start a daemon, listen to it, and decide what follows its end.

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

use super::backoff::Backoff;
use super::candidate::{
    CandidateBinary, update_error, {self},
};
use super::fallback_client::FallbackClient;
use super::handoff::{ExecHandoff, KeeperFds};
use super::systemd::SystemdNotifier;
use super::{DaemonContext, KeeperExit, KeeperState, SIGNALS, StartReason};
use crate::keeper_link::{
    DaemonExit, DaemonMessage, HEARTBEAT_INTERVAL, KeeperLink, {self},
};
use crate::process;
use crate::role::Role;
use crate::support::direct_log::log_error_directly;
use crate::sys::{
    fd_table, {self},
};

/// So many missed heartbeats mean a hang. Counting them, and not seconds, lets a machine sleep.
const MOST_MISSED: u32 = 4;
/// Taking over thousands of apps on a machine that swaps is slow, and no faster the second time.
const MOST_MISSED_AT_START: u32 = 15;

pub(super) struct Keeper<'a> {
    home: &'a Home,
    charter: KeeperState,
    holdings: &'static KeeperFds,
    signals: SignalFd,
    init: SystemdNotifier,
    /// The binary before an update, until the new one has proved itself.
    fallback: Option<File>,
    daemon: Option<Daemon>,
    backoff: Backoff,
    /// When to start a daemon, or to count a missed heartbeat of the one that runs.
    due: Instant,
    fed_at: Instant,
    on_ready: Option<Box<dyn FnOnce() + 'a>>,
}

struct Daemon {
    pid: Pid,
    born: Instant,
    is_ready: bool,
    missed: u32,
    parting: Option<DaemonExit>,
}

impl<'a> Keeper<'a> {
    pub(super) fn new(
        home: &'a Home,
        charter: KeeperState,
        holdings: &'static KeeperFds,
        fallback: Option<File>,
        on_ready: Option<Box<dyn FnOnce() + 'a>>,
    ) -> Result<Self> {
        let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
        Ok(Self {
            home,
            init: SystemdNotifier::find(!matches!(charter.role, Role::Detached | Role::Dev)),
            charter,
            holdings,
            signals: SignalFd::with_flags(&SigSet::from_iter(SIGNALS), flags)
                .cannot("catch signals")?,
            fallback,
            daemon: None,
            backoff: Backoff::default(),
            due: Instant::now(),
            fed_at: Instant::now(),
            on_ready,
        })
    }

    pub(super) fn keep(&mut self, daemon: &dyn Fn(DaemonContext) -> u8) -> KeeperExit {
        loop {
            // Words come before deaths, so that a daemon's last is known when it is buried.
            let ended =
                self.daemon.as_ref().and_then(|daemon| sys::peek_exited_child(Some(daemon.pid)));
            self.listen();
            if let Some(departure) = ended.and_then(|(_, status)| self.bury(status)) {
                return departure;
            }
            if self.due <= Instant::now() {
                match &mut self.daemon {
                    Some(daemon) => self.due = daemon.miss_heartbeat(),
                    None => match self.start() {
                        Ok(Some(commission)) => fd_table::exit(daemon(commission)),
                        Ok(None) => {}
                        Err(error) if self.charter.start_reason == StartReason::First => {
                            return error.into();
                        }
                        Err(error) => self.retry(&error.cause, None),
                    },
                }
            }
            let has_backlog = !self.pass_on_exits();
            self.wait(has_backlog);
            self.take_signals();
        }
    }

    /// Returns twice: in the new daemon, with its commission, and here.
    fn start(&mut self) -> Result<Option<DaemonContext>> {
        let (holdings, keeper) = (self.holdings, getpid());
        let mut own = holdings.all().to_vec();
        own.extend(
            [self.signals.as_fd()].into_iter().chain(self.fallback.as_ref().map(File::as_fd)),
        );
        fd_table::take_stock(&own).cannot("read /proc/self/fd")?;
        while keeper_link::receive::<serde_json::Value>(&holdings.messages[1]).is_some() {}

        let Some(pid) = fd_table::fork_sharing().cannot("start a daemon")? else {
            let link = KeeperLink::new(keeper, &holdings.messages[1], &holdings.exits[1]);
            return Ok(Some(DaemonContext { state: self.charter.clone(), fds: holdings, link }));
        };
        self.daemon =
            Some(Daemon { pid, born: Instant::now(), is_ready: false, missed: 0, parting: None });
        self.due = Instant::now() + HEARTBEAT_INTERVAL;
        if self.charter.is_stopping {
            self.signal_daemon(Signal::SIGTERM);
        }
        Ok(None)
    }

    fn wait(&mut self, has_backlog: bool) {
        let feeding = self.init.feeding_interval();
        if feeding.is_some_and(|interval| self.fed_at.elapsed() >= interval) {
            self.init.tell("WATCHDOG=1");
            self.fed_at = Instant::now();
        }
        let wake_at = feeding.map_or(self.due, |interval| self.due.min(self.fed_at + interval));
        let wait = wake_at.saturating_duration_since(Instant::now()) + Duration::from_millis(1);

        let KeeperFds { messages: talk, exits, control, .. } = self.holdings;
        let stands_in = self.daemon.is_none() && self.backoff.is_hopeless();
        let mut sources = vec![
            PollFd::new(self.signals.as_fd(), PollFlags::POLLIN),
            PollFd::new(talk[0].as_fd(), PollFlags::POLLIN),
        ];
        sources.extend(has_backlog.then(|| PollFd::new(exits[0].as_fd(), PollFlags::POLLOUT)));
        sources.extend(stands_in.then(|| PollFd::new(control.as_fd(), PollFlags::POLLIN)));
        let _ = poll(&mut sources, PollTimeout::try_from(wait).unwrap_or(PollTimeout::MAX));
        if stands_in && let Some(visitor) = FallbackClient::accept(control) {
            self.receive(visitor);
        }
    }

    /// Only an update is carried out without a daemon, as the new binary may be the cure.
    fn receive(&mut self, mut visitor: FallbackClient) {
        // The client asks again after the attempt, and finds us here only if that has not helped.
        let is_new = |&(ticket, _): &(u64, _)| {
            self.charter.last_update_ticket.replace(ticket) != Some(ticket)
        };
        let Some((_, binary)) = visitor.asks_for_update().filter(is_new) else {
            return visitor.refuse(self.excuse());
        };
        let will = ExecHandoff::new(&self.charter, self.holdings, None).text();
        match CandidateBinary::open(&binary)
            .and_then(|it| it.verify_without_daemon(&self.holdings.journal, &will))
        {
            Ok(heir) => {
                drop(visitor);
                let error =
                    self.hand_over(heir.file.as_raw_fd(), self.charter.start_reason.clone());
                log_error_directly(
                    self.home,
                    &format!("cannot execute {}: {error}", binary.display()),
                );
            }
            Err(error) => visitor.refuse(update_error(&error.cause)),
        }
    }

    fn excuse(&self) -> Error {
        let cause = match &self.charter.start_reason {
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

    fn take_signals(&mut self) {
        while let Ok(Some(info)) = self.signals.read_signal() {
            let signal = Signal::try_from(info.ssi_signo as i32);
            // From a person it asks for a reload. From a terminal that has closed it does not.
            let is_farewell = signal == Ok(Signal::SIGHUP) && has_lost_terminal();
            match if is_farewell { Ok(Signal::SIGTERM) } else { signal } {
                Ok(signal @ (Signal::SIGTERM | Signal::SIGINT | Signal::SIGQUIT)) => {
                    self.charter.is_stopping = true;
                    self.signal_daemon(if signal == Signal::SIGINT {
                        signal
                    } else {
                        Signal::SIGTERM
                    });
                    self.due = if self.daemon.is_some() { self.due } else { Instant::now() };
                }
                Ok(signal @ (Signal::SIGHUP | Signal::SIGUSR2)) => self.signal_daemon(signal),
                _ => {}
            }
        }
    }

    fn signal_daemon(&self, signal: Signal) {
        // We have not reaped it, so the pid is still its own.
        self.daemon.iter().for_each(|daemon| _ = kill(daemon.pid, signal));
    }

    fn listen(&mut self) {
        let talk = &self.holdings.messages[0];
        while let Some(word) = keeper_link::receive(talk) {
            let Some(daemon) = &mut self.daemon else { continue };
            match word {
                DaemonMessage::Heartbeat => {
                    (daemon.missed, self.due) = (0, Instant::now() + HEARTBEAT_INTERVAL * 3 / 2)
                }
                DaemonMessage::Ready => {
                    (daemon.is_ready, self.fallback) = (true, None);
                    self.on_ready.take().into_iter().for_each(|on_ready| on_ready());
                }
                DaemonMessage::Started => self.init.tell("READY=1"),
                DaemonMessage::Stopping => self.init.tell("STOPPING=1"),
                DaemonMessage::Open(secret) => {
                    let opened = secret.open().ok();
                    if keeper_link::send(talk, &(secret, opened.as_ref().map(fd_table::FdRef::of)))
                        .is_ok()
                    {
                        // It is the daemon's now.
                        std::mem::forget(opened);
                    }
                }
                DaemonMessage::Exiting(parting) => daemon.parting = Some(parting),
            }
        }
    }

    /// Tells the daemon of the orphans that have ended. Returns false if some must wait their turn.
    fn pass_on_exits(&mut self) -> bool {
        let is_orphan = |&(pid, _): &(Pid, i32)| self.daemon.as_ref().is_none_or(|d| d.pid != pid);
        while let Some((pid, status)) = sys::peek_exited_child(None).filter(is_orphan) {
            if keeper_link::send_exit(&self.holdings.exits[0], pid, status).is_err() {
                return false;
            }
            sys::reap(pid);
            self.signal_daemon(Signal::SIGCHLD);
        }
        true
    }

    /// Decides what follows a daemon's end.
    fn bury(&mut self, status: i32) -> Option<KeeperExit> {
        let has_hung = self.daemon.as_ref()?.has_hung();
        let Daemon { pid, born, is_ready, parting, .. } = self.daemon.take()?;
        sys::reap(pid);
        self.due = Instant::now();
        let error = match parting {
            Some(DaemonExit::Done(code)) => return Some(KeeperExit { code, error: None }),
            Some(DaemonExit::HandOverTo { name, file }) => {
                let error = self.hand_over(file, StartReason::Update);
                Error::new(format!("cannot execute {name}: {error}"))
            }
            Some(DaemonExit::Failed(error)) => error,
            None if has_hung => Error::new("the daemon hung"),
            None => Error::new(format!("the daemon {}", ExitKind::of_status(status))),
        };
        if !is_ready && self.charter.start_reason == StartReason::First {
            return Some(error.into());
        }
        if let Some(old) = self.fallback.take() {
            self.become_another(old.as_raw_fd(), StartReason::Crash(error.cause.clone()), None);
        }
        self.retry(&error.cause, is_ready.then(|| born.elapsed()));
        (self.charter.is_stopping && self.backoff.is_hopeless()).then(|| {
            if !self.holdings.home_was_replaced(self.home) {
                process::survivors::stop_and_forget(self.home);
            }
            error.into()
        })
    }

    /// Executes a new binary, with this one to go back to. It returns only if that fails.
    fn hand_over(&self, binary: RawFd, occasion: StartReason) -> io::Error {
        self.become_another(binary, occasion, File::open("/proc/self/exe").ok().as_ref())
    }

    fn become_another(
        &self,
        binary: RawFd,
        occasion: StartReason,
        fallback: Option<&File>,
    ) -> io::Error {
        let charter = KeeperState { start_reason: occasion, ..self.charter.clone() };
        ExecHandoff::new(&charter, self.holdings, fallback)
            .execute(&candidate::path_of(binary), self.home)
    }

    fn retry(&mut self, cause: &str, time_in_service: Option<Duration>) {
        let pause = self.backoff.after(time_in_service);
        self.due = Instant::now() + if self.charter.is_stopping { Duration::ZERO } else { pause };
        self.charter.start_reason = StartReason::Crash(cause.to_owned());
        log_error_directly(
            self.home,
            &format!("{cause}; the next daemon starts in {} ms", pause.as_millis()),
        );
    }
}

fn has_lost_terminal() -> bool {
    let streams: [&dyn AsFd; 3] = [&io::stdin(), &io::stdout(), &io::stderr()];
    streams.iter().any(|stream| isatty(stream.as_fd()) == Err(Errno::EIO))
}

impl Daemon {
    fn has_hung(&self) -> bool {
        self.missed >= if self.is_ready { MOST_MISSED } else { MOST_MISSED_AT_START }
    }

    /// Returns when the next one is due.
    fn miss_heartbeat(&mut self) -> Instant {
        self.missed += 1;
        if self.has_hung() {
            let _ = kill(self.pid, Signal::SIGKILL);
        }
        Instant::now() + HEARTBEAT_INTERVAL
    }
}
