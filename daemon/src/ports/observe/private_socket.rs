//! Tells a Unix socket that belongs to one process from one that is the app's address.
//!
//! Runtimes and tools open sockets for their own use: `tsx`, .NET's diagnostics, Python's
//! `multiprocessing`. A reload must not expect the next worker to listen there too.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use nix::time::{ClockId, clock_gettime};
use nix::unistd::Pid;

use crate::process::read_strings;
use crate::sys::procfs;

/// The least length of a word that can count as random.
const MIN_RANDOM_WORD_LENGTH: usize = 8;

/// Whether the socket that `process` binds at `path` seems to be for that process alone. `leader` is
/// the worker's main process, and `named` has the sockets that the app's configuration names.
/// This blocks.
pub(in crate::ports) fn is_private(
    path: &Path,
    process: Pid,
    leader: Pid,
    named: &[String],
) -> bool {
    if is_named(path, named) {
        return false;
    }
    let name = path.file_name().unwrap_or_default();
    if read_strings(process, "cmdline").iter().any(|word| word.contains(&*name.to_string_lossy())) {
        return false;
    }

    let pids = [Some(process), procfs::parent(process)];
    has_private_name(&name.to_string_lossy(), pids.into_iter().flatten())
        || path
            .parent()
            .zip(start_time(leader))
            .is_some_and(|(folder, since)| is_new_temporary_folder(folder, since))
}

/// Whether the next worker can be expected to use the same name for its socket.
pub(super) fn has_fixed_name(path: &Path, named: &[String]) -> bool {
    let name = path.file_name().unwrap_or_default().as_bytes();
    is_named(path, named) || (name.ends_with(b".sock") && !name.iter().any(u8::is_ascii_digit))
}

/// Whether the socket is one of those that the app's configuration names.
fn is_named(path: &Path, named: &[String]) -> bool {
    named.iter().any(|named| Path::new(named).file_name() == path.file_name())
}

fn start_time(process: Pid) -> Option<SystemTime> {
    const MILLIS_PER_TICK: u64 = 10;

    let since_boot = Duration::from_millis(procfs::start_time(process)? * MILLIS_PER_TICK);
    let uptime = Duration::from(clock_gettime(ClockId::CLOCK_BOOTTIME).ok()?);
    SystemTime::now().checked_sub(uptime.saturating_sub(since_boot))
}

fn has_private_name(name: &str, mut pids: impl Iterator<Item = Pid>) -> bool {
    // A single digit is more likely a version or an instance's number.
    let has_pid = pids.any(|pid| {
        let mut numbers = name.split(|c: char| !c.is_ascii_digit());
        numbers.any(|number| number.len() > 1 && number == pid.to_string())
    });
    let has_random_word = name.split(|c: char| !c.is_ascii_alphanumeric()).any(|word| {
        let is_hexadecimal = word.chars().all(|c| c.is_ascii_hexdigit());
        let changes = word
            .as_bytes()
            .windows(2)
            .filter(|pair| pair[0].is_ascii_digit() != pair[1].is_ascii_digit());
        word.len() >= MIN_RANDOM_WORD_LENGTH && (is_hexadecimal || changes.count() > 2)
    });
    // Every gunicorn of a user takes over `gunicorn.ctl`, whichever app it runs.
    has_pid || has_random_word || name.ends_with(".ctl")
}

/// Whether the folder is like one that `mkdtemp` has made in `/tmp` after `since`.
fn is_new_temporary_folder(folder: &Path, since: SystemTime) -> bool {
    let has_long_name = folder.file_name().is_some_and(|name| name.len() >= MIN_RANDOM_WORD_LENGTH);
    let is_new_and_closed = folder.metadata().is_ok_and(|metadata| {
        metadata.mode() & 0o077 == 0 && metadata.created().is_ok_and(|created| created >= since)
    });
    let parent = folder.parent().and_then(|parent| parent.metadata().ok());
    has_long_name
        && is_new_and_closed
        && parent.is_some_and(|parent| parent.mode() & libc::S_ISVTX != 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_with_a_pid_or_a_random_word_is_private() {
        let is_private = |name| has_private_name(name, [8, 4321].map(Pid::from_raw).into_iter());
        for name in ["4321.pipe", ".java_pid4321.tmp", "ipc-9f3c0a7e.sock", "x7Kq2mZ9p", "app.ctl"]
        {
            assert!(is_private(name), "{name}");
        }
        for name in ["app.sock", "php8.2-fpm.sock", "php82fpm.sock", "web-43210.sock"] {
            assert!(!is_private(name), "{name}");
        }
    }
}
