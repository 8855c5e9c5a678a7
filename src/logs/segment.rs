//! Reads one log file or archive through its index, while the daemon may rotate or compress it.

use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::os::unix::fs::{DirEntryExt, FileExt};
use std::path::Path;

use flate2::read::MultiGzDecoder;

use super::{Archive, FileIdentity, Index, Ledger, Record};

const RECORDS_AT_ONCE: u64 = 128;
/// How much of a compressed archive is kept, so that going back a little is no new start.
const WINDOW: usize = 16 << 20;

pub(super) struct Segment {
    pub(super) index: Index,
    content: Content,
    /// The number of the first of the records that were read last.
    cached: (u64, Vec<Option<Record>>),
}

enum Content {
    Plain(File),
    Compressed(Box<Inflater>),
}

impl Segment {
    /// The log itself. `None` if the file that its index describes is gone.
    pub(super) fn current(ledger: &Ledger) -> Option<Self> {
        let index = Index::open(&ledger.current_index(), false).ok()?;
        let wanted = index.describes();
        let open = |path: &Path| {
            let is_it = |file: fs::Metadata| file.is_file() && FileIdentity::from(&file) == wanted;
            // Looking first keeps us from opening a FIFO, and looking again from a race.
            fs::metadata(path).is_ok_and(is_it).then_some(())?;
            File::open(path).ok().filter(|file| file.metadata().is_ok_and(is_it))
        };
        // The daemon, or some other tool, may just have renamed it.
        let renamed = || {
            let mut siblings = fs::read_dir(ledger.log().parent()?).ok()?.flatten();
            open(&siblings.find(|sibling| sibling.ino() == wanted.inode)?.path())
        };
        let content = Content::Plain(open(ledger.log()).or_else(renamed)?);
        Some(Self { index, content, cached: Default::default() })
    }

    pub(super) fn archived(archive: &Archive) -> io::Result<Self> {
        let index = Index::open(&archive.index, false)?;
        // In this order, since the plain file goes only once the other is whole.
        let content = match File::open(&archive.plain) {
            Ok(file) => Content::Plain(file),
            Err(_) => {
                Content::Compressed(Box::new(Inflater::new(File::open(&archive.compressed)?)))
            }
        };
        Ok(Self { index, content, cached: Default::default() })
    }

    pub(super) fn record(&mut self, number: u64) -> Option<Record> {
        let first = number - number % RECORDS_AT_ONCE;
        if self.cached.0 != first || self.cached.1.is_empty() {
            self.cached = (first, self.index.read(first, RECORDS_AT_ONCE).ok()?);
        }
        *self.cached.1.get((number - first) as usize)?
    }

    /// Fails if the file no longer has those bytes.
    pub(super) fn bytes(&mut self, record: &Record) -> io::Result<Vec<u8>> {
        match &mut self.content {
            // A damaged record must not make us allocate gigabytes.
            Content::Plain(file) if record.end() > file.metadata()?.len() => {
                Err(io::ErrorKind::UnexpectedEof.into())
            }
            Content::Plain(file) => {
                let mut bytes = vec![0; record.length as usize];
                file.read_exact_at(&mut bytes, record.offset).map(|()| bytes)
            }
            Content::Compressed(inflater) => inflater.read(record.offset, record.end()),
        }
    }
}

struct Inflater {
    file: File,
    decoder: Option<MultiGzDecoder<File>>,
    /// The latest that was inflated, and its offset.
    window: Vec<u8>,
    start: u64,
}

impl Inflater {
    fn new(file: File) -> Self {
        Self { file, decoder: None, window: Vec::new(), start: 0 }
    }

    fn read(&mut self, from: u64, to: u64) -> io::Result<Vec<u8>> {
        let decoder = match &mut self.decoder {
            Some(decoder) if from >= self.start => decoder,
            decoder => {
                self.file.rewind()?;
                (self.window, self.start) = (Vec::new(), 0);
                decoder.insert(MultiGzDecoder::new(self.file.try_clone()?))
            }
        };
        while self.start + (self.window.len() as u64) < to {
            if self.window.len() > 2 * WINDOW {
                let spent = (from - self.start).min(WINDOW as u64);
                self.window.drain(..spent as usize);
                self.start += spent;
            }
            if decoder.take(256 << 10).read_to_end(&mut self.window)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(self.window[(from - self.start) as usize..(to - self.start) as usize].to_vec())
    }
}
