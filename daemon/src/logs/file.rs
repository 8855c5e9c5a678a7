//! One log file, which any number of pipes write to.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;

pub(super) struct LogFile {
    path: PathBuf,
    file: Option<File>,
    /// The pipe whose last write did not end its line.
    unfinished_by: Option<u64>,
    failing: bool,
}

impl LogFile {
    pub(super) fn new(path: PathBuf) -> Self {
        let mut log = Self { path, file: None, unfinished_by: None, failing: false };
        log.append(0, b"");
        log
    }

    pub(super) fn append(&mut self, pipe: u64, bytes: &[u8]) {
        let result = self.write(pipe, bytes);
        if let (Err(error), false) = (&result, self.failing) {
            tracing::error!("cannot write {}, so output is lost: {error}", self.path.display());
        }
        self.failing = result.is_err();
    }

    fn write(&mut self, pipe: u64, bytes: &[u8]) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(File::options().create(true).append(true).open(&self.path)?),
        };
        if self.unfinished_by.is_some_and(|other| other != pipe) {
            file.write_all(b"\n")?;
        }
        self.unfinished_by = bytes.last().filter(|&&last| last != b'\n').map(|_| pipe);
        file.write_all(bytes)
    }
}
