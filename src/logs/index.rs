//! The index of one log file or archive: a header, followed by one record for each batch.
//!
//! The header and each record are 32 bytes long, so a reader can start from either end. A record
//! that a crash or a full disk left incomplete is ignored, and the next record overwrites it. All
//! numbers are little-endian.
//!
//! | Header bytes | Contents |
//! |---|---|
//! | 0..8 | `pmridx01` |
//! | 8..16 | The log file's inode |
//! | 16..24 | The log file's creation time in nanoseconds, or 0 if that is unknown |
//! | 24..32 | Zero |
//!
//! | Record bytes | Contents |
//! |---|---|
//! | 0..8 | The batch's stamp |
//! | 8..16 | The batch's offset in the log file |
//! | 16..20 | The batch's length |
//! | 20..24 | The slot's id, or `u32::MAX` for none |
//! | 24..28 | The [`AppKey`] |
//! | 28..30 | The length of each line's date prefix |
//! | 30 | The stream, as an index into [`STREAMS`] |
//! | 31 | Flags |

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::UNIX_EPOCH;

use super::{BatchHeader, LineFormat, LogStream};

const MAGIC: &[u8; 8] = b"pmridx01";

/// The size of the header, and of each record.
const ENTRY_BYTES: usize = 32;

/// The streams, in the order in which [`LogStream`] declares them.
const STREAMS: [LogStream; 3] = [LogStream::Out, LogStream::Err, LogStream::Event];

const NO_SLOT: u32 = u32::MAX;

const FLAG_CONTINUES: u8 = 1;
const FLAG_JSON: u8 = 2;
const FLAG_COPY: u8 = 4;

/// Distinguishes a file from a later file that has the same name, or even the same inode.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FileIdentity {
    pub(super) inode: u64,
    /// Nanoseconds since the Unix epoch, or 0 if the file system records no creation time.
    created: u64,
}

impl From<&Metadata> for FileIdentity {
    fn from(metadata: &Metadata) -> Self {
        let since_epoch =
            metadata.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let created = since_epoch.map_or(0, |duration| duration.as_nanos() as u64);
        Self { inode: metadata.ino(), created }
    }
}

/// A 32-bit hash of an app's name. It only has to tell apart the few apps that write to one file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct AppKey(u32);

impl AppKey {
    pub fn of(name: &str) -> Self {
        Self(stable_hash(name.as_bytes()) as u32)
    }
}

/// The FNV-1a hash. Its values are stored on disk, so the standard library's hasher, which may
/// change between Rust releases, cannot be used.
pub(super) fn stable_hash(bytes: &[u8]) -> u64 {
    const OFFSET_BASIS: u64 = 0xcbf2_9ce4_8422_2325;
    const PRIME: u64 = 0x100_0000_01b3;

    bytes.iter().fold(OFFSET_BASIS, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(PRIME))
}

/// Says where one batch is in the log file, and who wrote it when.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct IndexRecord {
    /// The batch's stamp, slot, stream and format.
    pub origin: BatchHeader,
    pub app: AppKey,
    /// Whether the same lines are also in another file, from which the timeline reads them.
    pub is_copy: bool,
    /// The batch's byte offset in the uncompressed log file.
    pub offset: u64,
    /// The batch's length in bytes.
    pub length: u32,
}

impl IndexRecord {
    /// Returns the offset just past the batch's last byte.
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.length.into())
    }

    fn encode(&self) -> [u8; ENTRY_BYTES] {
        let BatchHeader { stamp, slot, kind, form, continues } = self.origin;
        let prefix_length = match form {
            LineFormat::Prefixed(length) => length,
            LineFormat::Raw | LineFormat::Json => 0,
        };

        let mut flags = 0;
        if continues {
            flags |= FLAG_CONTINUES;
        }
        if form == LineFormat::Json {
            flags |= FLAG_JSON;
        }
        if self.is_copy {
            flags |= FLAG_COPY;
        }

        let mut bytes = [0; ENTRY_BYTES];
        bytes[0..8].copy_from_slice(&stamp.to_le_bytes());
        bytes[8..16].copy_from_slice(&self.offset.to_le_bytes());
        bytes[16..20].copy_from_slice(&self.length.to_le_bytes());
        bytes[20..24].copy_from_slice(&slot.unwrap_or(NO_SLOT).to_le_bytes());
        bytes[24..28].copy_from_slice(&self.app.0.to_le_bytes());
        bytes[28..30].copy_from_slice(&prefix_length.to_le_bytes());
        bytes[30] = kind as u8;
        bytes[31] = flags;
        bytes
    }

    /// Returns `None` if the record is damaged.
    fn decode(bytes: &[u8; ENTRY_BYTES]) -> Option<Self> {
        let stamp = read_little_endian(&bytes[0..8]);
        let offset = read_little_endian(&bytes[8..16]);
        let length = read_little_endian(&bytes[16..20]) as u32;
        let slot = read_little_endian(&bytes[20..24]) as u32;
        let app = AppKey(read_little_endian(&bytes[24..28]) as u32);
        let prefix_length = read_little_endian(&bytes[28..30]) as u16;
        let kind = *STREAMS.get(usize::from(bytes[30]))?;
        let flags = bytes[31];

        // A power failure can leave blocks of zeros in the file.
        if length == 0 {
            return None;
        }

        let form = if flags & FLAG_JSON != 0 {
            LineFormat::Json
        } else if prefix_length == 0 {
            LineFormat::Raw
        } else {
            LineFormat::Prefixed(prefix_length)
        };
        let origin = BatchHeader {
            stamp,
            slot: (slot != NO_SLOT).then_some(slot),
            kind,
            form,
            continues: flags & FLAG_CONTINUES != 0,
        };
        Some(Self { origin, app, is_copy: flags & FLAG_COPY != 0, offset, length })
    }
}

