//! `pmr daemon`: runs the keeper in this process. The keeper starts the daemon.

use std::fs::File;
use std::io::Write;

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::unistd::{dup2_stderr, dup2_stdout, setsid};
use pmr_core::Context;
use pmr_core::store::home::Home;
use pmr_daemon::{KeeperExit, Role};

use crate::args::DaemonArgs;
use crate::client::{DEV_HOME_PREFIX, READY_MESSAGE};
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, args: &DaemonArgs) -> Result<(), EarlyExit> {
    if args.verify_takeover {
        return output.print(pmr_daemon::verify_takeover()?);
    }

    if args.detach {
        setsid().cannot("leave the terminal")?;
    }
    if args.tied {
        set_pdeathsig(Signal::SIGTERM).cannot("tie the daemon to its parent")?;
    }

    let on_ready = || {
        let _ = std::io::stdout().write_all(READY_MESSAGE.as_bytes());
        if args.detach {
            // The command that started the daemon waits for the end of the pipe that this closes.
            redirect_output_to_dev_null();
        }
    };
    let keeper_exit = pmr_daemon::run(home, role(args), &[], on_ready);

    // The name is checked so that `--tied` can never delete a home that `pmr dev` did not create.
    if args.tied && is_dev_home(home) {
        let _ = std::fs::remove_dir_all(home.root());
    }
    report_keeper_exit(output, keeper_exit)
}

fn role(args: &DaemonArgs) -> Role {
    if args.tied {
        Role::Dev
    } else if args.detach {
        Role::Detached
    } else if args.restore {
        Role::Boot
    } else {
        Role::Foreground
    }
}

fn redirect_output_to_dev_null() {
    if let Ok(dev_null) = File::options().write(true).open("/dev/null") {
        let _ = dup2_stdout(&dev_null);
        let _ = dup2_stderr(&dev_null);
    }
}

fn is_dev_home(home: &Home) -> bool {
    let name = home.root().file_name().unwrap_or_default();
    name.as_encoded_bytes().starts_with(DEV_HOME_PREFIX.as_bytes())
}

/// Prints the keeper's error, if it has one, and ends the command with the keeper's exit code.
pub(super) fn report_keeper_exit(output: &Output, exit: KeeperExit) -> Result<(), EarlyExit> {
    if let Some(error) = &exit.error {
        output.print_error(None, error, &[]);
    }
    if exit.code == 0 { Ok(()) } else { Err(EarlyExit::Code(exit.code)) }
}
