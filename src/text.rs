//! Reads text files in any Unicode encoding that an editor may have used, and formats words.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use crate::{Context, Error, Result};

/// The size limit for process files, env files and other files that users write.
pub(crate) const MAX_FILE_BYTES: u64 = 4 << 20;

/// Reads and [`decode`]s a file. Returns `None` if the file does not exist.
pub(crate) fn read(path: &Path) -> Result<Option<String>> {
    let name = path.display().to_string();
    let action = format!("read {name}");

    let metadata = match path.metadata() {
        Err(error) if means_no_such_file(error.kind()) => return Ok(None),
        result => result.cannot(&action)?,
    };
    // Opening a FIFO could block forever.
    if !metadata.is_file() {
        return Err("it is not a file").cannot(&action);
    }

    let mut bytes = Vec::new();
    let file = File::open(path).cannot(&action)?;
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).cannot(&action)?;
    decode(&bytes, &name).map(Some)
}

fn means_no_such_file(kind: ErrorKind) -> bool {
    matches!(kind, ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::InvalidFilename)
}

/// Returns the number of the line that holds the byte at `offset`. The first line is 1.
pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark. Errors refer to the input as `name`.
pub(crate) fn decode(bytes: &[u8], name: &str) -> Result<String> {
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(Error::new(format!("{name} is larger than {} MiB", MAX_FILE_BYTES >> 20)));
    }

    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => decode_utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => decode_utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    match text {
        Some(text) if !text.contains('\0') => Ok(text),
        _ => Err(Error::new(format!("{name} is not Unicode text")).next("Save it as UTF-8")),
    }
}

fn decode_utf16(bytes: &[u8], to_code_unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, _odd_byte) = bytes.as_chunks();
    let code_units: Vec<u16> = pairs.iter().copied().map(to_code_unit).collect();
    String::from_utf16(&code_units).ok()
}

/// Converts a path to a string, or fails with advice for the user if the path is not UTF-8.
pub(crate) fn path_to_string(path: &Path) -> Result<String> {
    match path.to_str() {
        Some(text) => Ok(text.to_owned()),
        None => Err(Error::new(format!("{} is not valid UTF-8", path.display())).next("Rename it")),
    }
}

/// Formats a count and its noun, such as "1 app" or "2 apps".
pub fn counted(count: usize, noun: &str) -> String {
    let plural = if count == 1 { "" } else { "s" };
    format!("{count} {noun}{plural}")
}

/// Converts a key such as `killTimeout` or `kill-timeout` to `kill_timeout`.
pub(crate) fn snake_case(key: &str) -> String {
    let mut snake = String::new();
    let mut follows_lowercase = false;
    for c in key.chars() {
        if follows_lowercase && c.is_ascii_uppercase() {
            snake.push('_');
        }
        snake.push(if c == '-' { '_' } else { c.to_ascii_lowercase() });
        follows_lowercase = c.is_ascii_lowercase();
    }
    snake
}
