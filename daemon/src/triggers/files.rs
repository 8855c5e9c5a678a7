//! Finds the files that are watched for an app, and takes snapshots of them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ignore::gitignore::Gitignore;
use ignore::{DirEntry, Walk, WalkBuilder};
use pmr_core::plan::LaunchCommand;
use pmr_core::spec::{HookKind, Millis, WatchOptions};
use pmr_core::store::home::Home;
use pmr_engine::{Generation, GenerationData};

use super::ignored::{IgnoreMatcher, OwnFiles, glob_matcher};
use crate::stalls::WaitLabel;

/// A scan leaves out the files beyond this number.
pub(super) const MAX_FILES: usize = 200_000;

/// The settings of an app that decide what is watched, and how.
#[derive(Clone, PartialEq)]
pub(super) struct WatchRules {
    pub(super) cwd: PathBuf,
    /// The files, folders and glob patterns of the `watch` setting.
    roots: Vec<PathBuf>,
    /// The script and the env files, which are watched whatever the other rules say.
    always_watched: Vec<PathBuf>,
    ignore_patterns: Vec<String>,
    /// If this is empty, every extension is watched.
    extensions: Vec<String>,
    home: PathBuf,
    /// How long the files must stay unchanged before a change is reported.
    pub(super) delay: Millis,
    pub(super) options: WatchOptions,
    pub(super) wait_label: WaitLabel,
}

/// An app's watched files at one moment.
#[derive(Default)]
pub(super) struct FileSnapshot {
    pub(super) files: BTreeMap<PathBuf, FileFingerprint>,
    /// The folders in which a watched file could change or appear.
    pub(super) folders: BTreeSet<PathBuf>,
}

/// The metadata that changes when a file is written or replaced.
#[derive(PartialEq)]
pub(super) struct FileFingerprint {
    inode: u64,
    size: u64,
    mtime_seconds: i64,
    mtime_nanos: i64,
}

impl From<Metadata> for FileFingerprint {
    fn from(metadata: Metadata) -> Self {
        Self {
            inode: metadata.ino(),
            size: metadata.len(),
            mtime_seconds: metadata.mtime(),
            mtime_nanos: metadata.mtime_nsec(),
        }
    }
}

impl FileSnapshot {
    /// Returns a checksum of the files' paths and fingerprints.
    ///
    /// The checksum is stored in the journal. Every version of pmr must compute the same value, or
    /// `pmr update` would restart the watched apps.
    pub(super) fn digest(&self) -> u32 {
        let mut crc = flate2::Crc::new();
        for (path, file) in &self.files {
            crc.update(path.as_os_str().as_encoded_bytes());
            crc.update(&file.inode.to_le_bytes());
            crc.update(&file.size.to_le_bytes());
            crc.update(&file.mtime_seconds.to_le_bytes());
            crc.update(&file.mtime_nanos.to_le_bytes());
        }
        crc.sum()
    }

    /// Returns a file that differs from `earlier`: the one that was written last, or else one that
    /// was removed.
    pub(super) fn changed_file<'a>(&'a self, earlier: &'a Self) -> Option<&'a Path> {
        let written =
            self.files.iter().filter(|&(path, file)| earlier.files.get(path) != Some(file));
        let newest = written.max_by_key(|(_, file)| (file.mtime_seconds, file.mtime_nanos));
        if let Some((path, _)) = newest {
            return Some(path);
        }

        let removed = earlier.files.keys().find(|path| !self.files.contains_key(*path));
        removed.map(PathBuf::as_path)
    }

    /// Adds a path that names a single file, which may not exist yet.
    fn add_file(&mut self, path: &Path) {
        // Editors often replace a file instead of writing to it, so the folder needs the watch.
        if let Some(folder) = path.ancestors().find(|ancestor| ancestor.is_dir()) {
            self.folders.insert(folder.to_owned());
        }
        if let Ok(metadata) = path.metadata() {
            self.files.insert(path.to_owned(), metadata.into());
        }
    }
}

impl WatchRules {
    /// Returns `None` if the app is not watched.
    pub(super) fn new(generation: &Generation, home: &Home) -> Option<Self> {
        let GenerationData { spec, plan, .. } = &**generation;
        let settings = &spec.settings;
        if settings.watched_paths().is_empty() {
            return None;
        }
        let cwd = plan.command.working_folder();
        let resolve = |path: &String| spec.caller.resolve_path(cwd, path);

        let mut always_watched = Vec::new();
        if let Some(env_files) = &settings.env_file {
            always_watched.extend(env_files.0.iter().map(resolve));
        }
        always_watched.extend(node_env_files(&plan.command));
        let script = plan.command.in_working_folder(&plan.command.script);
        // If `pre_start` builds the script, watching it would restart the app without end.
        if script.starts_with(cwd) && settings.hook(HookKind::PreStart).is_none() {
            always_watched.push(script);
        }

        Some(Self {
            cwd: cwd.to_owned(),
            wait_label: WaitLabel::new(&*spec.name, "a scan of its watched files"),
            roots: settings.watched_paths().iter().map(resolve).collect(),
            always_watched,
            ignore_patterns: settings.ignore_watch.clone().map(|list| list.0).unwrap_or_default(),
            extensions: settings.ext.clone().map(|list| list.0).unwrap_or_default(),
            home: home.root().to_owned(),
            delay: settings.watch_delay.unwrap_or_default(),
            options: settings.watch_options.unwrap_or_default(),
        })
    }

