//! Keeps release 0.2 from taking over apps that use settings which it does not know.
//!
//! Later releases check for themselves that they would drop nothing. Release 0.2 does not, but it
//! refuses a journal that has a record of an unknown kind. So the copy of the journal that a binary
//! must verify gets one such record for each newer setting that is in use.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// The start of those records' kinds. Release 0.2 shows the whole kind to the user.
pub(super) const KIND_PREFIX: &str = "needs_a_newer_pmr_for_the_setting";

pub(crate) fn append_requirements(copy: &File, setting_keys: &BTreeSet<&str>) -> io::Result<()> {
    for key in setting_keys {
        let record = format!("{KIND_PREFIX}.{key} 0 true\n\n");
        copy.write_all_at(record.as_bytes(), copy.metadata()?.len())?;
    }
    Ok(())
}
