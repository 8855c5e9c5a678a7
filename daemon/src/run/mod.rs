//! Wires the layers together: starts the keeper, and runs each daemon from start to exit.

mod daemon_files;

use std::convert::Infallible;
use std::fs;
use std::time::Duration;

use daemon_files::DaemonFiles;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use pmr_core::protocol::ControlCommand;
use pmr_core::store::home::Home;
use pmr_core::{Context, Result};

use crate::keeper::{
    DaemonContext, KeeperExit, {self},
};
use crate::keeper_link::{DaemonExit, DaemonMessage};
use crate::role::Role;
use crate::supervisor::{LoopExit, RecoveredState, Supervisor};
use crate::{control, sys};

/// Makes this process the keeper of `home` until it is told to stop. It begins with the commands
/// of `opening`, each once the one before has succeeded. It calls `on_ready` when clients can connect.
///
/// This takes over the process: its signals, its children, and every descriptor but the standard
/// three. The process must have no other thread, and no file open.
pub fn run(
    home: &Home,
    role: Role,
    opening: &[ControlCommand],
    on_ready: impl FnOnce(),
) -> KeeperExit {
    nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o022));
    // Each worker takes a handful of descriptors, and the journal counts as a file. Workers get
    // their caller's limits back.
    for resource in [Resource::RLIMIT_NOFILE, Resource::RLIMIT_FSIZE] {
        let _ = getrlimit(resource).and_then(|(_, most)| setrlimit(resource, most, most));
    }
    let daemon = |commission| {
        let commission: &DaemonContext = Box::leak(Box::new(commission));
        let Err(error) = be_daemon(home, commission, opening);
        commission.link.send(&DaemonMessage::Exiting(DaemonExit::Failed(error)));
        1
    };
    let (Ok(departure) | Err(departure)) = keeper::run(home, role, on_ready, &daemon);
    departure
}

/// Returns only if it cannot begin, and then it has claimed nothing that a successor needs.
fn be_daemon(
    home: &Home,
    commission: &'static DaemonContext,
    opening: &[ControlCommand],
) -> Result<Infallible> {
    daemon_files::exit_on_panic(home);
    sys::tune_heap();
    // A terminal's signals are for the keeper, which passes them on.
    let _ = (nix::unistd::setsid(), nix::sys::prctl::set_name(c"pmr"));
    let estate = RecoveredState::read(&commission.fds.journal);
    let estate = estate.inspect(|_| sys::fd_table::close_unreferenced())?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(40)
        .thread_keep_alive(Duration::from_secs(2))
        .build()
        .cannot("start the runtime")?;
    tokio::task::LocalSet::new().block_on(&runtime, serve(home, commission, estate, opening))
}

/// Ends the process, unless it fails before it has claimed anything.
async fn serve(
    home: &Home,
    commission: &'static DaemonContext,
    estate: RecoveredState,
    opening: &[ControlCommand],
) -> Result<Infallible> {
    let residence = DaemonFiles::set_up(home);
    let server = control::Server::new(&commission.fds.control)?;
    let (mut supervisor, handle, recovered) = Supervisor::new(
        home,
        commission,
        residence.archiver.clone(),
        residence.preload.clone(),
        estate,
    )?;
    supervisor.start(recovered, opening).await?;
    sys::fd_table::close_unowned();
    commission.link.send(&DaemonMessage::Ready);

    let life = async {
        let leave = supervisor.run().await;
        if !matches!(leave, LoopExit::Shutdown) {
            tracing::info!("handing over");
            match supervisor.hand_over(leave, || drop(residence)).await {}
        }
        // From here on, a client whose connection ends must find no successor.
        if !commission.fds.home_was_replaced(home) {
            let _ = fs::remove_file(home.socket());
        }
        (supervisor.close().await, residence)
    };
    let (code, residence) = server.serve_during(handle, life).await;
    tracing::info!("stopped");
    drop(residence);
    commission.link.send(&DaemonMessage::Exiting(DaemonExit::Done(code)));
    sys::fd_table::exit(0)
}
