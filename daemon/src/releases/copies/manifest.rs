//! The list of a copy's files as they were made, by which later changes are recognised.
//!
//! The stored form is [`HEADER`], and then `SIZE MTIME SOURCE PATH` and a NUL for each file and
//! symlink. It is not JSON, because a path need not be UTF-8.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::Stat;

const HEADER: &[u8] = b"pmr files 1\n";

/// Nanoseconds since the Unix epoch.
pub(super) type FileTime = i64;

pub(super) fn now() -> FileTime {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as FileTime
}

fn file_time(seconds: i64, nanos: i64) -> FileTime {
    seconds.saturating_mul(1_000_000_000).saturating_add(nanos)
}

#[expect(clippy::unnecessary_cast, reason = "the field types differ between architectures")]
pub(super) fn modified_at(stat: &Stat) -> FileTime {
    file_time(stat.st_mtime as i64, stat.st_mtime_nsec as i64)
}

#[expect(clippy::unnecessary_cast, reason = "the field types differ between architectures")]
pub(super) fn changed_at(stat: &Stat) -> FileTime {
    file_time(stat.st_ctime as i64, stat.st_ctime_nsec as i64)
}

/// Returns how long after `time` a write may still get the same timestamp.
pub(super) fn timestamp_resolution(time: FileTime) -> Duration {
    let has_whole_seconds = time % 1_000_000_000 == 0;
    if has_whole_seconds { Duration::from_secs(2) } else { Duration::from_millis(20) }
}

/// Identifies one version of a file in the working folder.
///
/// The ctime is used because tools such as npm and rsync set the mtime. The version is unknown if
/// the file has changed so lately that another write could leave its ctime as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SourceVersion {
    inode: u64,
    changed_at: FileTime,
}

impl SourceVersion {
    pub(super) const UNKNOWN: Self = Self { inode: 0, changed_at: 0 };

    /// `read_after` is a time before `stat` was read.
    pub(super) fn of(stat: &Stat, read_after: FileTime) -> Self {
        let changed_at = changed_at(stat);
        let age = read_after.saturating_sub(changed_at);
        if age < timestamp_resolution(changed_at).as_nanos() as FileTime {
            return Self::UNKNOWN;
        }
        Self { inode: stat.st_ino, changed_at }
    }

    pub(super) fn is_surely(self, other: Self) -> bool {
        self != Self::UNKNOWN && self == other
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct ManifestEntry {
    size: i64,
    modified_at: FileTime,
    pub(super) source: SourceVersion,
}

impl ManifestEntry {
    /// `stat` describes the file in the copy.
    pub(super) fn new(stat: &Stat, source: SourceVersion) -> Self {
        Self { size: stat.st_size, modified_at: modified_at(stat), source }
    }

    /// Whether nothing has written to the file in the copy. Its ctime cannot tell, because each new
    /// hard link changes that.
    pub(super) fn matches(&self, stat: &Stat) -> bool {
        self.size == stat.st_size && self.modified_at == modified_at(stat)
    }
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct CopyManifest(HashMap<OsString, ManifestEntry>);

impl CopyManifest {
    pub(super) fn get(&self, relative: &Path) -> Option<&ManifestEntry> {
        self.0.get(relative.as_os_str())
    }

    pub(super) fn insert(&mut self, relative: &Path, entry: ManifestEntry) {
        self.0.insert(relative.into(), entry);
    }

    pub(super) fn write_to(&self, output: &mut impl Write) -> io::Result<()> {
        output.write_all(HEADER)?;
        for (path, ManifestEntry { size, modified_at, source }) in &self.0 {
            write!(output, "{size} {modified_at} {}:{} ", source.inode, source.changed_at)?;
            output.write_all(path.as_bytes())?;
            output.write_all(b"\0")?;
        }
        Ok(())
    }

    /// Returns `None` if the bytes are damaged, or come from a later version.
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let mut rest = bytes.strip_prefix(HEADER)?;
        let mut entries = HashMap::with_capacity(memchr::memchr_iter(0, rest).count());
        while !rest.is_empty() {
            let entry = ManifestEntry {
                size: take_number(&mut rest, b' ')?,
                modified_at: take_number(&mut rest, b' ')?,
                source: SourceVersion {
                    inode: take_number(&mut rest, b':')?,
                    changed_at: take_number(&mut rest, b' ')?,
                },
            };
            entries.insert(OsStr::from_bytes(take_field(&mut rest, 0)?).to_owned(), entry);
        }
        Some(Self(entries))
    }
}

fn take_field<'a>(rest: &mut &'a [u8], terminator: u8) -> Option<&'a [u8]> {
    let (field, after) = rest.split_at(memchr::memchr(terminator, rest)?);
    *rest = &after[1..];
    Some(field)
}

fn take_number<T: std::str::FromStr>(rest: &mut &[u8], terminator: u8) -> Option<T> {
    str::from_utf8(take_field(rest, terminator)?).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_is_read_and_written_back() {
        let stored = b"pmr files 1\n5 -7 42:1700000000000000001 a b/\n\xff\0";
        let mut written = Vec::new();
        CopyManifest::parse(stored).unwrap().write_to(&mut written).unwrap();
        assert_eq!(written, stored);
        assert_eq!(CopyManifest::parse(&stored[..stored.len() - 1]), None);
    }

    #[test]
    fn the_version_of_a_file_that_has_just_changed_is_unknown() {
        let stat = rustix::fs::fstat(tempfile::tempfile().unwrap()).unwrap();
        let version_after = |nanos| SourceVersion::of(&stat, changed_at(&stat) + nanos);
        assert!(!version_after(1_000_000).is_surely(version_after(1_000_000)));
        assert!(version_after(3_000_000_000).is_surely(version_after(4_000_000_000)));
    }
}