    /// Takes a snapshot of the watched files. It does not enter ignored folders.
    pub(super) fn scan(&self, own_files: &OwnFiles) -> FileSnapshot {
        let ignored = IgnoreMatcher::new(&self.ignore_patterns, &self.cwd, &self.home, own_files);
        let ignored = Arc::new(ignored);

        let mut snapshot = FileSnapshot::default();
        for root in self.roots.iter().chain(&self.always_watched) {
            // For example, `/app/src/**/*.js` has the base `/app/src` and the glob `**/*.js`.
            let base = root.ancestors().find(|path| is_literal(path)).unwrap_or(root);
            let glob = root.strip_prefix(base).unwrap_or(root);
            if base.is_dir() {
                self.scan_folder(base, glob, ignored.clone(), &mut snapshot);
            } else {
                snapshot.add_file(base);
            }
        }
        snapshot
    }

    /// Adds the files under `base` that match `glob`. An empty `glob` matches every file.
    fn scan_folder(
        &self,
        base: &Path,
        glob: &Path,
        ignored: Arc<IgnoreMatcher>,
        snapshot: &mut FileSnapshot,
    ) {
        let glob = glob.to_string_lossy();
        let matcher = (!glob.is_empty()).then(|| glob_matcher(base, [format!("/{glob}").as_str()]));
        // The matcher comes from a gitignore library, which calls a match "ignore".
        let matches_glob = |path: &Path| match &matcher {
            Some(matcher) => matcher.matched_path_or_any_parents(path, false).is_ignore(),
            None => true,
        };

        let max_entries = MAX_FILES.saturating_sub(snapshot.files.len());
        for entry in self.walk(base, ignored).flatten().take(max_entries) {
            let path = entry.path();
            if is_folder(&entry) {
                snapshot.folders.insert(entry.into_path());
            } else if matches_glob(path)
                && self.has_watched_extension(path)
                && let Ok(metadata) = path.metadata()
                && metadata.is_file()
            {
                snapshot.files.insert(entry.into_path(), metadata.into());
            }
        }
    }

    /// Returns an iterator over everything under `base` that is not ignored.
    fn walk(&self, base: &Path, ignored: Arc<IgnoreMatcher>) -> Walk {
        // A user who watches `dist` wants its contents, even if git ignores the whole folder. No
        // `.gitignore` applies then, because patterns such as `*.js` would hide the contents too.
        let is_ignored_by_git = base.ancestors().skip(1).any(|above| git_ignores(above, base));
        // Outside a repository, a `.gitignore` above the app's folder is about something else.
        let in_repository = base.ancestors().any(|folder| folder.join(".git").exists());

        WalkBuilder::new(base)
            .standard_filters(false)
            .git_ignore(!is_ignored_by_git)
            .parents(in_repository || base != self.cwd)
            .require_git(in_repository)
            .add_custom_ignore_filename(".nodemonignore")
            .follow_links(self.options.follow_symlinks)
            .filter_entry(move |entry| !ignored.is_ignored(entry.path(), is_folder(entry)))
            .build()
    }

    fn has_watched_extension(&self, path: &Path) -> bool {
        let name = path.to_string_lossy();
        let matches = |extension: &String| {
            extension == "*" || name.strip_suffix(extension).is_some_and(|stem| stem.ends_with('.'))
        };
        self.extensions.is_empty() || self.extensions.iter().any(matches)
    }
}

/// Returns the files that a command passes to Node as `--env-file FILE` or `--env-file=FILE`.
pub(crate) fn node_env_files(command: &LaunchCommand) -> Vec<PathBuf> {
    let words: Vec<&str> = command.argv.iter().flat_map(|word| word.splitn(2, '=')).collect();
    let mut files = Vec::new();
    for pair in words.windows(2) {
        if let ["--env-file", file] = pair {
            files.push(command.in_working_folder(&command.cwd.join(file)));
        }
    }
    files
}

/// Whether `path` is a name and not a glob. A path that exists is a name, whatever its characters.
fn is_literal(path: &Path) -> bool {
    path.exists() || !path.to_string_lossy().contains(['*', '?', '[', '{'])
}

fn is_folder(entry: &DirEntry) -> bool {
    entry.file_type().is_some_and(|file_type| file_type.is_dir())
}

/// Whether the `.gitignore` in `ancestor` ignores `folder` or everything in it.
fn git_ignores(ancestor: &Path, folder: &Path) -> bool {
    let (gitignore, _) = Gitignore::new(ancestor.join(".gitignore"));
    let Ok(relative) = folder.strip_prefix(ancestor) else { return false };
    // No real file is named NUL, so only a pattern such as `dist/**` or `dist/*` matches this path.
    let any_file_inside = relative.join("\0");
    gitignore.matched_path_or_any_parents(relative, true).is_ignore()
        || gitignore.matched(any_file_inside, false).is_ignore()
}
