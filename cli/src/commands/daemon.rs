//! `pmr daemon`: runs the keeper in this process. The keeper starts the daemon.

use std::fs::File;
use std::io::Write;

use nix::unistd::{dup2_stderr, dup2_stdout, setsid};
use pmr_core::Context;
use pmr_core::store::home::Home;
use pmr_daemon::{KeeperExit, Role};

use crate::args::DaemonArgs;
use crate::client::{DEV_HOME_PREFIX, READY_MESSAGE};
use crate::view::{EarlyExit, Output};

/// Makes this process the keeper of a daemon.
pub(crate) fn run(home: &Home, output: &Output, options: &DaemonArgs) -> Result<(), EarlyExit> {
    let &DaemonArgs { restore, detach, tied, rehearse } = options;
    if rehearse {
        return Ok(std::io::stdout().write_all(pmr_daemon::verify_takeover()?.as_bytes())?);
    }
    if detach {
        setsid().cannot("leave the terminal")?;
    }
    if tied {
        nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGTERM)
            .cannot("tie the daemon to its parent")?;
    }
    let on_ready = || {
        let _ = std::io::stdout().write_all(READY_MESSAGE.as_bytes());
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
            .is_some_and(|name| name.as_encoded_bytes().starts_with(DEV_HOME_PREFIX.as_bytes()))
    {
        let _ = std::fs::remove_dir_all(home.root());
    }
    report_keeper_exit(output, departure)
}

pub(super) fn report_keeper_exit(
    output: &Output,
    KeeperExit { code, error }: KeeperExit,
) -> Result<(), EarlyExit> {
    error.iter().for_each(|error| output.print_error(None, error, &[]));
    if code == 0 { Ok(()) } else { Err(EarlyExit::Code(code)) }
}
