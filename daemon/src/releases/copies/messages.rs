//! Words the messages about files that an app has written in a copy.

use std::collections::BTreeSet;
use std::path::Path;

use pmr_core::spec::{FolderPatterns, Settings};
use pmr_core::{Error, counted};

use super::record::CopyRecord;
use super::rules::entries_of;
use super::written::WrittenFiles;

/// Returns the error for a new release that would not have the files.
pub(super) fn refusal(record: &CopyRecord, written: &WrittenFiles, settings: &Settings) -> Error {
    let mut cause = format!(
        "the app has written {} in {}, which a new release would not have:",
        counted(written.count, "file"),
        record.folder.display()
    );
    for name in names(written) {
        cause += &format!("\n  {name}");
    }

    let unshared = written.first.iter().filter(|(_, reason)| reason.is_none());
    let entries: BTreeSet<String> = unshared.map(|(path, _)| entry_for(record, path)).collect();
    if entries.is_empty() {
        return Error::new(cause).next(format!(
            "Stop the app, and copy those files to {} or remove them",
            record.working_folder.display()
        ));
    }
    // A flag replaces its setting's whole list, so the advice repeats the entries that it has now.
    let flags = |flag: &str, existing: &Option<FolderPatterns>| {
        let all = entries_of(existing.as_ref()).iter().chain(&entries);
        all.map(|entry| format!("--{flag} {}", quoted(entry))).collect::<Vec<_>>().join(" ")
    };
    Error::new(cause).next(format!(
        "Add `{}` to move them to the working folder and keep them there, or `{}` to let them go",
        flags("shared", &settings.shared),
        flags("disposable", &settings.disposable)
    ))
}

/// Returns the notice that a copy is not removed.
pub(super) fn kept_notice(record: &CopyRecord, written: &WrittenFiles) -> String {
    format!(
        "{} is kept, because the app has written there: {}. Save what you need, and remove the \
         folder",
        record.folder.display(),
        names(written).join(", ")
    )
}

fn names(written: &WrittenFiles) -> Vec<String> {
    let mut names = Vec::new();
    for (path, reason) in &written.first {
        let name = path.display().to_string().replace('\n', "\\n");
        names.push(match reason {
            Some(reason) => format!("{name} (cannot save it: {reason})"),
            None => name,
        });
    }
    if written.count > names.len() {
        names.push(format!("and {} more", written.count - names.len()));
    }
    names
}

/// Suggests an entry of `shared` for a written file: the topmost folder that the app has made for
/// it, or else the folder of a new file, or else the file itself.
fn entry_for(record: &CopyRecord, relative: &Path) -> String {
    let is_new = |path: &Path| record.working_folder.join(path).symlink_metadata().is_err();
    let mut folders = relative.ancestors().skip(1).filter(|path| *path != Path::new(""));
    let new_folder = folders.clone().filter(|folder| is_new(folder)).last();
    match new_folder.or_else(|| folders.next().filter(|_| is_new(relative))) {
        Some(folder) => format!("{}/", folder.display()),
        None => relative.display().to_string(),
    }
}

fn quoted(entry: &str) -> String {
    shlex::try_quote(entry).map_or(entry.to_owned(), |quoted| quoted.into_owned())
}
