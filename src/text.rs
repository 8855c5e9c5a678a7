//! Reads the files that people write, however their editor saved them.

use std::path::Path;

use crate::{Context, Error, Result};

const LARGEST: u64 = 4 << 20;

/// UTF-8, or UTF-16 with a byte-order mark. `None` if there is no such file.
pub(crate) fn read(path: &Path) -> Result<Option<String>> {
    let shown = path.display();
    let Some(found) = path.metadata().ok().filter(std::fs::Metadata::is_file) else {
        return Ok(None);
    };
    if found.len() > LARGEST {
        return Err(Error::new(format!("{shown} is larger than {} MiB", LARGEST >> 20)));
    }
    let bytes = std::fs::read(path).cannot(format_args!("read {shown}"))?;
    let utf16 = |pairs: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&pairs.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
    };
    let text = match bytes.as_slice() {
        [0xff, 0xfe, pairs @ ..] => utf16(pairs, u16::from_le_bytes),
        [0xfe, 0xff, pairs @ ..] => utf16(pairs, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    let fault = || Error::new(format!("{shown} is not Unicode text")).next("Save it as UTF-8");
    text.filter(|text| !text.contains('\0')).map(Some).ok_or_else(fault)
}
