//! Reads one log file or archive through its index, while the daemon may rotate or compress it.

use std::fs::{self, File, Metadata};
use std::io::{self, Read, Seek};
use std::os::unix::fs::{DirEntryExt, FileExt};
use std::path::Path;

use flate2::read::MultiGzDecoder;

use super::{FileIdentity, IndexRecord, LogArchive, LogIndex, LogManifest};

const RECORDS_PER_READ: u64 = 128;

/// How much decompressed data is kept, so that a short step backward does not decompress the
/// archive again from its start.
const WINDOW_BYTES: usize = 16 << 20;

const DECOMPRESS_STEP_BYTES: u64 = 256 << 10;

/// An open log file or archive, with its index.
pub(super) struct LogSegment {
    pub(super) index: LogIndex,
    data: SegmentData,
    /// The records from the latest read of the index, with `None` for each damaged record.
    cached_records: Vec<Option<IndexRecord>>,
    /// The number of the first record in `cached_records`.
    first_cached: u64,
}

enum SegmentData {
    Plain(File),
    Compressed(Box<GzipRangeReader>),
}

impl LogSegment {
    fn new(index: LogIndex, data: SegmentData) -> Self {
        Self { index, data, cached_records: Vec::new(), first_cached: 0 }
    }

    /// Opens the log's current file. Returns `None` if the index is missing, or if the file that
    /// the index describes is gone.
    pub(super) fn current(manifest: &LogManifest) -> Option<Self> {
        let index = LogIndex::open(&manifest.current_index(), false).ok()?;
        let identity = index.file_identity();

        // The daemon or another tool may just have renamed the file.
        let file = open_if_same_file(manifest.log(), identity)
            .or_else(|| open_renamed_file(manifest.log(), identity))?;
        Some(Self::new(index, SegmentData::Plain(file)))
    }

    /// Opens an archive, compressed or not.
    pub(super) fn archived(archive: &LogArchive) -> io::Result<Self> {
        let index = LogIndex::open(&archive.index, false)?;

        // Try the plain file first, because it is deleted only once the compressed one is complete.
        let data = match File::open(&archive.plain) {
            Ok(file) => SegmentData::Plain(file),
            Err(_) => {
                let file = File::open(&archive.compressed)?;
                SegmentData::Compressed(Box::new(GzipRangeReader::new(file)))
            }
        };
        Ok(Self::new(index, data))
    }

    /// Returns the record with this number, or `None` if it is missing or damaged.
    pub(super) fn record(&mut self, number: u64) -> Option<IndexRecord> {
        let first = number - number % RECORDS_PER_READ;
        if self.first_cached != first || self.cached_records.is_empty() {
            self.cached_records = self.index.read(first, RECORDS_PER_READ).ok()?;
            self.first_cached = first;
        }
        self.cached_records.get((number - first) as usize).copied().flatten()
    }

    /// Reads the lines that `record` refers to. Fails if the file no longer has those bytes.
    pub(super) fn read_lines(&mut self, record: &IndexRecord) -> io::Result<Vec<u8>> {
        match &mut self.data {
            SegmentData::Plain(file) => {
                // Check the length first, so that a damaged record cannot allocate gigabytes.
                if record.end() > file.metadata()?.len() {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
                let mut bytes = vec![0; record.length as usize];
                file.read_exact_at(&mut bytes, record.offset)?;
                Ok(bytes)
            }
            SegmentData::Compressed(reader) => reader.read(record.offset, record.end()),
        }
    }
}

/// Opens `path` if it is a regular file with the given identity.
fn open_if_same_file(path: &Path, identity: FileIdentity) -> Option<File> {
    let matches =
        |metadata: Metadata| metadata.is_file() && FileIdentity::from(&metadata) == identity;

    // Check before opening, because opening a FIFO would block.
    if !fs::metadata(path).is_ok_and(matches) {
        return None;
    }
    // Check again after opening, because the file may have been replaced in between.
    let file = File::open(path).ok()?;
    file.metadata().is_ok_and(matches).then_some(file)
}

/// Looks in the folder of `old_path` for the file with the given identity, and opens that file.
fn open_renamed_file(old_path: &Path, identity: FileIdentity) -> Option<File> {
    let mut entries = fs::read_dir(old_path.parent()?).ok()?.flatten();
    let entry = entries.find(|entry| entry.ino() == identity.inode)?;
    open_if_same_file(&entry.path(), identity)
}

/// Reads ranges of a gzip file's decompressed contents, in any order.
struct GzipRangeReader {
    file: File,
    decoder: Option<MultiGzDecoder<File>>,
    /// The most recently decompressed bytes.
    window: Vec<u8>,
    /// The offset of `window` in the decompressed contents.
    window_start: u64,
}

impl GzipRangeReader {
    fn new(file: File) -> Self {
        Self { file, decoder: None, window: Vec::new(), window_start: 0 }
    }

    /// Returns the decompressed bytes in `start..end`.
    fn read(&mut self, start: u64, end: u64) -> io::Result<Vec<u8>> {
        let decoder = match &mut self.decoder {
            Some(decoder) if start >= self.window_start => decoder,
            // gzip cannot seek, so a range before the window means starting again.
            decoder => {
                self.file.rewind()?;
                self.window = Vec::new();
                self.window_start = 0;
                decoder.insert(MultiGzDecoder::new(self.file.try_clone()?))
            }
        };

        while self.window_start + (self.window.len() as u64) < end {
            if self.window.len() > 2 * WINDOW_BYTES {
                let discarded = (start - self.window_start).min(WINDOW_BYTES as u64);
                self.window.drain(..discarded as usize);
                self.window_start += discarded;
            }
            if decoder.take(DECOMPRESS_STEP_BYTES).read_to_end(&mut self.window)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }

        let range = (start - self.window_start) as usize..(end - self.window_start) as usize;
        Ok(self.window[range].to_vec())
    }
}
