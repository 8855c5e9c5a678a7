//! Reads the files that people write, however their editor saved them, and words what they read.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use crate::{Context, Error, Result};

pub(crate) const LARGEST: u64 = 4 << 20;

/// `None` if there is no such file.
pub(crate) fn read(path: &Path) -> Result<Option<String>> {
    let (name, mut bytes) = (path.display().to_string(), Vec::new());
    let act = format!("read {name}");
    match path.metadata() {
        Err(e)
            if matches!(
                e.kind(),
                ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::InvalidFilename
            ) =>
        {
            return Ok(None);
        }
        // Opening a FIFO could wait for ever.
        found => {
            found.cannot(&act)?.is_file().then_some(()).ok_or("it is not a file").cannot(&act)?
        }
    }
    File::open(path)
        .and_then(|file| file.take(LARGEST + 1).read_to_end(&mut bytes))
        .cannot(&act)?;
    decode(&bytes, &name).map(Some)
}

/// The number of the line that holds the byte at `offset`.
pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}

/// UTF-8, or UTF-16 with a byte-order mark.
pub(crate) fn decode(bytes: &[u8], shown: &str) -> Result<String> {
    if bytes.len() as u64 > LARGEST {
        return Err(Error::new(format!("{shown} is larger than {} MiB", LARGEST >> 20)));
    }
    let utf16 = |pairs: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&pairs.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
    };
    let text = match bytes {
        [0xff, 0xfe, pairs @ ..] => utf16(pairs, u16::from_le_bytes),
        [0xfe, 0xff, pairs @ ..] => utf16(pairs, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    let fault = || Error::new(format!("{shown} is not Unicode text")).next("Save it as UTF-8");
    text.filter(|text| !text.contains('\0')).ok_or_else(fault)
}

/// "1 app", "2 apps".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// `killTimeout` and `kill-timeout` are `kill_timeout`.
pub(crate) fn snake_case(key: &str) -> String {
    let mut snake = String::new();
    for (previous, c) in [' '].into_iter().chain(key.chars()).zip(key.chars()) {
        snake.extend((c.is_ascii_uppercase() && previous.is_ascii_lowercase()).then_some('_'));
        snake.push(if c == '-' { '_' } else { c.to_ascii_lowercase() });
    }
    snake
}
