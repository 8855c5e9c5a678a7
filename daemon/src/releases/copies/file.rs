//! Copies and compares single files.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{self, Gid, Mode, Stat, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

/// From this size on, the free space is checked first, so that other programs do not see a full
/// disk in the meantime.
const LARGE_FILE_BYTES: u64 = 1 << 20;

const COMPARISON_BLOCK_BYTES: u64 = 256 << 10;

/// Fills `to` with the first `size` bytes of `from`, as a reflink if the file system has those.
pub(super) fn copy_contents(from: &File, mut to: &File, size: u64) -> io::Result<()> {
    if size == 0 || fs::ioctl_ficlone(to, from).is_ok() {
        return Ok(());
    }
    // Some file systems report no size at all.
    let lacks_space =
        |disk: fs::StatVfs| disk.f_blocks > 0 && disk.f_bfree.saturating_mul(disk.f_frsize) < size;
    if size >= LARGE_FILE_BYTES && fs::fstatvfs(to).is_ok_and(lacks_space) {
        return Err(Errno::NOSPC.into());
    }
    io::copy(&mut from.take(size), &mut to).map(drop)
}

/// Gives `to` the owner, extended attributes, mode and times of `from`, which `stat` describes.
pub(super) fn copy_metadata(from: impl AsFd, to: impl AsFd, stat: &Stat) -> io::Result<()> {
    let (owner, group) = owner_of(stat);
    let mut mode = Mode::from_raw_mode(stat.st_mode);
    // Only root can give a file away. A setuid program must not come to run as another user.
    if fs::fchown(&to, Some(owner), Some(group)).is_err() {
        mode -= Mode::SUID;
        if fs::fchown(&to, None, Some(group)).is_err() {
            mode -= Mode::SGID;
        }
    }

    // These hold access control lists and file capabilities. `chown` clears the latter.
    for (name, value) in extended_attributes(&from) {
        let result = fs::fsetxattr(&to, name.as_slice(), &value, XattrFlags::empty());
        if let Err(error @ (Errno::NOSPC | Errno::DQUOT)) = result {
            return Err(error.into());
        }
    }
    fs::fchmod(&to, mode)?;
    Ok(fs::futimens(&to, &timestamps_of(stat))?)
}

pub(super) fn owner_of(stat: &Stat) -> (Uid, Gid) {
    (Uid::from_raw(stat.st_uid), Gid::from_raw(stat.st_gid))
}

pub(super) fn timestamps_of(stat: &Stat) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: stat.st_atime as _, tv_nsec: stat.st_atime_nsec as _ },
        last_modification: Timespec {
            tv_sec: stat.st_mtime as _,
            tv_nsec: stat.st_mtime_nsec as _,
        },
    }
}

/// Returns the names and values of a file's extended attributes, without its security label. A
/// copy gets the label of its own place.
pub(super) fn extended_attributes(file: impl AsFd) -> Vec<(Vec<u8>, Vec<u8>)> {
    let names = read_sized(|buffer| fs::flistxattr(&file, buffer)).unwrap_or_default();
    let mut attributes = Vec::new();
    for name in names.split(|&byte| byte == 0) {
        if !matches!(name, b"" | b"security.selinux")
            && let Some(value) = read_sized(|buffer| fs::fgetxattr(&file, name, buffer))
        {
            attributes.push((name.to_vec(), value));
        }
    }
    attributes.sort();
    attributes
}

/// Calls `read` once with an empty buffer, which returns the size, and then for the data.
fn read_sized(read: impl Fn(&mut [u8]) -> rustix::io::Result<usize>) -> Option<Vec<u8>> {
    let mut buffer = vec![0; read(&mut []).ok()?];
    if !buffer.is_empty() {
        let length = read(&mut buffer).ok()?;
        buffer.truncate(length);
    }
    Some(buffer)
}

/// Whether both are regular files with the same contents.
pub(super) fn have_same_contents(first: &File, second: &File) -> io::Result<bool> {
    let (first_metadata, second_metadata) = (first.metadata()?, second.metadata()?);
    let size = first_metadata.len();
    if !first_metadata.is_file() || !second_metadata.is_file() || size != second_metadata.len() {
        return Ok(false);
    }

    let mut first_block = vec![0; size.min(COMPARISON_BLOCK_BYTES) as usize];
    let mut second_block = first_block.clone();
    for offset in (0..size).step_by(COMPARISON_BLOCK_BYTES as usize) {
        let length = (size - offset).min(COMPARISON_BLOCK_BYTES) as usize;
        first.read_exact_at(&mut first_block[..length], offset)?;
        second.read_exact_at(&mut second_block[..length], offset)?;
        if first_block[..length] != second_block[..length] {
            return Ok(false);
        }
    }
    Ok(true)
}
