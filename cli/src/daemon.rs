//! Finds the daemon, starts it, or is it.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use nix::unistd::{dup2_stderr, dup2_stdout, setsid};
use pmr_core::client::Client;
use pmr_core::home::Home;
use pmr_core::protocol::{DaemonInfo, Frame, Request};
use pmr_core::{Context, Error, Result};
use pmr_daemon::{Departure, Role};

use crate::args::DaemonOptions;
use crate::output::{Halt, Output};
use crate::{boot, update};

/// How the name of a tied daemon's home begins.
pub(crate) const TIED_HOME: &str = "pmr-dev-";
const READY: &str = "ready\n";

/// Sends `request` to the daemon, if one runs.
pub(crate) fn ask(home: &Home, request: &Request) -> Result<Option<Client>> {
    let Some(mut client) = Client::connect(home)? else { return Ok(None) };
    client.send(request)?;
    Ok(Some(client))
}

/// The next frame of an answer that is not complete yet.
pub(crate) fn expect(client: &mut Client) -> Result<Frame> {
    client.receive()?.ok_or_else(|| {
        Error::new("the daemon hung up before it had answered")
            .next("See pmr.log in its home folder")
    })
}

/// [`ask`], for an answer of one frame.
pub(crate) fn ask_once(home: &Home, request: &Request) -> Result<Option<Frame>> {
    ask(home, request)?.as_mut().map(expect).transpose()
}

pub(crate) fn ping(home: &Home) -> Result<Option<DaemonInfo>> {
    ask_for_pong(home, &Request::Ping)
}

pub(crate) fn ask_for_pong(home: &Home, request: &Request) -> Result<Option<DaemonInfo>> {
    match ask_once(home, request)? {
        Some(Frame::Pong(info)) => Ok(Some(info)),
        Some(_) => Err(out_of_turn()),
        None => Ok(None),
    }
}

pub(crate) fn out_of_turn() -> Error {
    Error::new("the daemon's answer does not fit the question")
        .next("Check that `pmr ping` names this version")
}

pub(crate) fn require(home: &Home, request: &Request) -> Result<Client> {
    ask(home, request)?.ok_or_else(|| absent(home))
}

pub(crate) fn absent(home: &Home) -> Error {
    Error::new(format!("no daemon runs in {}", home.root().display())).next(match has_died(home) {
        true => "The last one did not get to stop its apps: `pmr resurrect` replaces them, and `pmr kill` stops them",
        false => "`pmr start` starts one",
    })
}

/// Given that no daemon runs: whether the last one ended without stopping its apps.
pub(crate) fn has_died(home: &Home) -> bool {
    home.roster().exists()
}

/// A command that changes apps must find those that a dead daemon has left running.
pub(crate) fn revive(home: &Home, output: &Output) -> Result<()> {
    if has_died(home) { ensure(home, output) } else { Ok(()) }
}

/// Starts the daemon unless it runs: through its unit, if it has one and we may.
pub(crate) fn ensure(home: &Home, output: &Output) -> Result<()> {
    if Client::connect(home)?.is_some() {
        return Ok(());
    }
    home.prepare()?;
    // Of several commands at once, one starts the daemon and the others then find it.
    let act = format!("lock {}", home.root().display());
    let turn = File::open(home.root()).cannot(&act)?;
    turn.lock().cannot(&act)?;
    if Client::connect(home)?.is_some() {
        return Ok(());
    }
    if let Some(unit) = boot::unit_of(home) {
        let started = boot::refresh_copy(home).and_then(|()| unit.start());
        if Client::connect(home)?.is_some() {
            return Ok(());
        }
        let why = started.map_or_else(|error| error.cause, |()| format!("{unit} has no daemon"));
        output.note(&format!(
            "{why}. The daemon runs outside the unit until the next boot, or `pmr kill && {}`.",
            unit.command("start")
        ));
    }
    boot::logout_warning().iter().for_each(|warning| output.warn(warning));
    spawn(home, false).map(drop)
}

/// Starts a daemon, and waits until it is ready. One that is `tied` does not outlive us.
pub(crate) fn spawn(home: &Home, tied: bool) -> Result<Child> {
    let act = "start the daemon";
    let (mut report, writer) = std::io::pipe().cannot(act)?;
    let mut daemon = Command::new(update::own_binary()?)
        .arg0("pmr")
        .args(["daemon", "--detach"])
        .args(tied.then_some("--tied"))
        .env("PMR_HOME", home.root())
        .stdin(Stdio::null())
        .stdout(writer.try_clone().cannot(act)?)
        .stderr(writer)
        .spawn()
        .cannot(act)?;
    let mut said = String::new();
    report.read_to_string(&mut said).cannot(act)?;
    if said == READY {
        return Ok(daemon);
    }
    let status = daemon.wait().cannot(act)?.to_string();
    Err(if said.is_empty() { &status } else { said.trim_start_matches("error: ") }.trim_end())
        .cannot(act)
}

/// Makes this process the keeper of a daemon.
pub(crate) fn run(home: &Home, output: &Output, options: &DaemonOptions) -> Result<(), Halt> {
    let &DaemonOptions { restore, detach, tied, rehearse } = options;
    if rehearse {
        return Ok(std::io::stdout().write_all(pmr_daemon::rehearse()?.as_bytes())?);
    }
    if detach {
        setsid().cannot("leave the terminal")?;
    }
    if tied {
        nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGTERM)
            .cannot("tie the daemon to its parent")?;
    }
    let on_ready = || {
        let _ = std::io::stdout().write_all(READY.as_bytes());
        // This closes the pipe on which the command that started us waits.
        if detach && let Ok(null) = File::options().write(true).open("/dev/null") {
            let _ = (dup2_stdout(&null), dup2_stderr(&null));
        }
    };
    let role = match () {
        () if tied => Role::Dev,
        () if detach => Role::Detached,
        () if restore => Role::Boot,
        () => Role::Foreground,
    };
    let departure = pmr_daemon::run(home, role, &[], on_ready);
    // Only ever a folder that `pmr dev` has made.
    if tied
        && home
            .root()
            .file_name()
            .is_some_and(|name| name.as_encoded_bytes().starts_with(TIED_HOME.as_bytes()))
    {
        let _ = std::fs::remove_dir_all(home.root());
    }
    depart(output, departure)
}

pub(crate) fn depart(output: &Output, Departure { code, error }: Departure) -> Result<(), Halt> {
    error.iter().for_each(|error| output.error(None, error, &[]));
    if code == 0 { Ok(()) } else { Err(Halt::Code(code)) }
}
