//! Tells whether the file system of a path answers, without waiting for one that does not.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::bounded_call;

/// The `statfs` types of the file systems that depend on a server.
const SHARED_FILE_SYSTEMS: [u32; 7] = [
    0x6969,      // NFS
    0xfe53_4d42, // SMB
    0xff53_4d42, // CIFS
    0x00c3_6400, // Ceph
    0x0102_1997, // 9p
    0x6573_5546, // FUSE, including virtiofs
    0x786f_4256, // VirtualBox's shared folders
];

/// How long an answer from a local file system holds.
const LOCAL_VALIDITY: Duration = Duration::from_secs(10);
/// A server can stop at any moment, so its answer covers only the calls that follow at once.
const SHARED_VALIDITY: Duration = Duration::from_millis(2);

/// Until when each folder counts as responsive.
static VALID_UNTIL: Mutex<BTreeMap<PathBuf, Instant>> = Mutex::new(BTreeMap::new());

/// Whether the folder is on a file system that depends on a server. This blocks.
pub(crate) fn is_shared(folder: &Path) -> bool {
    rustix::fs::statfs(folder).is_ok_and(|stat| SHARED_FILE_SYSTEMS.contains(&(stat.f_type as u32)))
}

/// Whether the folder that holds `file` answers. A folder that has stopped answering delays only the
/// first call, by a quarter of a second. The name of an abstract socket always counts as responsive.
pub(crate) fn is_responsive(file: &Path) -> bool {
    let Some(folder) = file.parent().filter(|folder| folder.is_absolute()) else { return true };
    let lock = || VALID_UNTIL.lock().unwrap_or_else(PoisonError::into_inner);
    if lock().get(folder).is_some_and(|&until| until > Instant::now()) {
        return true;
    }

    let own_folder = folder.to_owned();
    let check = move || is_shared(&own_folder);
    let Some(is_shared) = bounded_call::call(&folder.to_string_lossy(), check) else {
        return false;
    };
    let now = Instant::now();
    let mut valid_until = lock();
    valid_until.retain(|_, until| *until > now);
    let validity = if is_shared { SHARED_VALIDITY } else { LOCAL_VALIDITY };
    valid_until.insert(folder.to_owned(), now + validity);
    true
}

/// Fails with `ETIMEDOUT` unless [`is_responsive`].
pub(crate) fn check_responsive(file: &Path) -> io::Result<()> {
    if is_responsive(file) { Ok(()) } else { Err(nix::errno::Errno::ETIMEDOUT.into()) }
}
