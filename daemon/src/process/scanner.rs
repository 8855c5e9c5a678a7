//! Lists the processes and the sockets of a tree, for callers outside the process thread.

use std::collections::HashMap;
use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use nix::unistd::Pid;

use super::snapshot::ProcSnapshot;
use super::tree::ProcessTree;
use crate::sys::procfs;

/// The inodes of the sockets that a tree has open, each with a link to it under `/proc/PID/fd`.
pub(crate) type OpenSockets = HashMap<u64, PathBuf>;

/// Scans `/proc` and caches the result, so that a thousand starting workers do not cause a thousand
/// scans. Clones share the cache. The methods block, so call them on a blocking thread.
#[derive(Clone, Default)]
pub(crate) struct ProcScanner(Arc<Mutex<Option<CachedScan>>>);

struct CachedScan {
    /// A scan's age counts from its start, because it may miss processes that are created during it.
    started: Instant,
    snapshot: ProcSnapshot,
}

impl ProcScanner {
    /// A `max_age` for callers that need current data, but can share a scan with each other.
    pub(crate) const RECENT: Duration = Duration::from_millis(20);

    /// Returns the tree's processes, from a scan that started at most `max_age` before this call.
    pub(crate) fn members(&self, tree: &ProcessTree, max_age: Duration) -> Vec<Pid> {
        self.with_snapshot(max_age, |snapshot| tree.member_pids(snapshot))
    }

    pub(super) fn with_snapshot<T>(
        &self,
        max_age: Duration,
        read: impl FnOnce(&ProcSnapshot) -> T,
    ) -> T {
        let requested = Instant::now();
        let mut cache = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if cache.as_ref().is_some_and(|scan| scan.started + max_age < requested) {
            *cache = None;
        }

        let scan = cache.get_or_insert_with(|| CachedScan {
            started: Instant::now(),
            snapshot: ProcSnapshot::scan(),
        });
        read(&scan.snapshot)
    }

    /// Returns the tree's sockets, or `None` if the daemon may not list some member's descriptors.
    pub(crate) fn sockets(&self, tree: &ProcessTree, max_age: Duration) -> Option<OpenSockets> {
        let mut sockets = OpenSockets::new();
        for pid in self.members(tree, max_age) {
            let descriptors = match fs::read_dir(format!("/proc/{pid}/fd")) {
                Ok(descriptors) => descriptors,
                // Access to a zombie's folder is denied too, but a zombie holds no sockets.
                Err(error)
                    if error.kind() == ErrorKind::PermissionDenied && procfs::is_running(pid) =>
                {
                    return None;
                }
                Err(_) => continue,
            };
            for descriptor in descriptors.flatten() {
                let link = descriptor.path();
                if let Some(inode) = procfs::socket_inode(&link) {
                    sockets.insert(inode, link);
                }
            }
        }
        Some(sockets)
    }
}
