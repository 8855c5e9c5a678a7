//! Decides which paths a file watcher ignores, apart from those in `.gitignore` and `.nodemonignore`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use pmr_core::spec::IgnorePatterns;
use regex_lite::Regex;

use crate::support::mounts;

const ALWAYS_IGNORED: &[&str] = &[
    // Folders and files that nobody edits.
    "node_modules",
    ".*/",
    "__pycache__",
    ".DS_Store",
    // Backups and temporary files of Vim, Emacs, JetBrains, GNOME, Kate and Chrome.
    "*~",
    "*.sw[a-px]",
    "4913",
    ".#*",
    "\\#*#",
    "*___jb_*___",
    ".goutputstream-*",
    "*.kate-swp",
    "*.crswap",
];

/// The files that pmr writes outside its home, such as logs and pid files. All watchers share one
/// set, because several apps may share a folder.
#[derive(Clone)]
pub(super) struct OwnFiles(Arc<Mutex<BTreeSet<PathBuf>>>);

impl OwnFiles {
    pub(super) fn new(paths: BTreeSet<PathBuf>) -> Self {
        Self(Arc::new(Mutex::new(paths)))
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, BTreeSet<PathBuf>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Matches the built-in patterns, an app's `ignore_watch`, pmr's home and pmr's own files.
pub(super) struct IgnoreMatcher {
    globs: Gitignore,
    regexes: Vec<Regex>,
    home: PathBuf,
    own_files: Vec<PathBuf>,
}

impl IgnoreMatcher {
    /// `patterns` are those of `ignore_watch`, relative to `cwd`. Invalid ones are skipped.
    pub(super) fn new(patterns: &[String], cwd: &Path, home: &Path, own_files: &OwnFiles) -> Self {
        let mut globs = Vec::new();
        let mut regexes = Vec::new();
        for pattern in patterns {
            let pattern = anchor_to_cwd(pattern, cwd);
            if !is_regex(&pattern) {
                globs.push(pattern);
            } else if let Ok(regex) = Regex::new(pattern.trim_start_matches(IgnorePatterns::REGEX))
            {
                regexes.push(regex);
            }
        }

        let all_globs = ALWAYS_IGNORED.iter().copied().chain(globs.iter().map(String::as_str));
        // The lock is not held while paths are resolved, because the main thread takes it too.
        let own_files = own_files.lock().clone();
        let resolve = |path: &PathBuf| canonicalize_parent(path).unwrap_or_else(|| path.clone());
        Self {
            globs: glob_matcher(cwd, all_globs),
            regexes,
            home: home.canonicalize().unwrap_or_default(),
            own_files: own_files.iter().map(resolve).collect(),
        }
    }

    pub(super) fn is_ignored(&self, path: &Path, is_folder: bool) -> bool {
        path == self.home
            || self.globs.matched(path, is_folder).is_ignore()
            || self.regexes.iter().any(|regex| regex.is_match(&path.to_string_lossy()))
            || (!is_folder && self.own_files.iter().any(|own| is_variant_of(path, own)))
    }
}

/// Compiles patterns in gitignore syntax, relative to `root`. Invalid ones are skipped.
pub(super) fn glob_matcher<'a>(
    root: &Path,
    patterns: impl IntoIterator<Item = &'a str>,
) -> Gitignore {
    let mut builder = GitignoreBuilder::new(root);
    for pattern in patterns {
        let _ = builder.add_line(None, pattern);
    }
    builder.build().unwrap_or_else(|_| Gitignore::empty())
}

/// Turns `./dist` and `CWD/dist` into `/dist`, which in gitignore syntax matches only at the top.
fn anchor_to_cwd(pattern: &str, cwd: &Path) -> String {
    let relative =
        pattern.strip_prefix("./").or_else(|| Path::new(pattern).strip_prefix(cwd).ok()?.to_str());
    match relative {
        Some(relative) => format!("/{relative}"),
        None => pattern.to_owned(),
    }
}

/// Guesses whether a pattern is a regular expression. pm2's manual shows them as plain strings, such
/// as `[\/\\]\./`, so they are not always marked.
fn is_regex(pattern: &str) -> bool {
    let prefixes = [IgnorePatterns::REGEX, "^", "[\\/", "[/\\"];
    prefixes.iter().any(|prefix| pattern.starts_with(prefix))
        || pattern.ends_with('$')
        || pattern.contains('|')
}

/// Resolves the symlinks in a path's folder. The file itself need not exist.
fn canonicalize_parent(path: &Path) -> Option<PathBuf> {
    // The file may belong to another app, whose mount must not hold up this app's watcher.
    mounts::check_responsive(path).ok()?;
    let folder = path.parent()?.canonicalize().ok()?;
    Some(folder.join(path.file_name()?))
}

/// Whether `path` is `own_file`, or a file that is named after it: a slot's copy such as `out-1.log`,
/// an archive such as `out__DATE.log.gz`, or one of SQLite's side files such as `logs.db-wal`.
pub(crate) fn is_variant_of(path: &Path, own_file: &Path) -> bool {
    if path.parent() != own_file.parent() {
        return false;
    }
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let own_name = own_file.file_name().unwrap_or_default().to_string_lossy();
    let own_stem =
        own_name.strip_suffix(".log").or(own_name.strip_suffix(".pid")).unwrap_or(&own_name);
    let own_extension = &own_name[own_stem.len()..];

    // Leading dots do not count, so that a hidden copy matches too.
    let after_stem = name.trim_start_matches('.').strip_prefix(own_stem.trim_start_matches('.'));
    let Some(after_stem) = after_stem else { return false };
    let suffix = after_stem.trim_start_matches(|c: char| c == '-' || c.is_ascii_digit());

    let is_archive = suffix.starts_with("__") && suffix.contains(".log");
    let is_sqlite_side_file = ["wal", "shm", "journal"].contains(&suffix);
    suffix == own_extension || is_archive || is_sqlite_side_file
}