/// Decodes an unsigned number of up to 8 bytes.
fn read_little_endian(bytes: &[u8]) -> u64 {
    let mut padded = [0; 8];
    padded[..bytes.len()].copy_from_slice(bytes);
    u64::from_le_bytes(padded)
}

/// An open index file.
pub struct LogIndex {
    file: File,
    log_identity: FileIdentity,
    record_count: u64,
}

impl LogIndex {
    /// Creates an empty index for the log file `log_identity`, replacing any index at `path`.
    pub fn create(path: &Path, log_identity: FileIdentity) -> io::Result<Self> {
        // Make a new file rather than truncating, so that readers of the old index do not see the
        // new records.
        let _ = std::fs::remove_file(path);
        let file = File::options().read(true).write(true).create_new(true).open(path)?;

        let header =
            [*MAGIC, log_identity.inode.to_le_bytes(), log_identity.created.to_le_bytes(), [0; 8]];
        file.write_all_at(header.as_flattened(), 0)?;
        Ok(Self { file, log_identity, record_count: 0 })
    }

    /// Opens an existing index. Records that another process appends later are not seen.
    pub fn open(path: &Path, writable: bool) -> io::Result<Self> {
        let file = File::options().read(true).write(writable).open(path)?;
        let mut header = [0; ENTRY_BYTES];
        file.read_exact_at(&mut header, 0)?;
        if !header.starts_with(MAGIC) {
            return Err(io::Error::other("it is not an index that this version of pmr knows"));
        }

        let log_identity = FileIdentity {
            inode: read_little_endian(&header[8..16]),
            created: read_little_endian(&header[16..24]),
        };
        let record_count = (file.metadata()?.len() / ENTRY_BYTES as u64).saturating_sub(1);
        Ok(Self { file, log_identity, record_count })
    }

    /// Returns the identity of the log file that this index describes.
    pub fn file_identity(&self) -> FileIdentity {
        self.log_identity
    }

    /// Returns the index file's own inode, which does not change when rotation renames the index.
    pub(super) fn inode(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.ino())
    }

    pub(super) fn record_count(&self) -> u64 {
        self.record_count
    }

    /// Returns the size in bytes of the header and the complete records.
    pub fn size(&self) -> u64 {
        (self.record_count + 1) * ENTRY_BYTES as u64
    }

    /// Appends a record.
    pub fn push(&mut self, record: &IndexRecord) -> io::Result<()> {
        self.file.write_all_at(&record.encode(), self.size())?;
        self.record_count += 1;
        Ok(())
    }

    /// Returns the last record, or `None` if there is none or it is damaged.
    pub fn last(&self) -> Option<IndexRecord> {
        let number = self.record_count.checked_sub(1)?;
        let records = self.read(number, 1).ok()?;
        records.first().copied().flatten()
    }

    /// Reads up to `count` records, starting at number `first`. A damaged record is `None`.
    pub(super) fn read(&self, first: u64, count: u64) -> io::Result<Vec<Option<IndexRecord>>> {
        let count = count.min(self.record_count.saturating_sub(first));
        let mut bytes = vec![0; count as usize * ENTRY_BYTES];
        self.file.read_exact_at(&mut bytes, (first + 1) * ENTRY_BYTES as u64)?;

        let (entries, _) = bytes.as_chunks();
        Ok(entries.iter().map(IndexRecord::decode).collect())
    }
}
