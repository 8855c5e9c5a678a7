//! Keeps release 0.2 from taking over apps that use settings which it does not know.
//!
//! Later releases check for themselves that they would drop nothing. Release 0.2 does not, but it
//! refuses a journal that has a record of an unknown kind. So the copy of the journal that a binary
//! must verify gets one such record for each newer setting that is in use.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use pmr_core::spec::Settings;

/// The start of those records' kinds. Release 0.2 shows the whole kind to the user.
pub(super) const KIND_PREFIX: &str = "needs_a_newer_pmr_for_the_setting";

/// The settings that were added after release 0.2, as JSON pointers into [`Settings`].
const NEWER_SETTINGS: &[&str] =
    &["/close_keep_alive", "/kill_mode", "/tty", "/health_check/headers"];

/// Returns the newer settings that any of `apps` uses.
pub(crate) fn newer_settings_in_use<'a>(
    apps: impl IntoIterator<Item = &'a Settings>,
) -> BTreeSet<&'static str> {
    let mut in_use = BTreeSet::new();
    for settings in apps.into_iter().filter_map(|settings| serde_json::to_value(settings).ok()) {
        in_use.extend(NEWER_SETTINGS.iter().filter(|pointer| settings.pointer(pointer).is_some()));
    }
    in_use
}

pub(crate) fn append_requirements(copy: &File, settings: &BTreeSet<&str>) -> io::Result<()> {
    for pointer in settings {
        let record = format!("{KIND_PREFIX}{} 0 true\n\n", pointer.replace('/', "."));
        copy.write_all_at(record.as_bytes(), copy.metadata()?.len())?;
    }
    Ok(())
}
