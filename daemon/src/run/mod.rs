//! Wires the layers together: starts the keeper, and runs each daemon from start to exit.

mod daemon_files;

use std::convert::Infallible;
use std::fs;
use std::time::Duration;

use daemon_files::DaemonFiles;
use pmr_core::protocol::ControlCommand;
use pmr_core::store::home::Home;
use pmr_core::{Context, Result};

use crate::keeper::{self, DaemonContext, KeeperExit};
use crate::keeper_link::{DaemonExit, DaemonMessage};
use crate::role::Role;
use crate::supervisor::{LoopExit, RecoveredState, Supervisor};
use crate::{control, sys};

/// This is never reached. The limits that apply are in [`crate::support::blocking`].
const MAX_BLOCKING_THREADS: usize = 1 << 16;
const BLOCKING_THREAD_IDLE_TIME: Duration = Duration::from_secs(2);

/// Makes this process the keeper of `home`, and returns when the keeper has stopped.
///
/// The first daemon runs `startup_commands` in order, and stops at the first one that fails.
/// `on_ready` is called when clients can connect.
///
/// The keeper takes over the process's signals and children. It also closes every descriptor above
/// standard error that lacks close-on-exec, as inherited descriptors do. It returns an error at
/// once if the process has a second thread, or has called this function before.
pub fn run(
    home: &Home,
    role: Role,
    startup_commands: &[ControlCommand],
    on_ready: impl FnOnce(),
) -> KeeperExit {
    let daemon_main = |context| {
        let context: &DaemonContext = Box::leak(Box::new(context));
        let Err(error) = run_daemon(home, context, startup_commands);
        context.link.send(&DaemonMessage::Exiting(DaemonExit::Failed(error)));
        1
    };
    match keeper::run(home, role, on_ready, &daemon_main) {
        Ok(exit) | Err(exit) => exit,
    }
}

/// Runs one daemon, in the keeper's child.
///
/// This returns only if the daemon cannot start. It has then claimed no descriptor that the next
/// daemon needs.
fn run_daemon(
    home: &Home,
    context: &'static DaemonContext,
    startup_commands: &[ControlCommand],
) -> Result<Infallible> {
    daemon_files::exit_on_panic(home);
    // Leave the terminal's session. The keeper gets the terminal's signals and forwards them.
    let _ = nix::unistd::setsid();
    let _ = nix::sys::prctl::set_name(c"pmr");

    let recovered = RecoveredState::for_takeover(context)?;
    sys::fd_table::close_unreferenced();

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(MAX_BLOCKING_THREADS)
        .thread_keep_alive(BLOCKING_THREAD_IDLE_TIME)
        .build()
        .cannot("start the runtime")?;
    let daemon = serve(home, context, recovered, startup_commands);
    tokio::task::LocalSet::new().block_on(&runtime, daemon)
}

/// Supervises apps and serves clients, and then ends the process.
async fn serve(
    home: &Home,
    context: &'static DaemonContext,
    recovered: RecoveredState,
    startup_commands: &[ControlCommand],
) -> Result<Infallible> {
    let files = DaemonFiles::set_up(home);
    let server = control::ControlServer::new(&context.fds.control)?;
    let (mut supervisor, takeover) =
        Supervisor::new(home, context, files.archiver.clone(), files.preload.clone(), recovered)?;
    let handle = supervisor.handle();
    supervisor.start(takeover, startup_commands).await?;
    sys::fd_table::close_unowned();
    context.link.send(&DaemonMessage::Ready);

    let supervise = async {
        let loop_exit = supervisor.run().await;
        if !matches!(loop_exit, LoopExit::Shutdown) {
            tracing::info!("handing over");
            match supervisor.hand_over(loop_exit, || drop(files)).await {}
        }
        // A client whose connection closes tries again, and must now find that no daemon is left.
        if !context.fds.home_was_replaced(home) {
            let _ = fs::remove_file(home.socket());
        }
        (supervisor.close().await, files)
    };
    let (exit_code, files) = server.serve_during(handle, supervise).await;
    tracing::info!("stopped");
    drop(files);
    context.link.send(&DaemonMessage::Exiting(DaemonExit::Done(exit_code)));
    sys::fd_table::exit(0)
}
