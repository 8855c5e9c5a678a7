//! The index of one log file or archive: a header, and then a record for each batch.
//!
//! Both are 32 bytes, little-endian, so a reader can start from either end. A record that a crash
//! or a full disk left incomplete is ignored, and then overwritten.
//!
//! | Header | | Record | |
//! |---|---|---|---|
//! | 0..8 | `pmridx01` | 0..8 | stamp |
//! | 8..16 | the file's inode | 8..16, 16..20 | offset and length in the file |
//! | 16..24 | its birth, in ns, or 0 | 20..24, 24..28 | slot or all ones, and [`AppKey`] |
//! | 24..32 | zero | 28..30, 30, 31 | length of the prefix, kind, flags |

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::UNIX_EPOCH;

use super::{Form, Kind, Origin};

const MAGIC: &[u8; 8] = b"pmridx01";
const SIZE: usize = 32;
const KINDS: [Kind; 3] = [Kind::Out, Kind::Err, Kind::Event];
const CONTINUES: u8 = 1;
const JSON: u8 = 2;
const COPY: u8 = 4;

/// Tells a file from the one that takes its name, or even its inode, later.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FileIdentity {
    pub(super) inode: u64,
    born: u64,
}

impl From<&Metadata> for FileIdentity {
    fn from(file: &Metadata) -> Self {
        let born = file.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        Self { inode: file.ino(), born: born.map_or(0, |born| born.as_nanos() as u64) }
    }
}

/// Stands for an app's name, among the few that write to one file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct AppKey(u32);

impl AppKey {
    pub fn of(name: &str) -> Self {
        Self(stable_hash(name.as_bytes()) as u32)
    }
}

/// FNV-1a. It is part of the format, so it cannot be the standard library's hasher.
pub(super) fn stable_hash(bytes: &[u8]) -> u64 {
    let mix = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, mix)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Record {
    pub origin: Origin,
    pub app: AppKey,
    /// The same lines are in another file too, and the timeline takes them from there.
    pub is_copy: bool,
    pub offset: u64,
    pub length: u32,
}

impl Record {
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.length.into())
    }

    fn encode(&self) -> Vec<u8> {
        let Origin { stamp, slot, kind, form, continues } = self.origin;
        let prefix = if let Form::Prefixed(length) = form { length } else { 0 };
        let flag = |flag: u8, is_set: bool| flag * u8::from(is_set);
        let flags =
            flag(CONTINUES, continues) | flag(JSON, form == Form::Json) | flag(COPY, self.is_copy);
        [
            &stamp.to_le_bytes()[..],
            &self.offset.to_le_bytes(),
            &self.length.to_le_bytes(),
            &slot.unwrap_or(u32::MAX).to_le_bytes(),
            &self.app.0.to_le_bytes(),
            &prefix.to_le_bytes(),
            &[kind as u8, flags],
        ]
        .concat()
    }

    fn decode(bytes: &[u8; SIZE]) -> Option<Self> {
        let flags = bytes[31];
        let origin = Origin {
            stamp: number(&bytes[0..8]),
            slot: Some(number(&bytes[20..24]) as u32).filter(|&slot| slot != u32::MAX),
            kind: *KINDS.get(usize::from(bytes[30]))?,
            form: match number(&bytes[28..30]) as u16 {
                _ if flags & JSON != 0 => Form::Json,
                0 => Form::Raw,
                length => Form::Prefixed(length),
            },
            continues: flags & CONTINUES != 0,
        };
        let (offset, length) = (number(&bytes[8..16]), number(&bytes[16..20]) as u32);
        let app = AppKey(number(&bytes[24..28]) as u32);
        // A power cut can leave blocks of zeros.
        (length > 0).then_some(Self { origin, app, is_copy: flags & COPY != 0, offset, length })
    }
}

fn number(little_endian: &[u8]) -> u64 {
    little_endian.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

pub struct Index {
    file: File,
    describes: FileIdentity,
    records: u64,
}

impl Index {
    /// Begins the index of the file `describes`, in place of any other.
    pub fn create(path: &Path, describes: FileIdentity) -> io::Result<Self> {
        // Readers of the old one must not find new records in it.
        let _ = std::fs::remove_file(path);
        let file = File::options().read(true).write(true).create_new(true).open(path)?;
        let header = [*MAGIC, describes.inode.to_le_bytes(), describes.born.to_le_bytes(), [0; 8]];
        file.write_all_at(header.as_flattened(), 0)?;
        Ok(Self { file, describes, records: 0 })
    }

    pub fn open(path: &Path, to_write: bool) -> io::Result<Self> {
        let file = File::options().read(true).write(to_write).open(path)?;
        let mut header = [0; SIZE];
        file.read_exact_at(&mut header, 0)?;
        if !header.starts_with(MAGIC) {
            return Err(io::Error::other("it is not an index that this version of pmr knows"));
        }
        let describes =
            FileIdentity { inode: number(&header[8..16]), born: number(&header[16..24]) };
        let records = (file.metadata()?.len() / SIZE as u64).saturating_sub(1);
        Ok(Self { file, describes, records })
    }

    pub fn describes(&self) -> FileIdentity {
        self.describes
    }

    /// The index file's own inode, which stays the same when rotation renames it.
    pub(super) fn inode(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.ino())
    }

    pub(super) fn count(&self) -> u64 {
        self.records
    }

    pub fn size(&self) -> u64 {
        (self.records + 1) * SIZE as u64
    }

    pub fn push(&mut self, record: &Record) -> io::Result<()> {
        self.file.write_all_at(&record.encode(), self.size())?;
        self.records += 1;
        Ok(())
    }

    pub fn last(&self) -> Option<Record> {
        *self.read(self.records.checked_sub(1)?, 1).ok()?.first()?
    }

    /// Up to `count` records from the one numbered `first`, with `None` for each that is damaged.
    pub(super) fn read(&self, first: u64, count: u64) -> io::Result<Vec<Option<Record>>> {
        let mut bytes = vec![0; count.min(self.records.saturating_sub(first)) as usize * SIZE];
        self.file.read_exact_at(&mut bytes, (first + 1) * SIZE as u64)?;
        Ok(bytes.as_chunks().0.iter().map(Record::decode).collect())
    }
}
