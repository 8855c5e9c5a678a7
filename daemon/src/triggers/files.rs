//! Which of an app's files count, and what they are like now.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use ignore::WalkBuilder;
use ignore::gitignore::{Gitignore, GitignoreBuilder};
use pmr_core::spec::{IgnorePatterns, Millis, WatchOptions};
use pmr_core::store::home::Home;
use pmr_engine::{Generation, GenerationData};
use regex_lite::Regex;

/// Past this, further files are left out.
pub(super) const MOST_FILES: usize = 200_000;

/// Folders that nobody edits, and what editors and interpreters leave lying around.
#[rustfmt::skip]
const ALWAYS_IGNORED: [&str; 13] = [
    "node_modules", ".*/", "__pycache__", ".DS_Store",
    "*~", "*.sw[a-px]", "4913", ".#*", "\\#*#", "*___jb_*___", ".goutputstream-*", "*.kate-swp", "*.crswap",
];

/// The log and pid files of all apps: several may share a folder.
pub(super) type OwnFiles = Arc<Mutex<BTreeSet<PathBuf>>>;

#[derive(Clone, PartialEq)]
pub(super) struct Rules {
    pub(super) cwd: PathBuf,
    roots: Vec<PathBuf>,
    /// Watched whatever else is said.
    essentials: Vec<PathBuf>,
    ignored: Vec<String>,
    extensions: Vec<String>,
    home: PathBuf,
    pub(super) delay: Millis,
    pub(super) options: WatchOptions,
}

#[derive(Default)]
pub(super) struct Snapshot {
    pub(super) files: BTreeMap<PathBuf, Fingerprint>,
    /// Where a change to them, or a new one, would show.
    pub(super) folders: BTreeSet<PathBuf>,
}

#[derive(PartialEq)]
pub(super) struct Fingerprint {
    inode: u64,
    size: u64,
    modified: (i64, i64),
}

impl From<Metadata> for Fingerprint {
    fn from(file: Metadata) -> Self {
        Self { inode: file.ino(), size: file.len(), modified: (file.mtime(), file.mtime_nsec()) }
    }
}

impl Snapshot {
    /// A later version must get the same, or its update would restart the app.
    pub(super) fn digest(&self) -> u32 {
        let mut sum = flate2::Crc::new();
        for (path, &Fingerprint { inode, size, modified: (seconds, nanos) }) in &self.files {
            sum.update(path.as_os_str().as_encoded_bytes());
            let numbers = [inode, size, seconds as u64, nanos as u64];
            sum.update(numbers.map(u64::to_le_bytes).as_flattened());
        }
        sum.sum()
    }

    /// A file that is not the same in both: for choice, the one written last.
    pub(super) fn difference<'a>(&'a self, earlier: &'a Self) -> Option<&'a Path> {
        let written = self.files.iter().filter(|&(path, now)| earlier.files.get(path) != Some(now));
        let removed = || earlier.files.keys().find(|path| !self.files.contains_key(*path));
        written
            .max_by_key(|(_, file)| file.modified)
            .map(|(path, _)| path)
            .or_else(removed)
            .map(PathBuf::as_path)
    }
}

impl Rules {
    /// `None` if the app is not to be watched.
    pub(super) fn new(generation: &Generation, home: &Home) -> Option<Self> {
        let GenerationData { spec, plan, .. } = &**generation;
        let (settings, cwd) = (&spec.settings, &plan.command.cwd);
        let locate = |path: &String| spec.caller.resolve_path(cwd, path);
        settings.watched_paths().first()?;
        let words = plan.command.argv.iter().flat_map(|word| word.splitn(2, '='));
        let node_env_files = words
            .clone()
            .zip(words.skip(1))
            .filter(|(flag, _)| *flag == "--env-file")
            .map(|(_, file)| cwd.join(file));
        let script = Some(plan.command.script.clone()).filter(|script| script.starts_with(cwd));
        Some(Self {
            cwd: cwd.clone(),
            roots: settings.watched_paths().iter().map(locate).collect(),
            essentials: settings
                .env_file
                .iter()
                .flat_map(|files| &files.0)
                .map(locate)
                .chain(node_env_files)
                .chain(script)
                .collect(),
            ignored: settings.ignore_watch.clone().map(|patterns| patterns.0).unwrap_or_default(),
            extensions: settings.ext.clone().map(|extensions| extensions.0).unwrap_or_default(),
            home: home.root().to_owned(),
            delay: settings.watch_delay.unwrap_or_default(),
            options: settings.watch_options.unwrap_or_default(),
        })
    }

    /// Ignored folders are not entered.
    pub(super) fn scan(&self, own_files: &OwnFiles) -> Snapshot {
        let mut snapshot = Snapshot::default();
        let sieve = Arc::new(Sieve::new(self, own_files));
        for root in self.roots.iter().chain(&self.essentials) {
            let is_plain = |part: &&Path| {
                part.exists() || !part.to_string_lossy().contains(['*', '?', '[', '{'])
            };
            let base = root.ancestors().find(is_plain).unwrap_or(root);
            if base.is_dir() {
                self.walk(base, root.strip_prefix(base).unwrap_or(root), &sieve, &mut snapshot);
            } else {
                // Editors replace a file rather than write to it, and it may not exist yet.
                snapshot
                    .folders
                    .extend(base.ancestors().find(|folder| folder.is_dir()).map(Path::to_owned));
                snapshot
                    .files
                    .extend(base.metadata().ok().map(|file| (base.to_owned(), file.into())));
            }
        }
        snapshot
    }

    /// Adds the files under `base` that match `pattern`, if there is one.
    fn walk(&self, base: &Path, pattern: &Path, sieve: &Arc<Sieve>, snapshot: &mut Snapshot) {
        let pattern = Some(pattern.to_string_lossy()).filter(|pattern| !pattern.is_empty());
        let pattern = pattern.map(|pattern| matcher(base, [format!("/{pattern}").as_str()]));
        // Whoever names `dist` wants what is in it, whatever git thinks of `dist/**` or `*.js`.
        let is_ignored_in = |folder: &Path| {
            let (gitignore, _) = Gitignore::new(folder.join(".gitignore"));
            base.strip_prefix(folder).is_ok_and(|inside| {
                gitignore.matched_path_or_any_parents(inside, true).is_ignore()
                    || gitignore.matched(inside.join("\0"), false).is_ignore()
            })
        };
        let heeds_git = !base.ancestors().skip(1).any(is_ignored_in);
        // Outside a repository, a `.gitignore` further up is about something else.
        let in_repository = base.ancestors().any(|folder| folder.join(".git").exists());

        let sieve_of_entries = sieve.clone();
        let walk = WalkBuilder::new(base)
            .standard_filters(false)
            .git_ignore(heeds_git)
            .parents(in_repository || base != self.cwd)
            .require_git(in_repository)
            .add_custom_ignore_filename(".nodemonignore")
            .follow_links(self.options.follow_symlinks)
            .filter_entry(move |entry| {
                sieve_of_entries
                    .keeps(entry.path(), entry.file_type().is_some_and(|kind| kind.is_dir()))
            })
            .build();
        for entry in walk.flatten().take(MOST_FILES.saturating_sub(snapshot.files.len())) {
            let path = entry.path();
            if entry.file_type().is_some_and(|kind| kind.is_dir()) {
                snapshot.folders.insert(entry.into_path());
            } else if pattern
                .as_ref()
                .is_none_or(|pattern| pattern.matched_path_or_any_parents(path, false).is_ignore())
                && self.has_watched_extension(path)
                && let Some(file) = path.metadata().ok().filter(Metadata::is_file)
            {
                snapshot.files.insert(entry.into_path(), file.into());
            }
        }
    }

    fn has_watched_extension(&self, path: &Path) -> bool {
        let name = path.to_string_lossy();
        let ends_in = |extension: &String| {
            extension == "*" || name.strip_suffix(extension).is_some_and(|stem| stem.ends_with('.'))
        };
        self.extensions.is_empty() || self.extensions.iter().any(ends_in)
    }
}

fn matcher<'a>(root: &Path, patterns: impl IntoIterator<Item = &'a str>) -> Gitignore {
    let mut builder = GitignoreBuilder::new(root);
    patterns.into_iter().for_each(|pattern| _ = builder.add_line(None, pattern));
    builder.build().unwrap_or_else(|_| Gitignore::empty())
}

/// What is ignored apart from the ignore files in the tree.
struct Sieve {
    patterns: Gitignore,
    regexes: Vec<Regex>,
    home: PathBuf,
    own_files: Vec<PathBuf>,
}

impl Sieve {
    fn new(rules: &Rules, own_files: &OwnFiles) -> Self {
        let anchored = |pattern: &String| {
            let inside = pattern
                .strip_prefix("./")
                .or_else(|| Path::new(pattern).strip_prefix(&rules.cwd).ok()?.to_str());
            inside.map_or_else(|| pattern.clone(), |inside| format!("/{inside}"))
        };
        let (regexes, globs): (Vec<_>, Vec<_>) =
            rules.ignored.iter().map(anchored).partition(|pattern| is_regex(pattern));
        let true_name =
            |path: &PathBuf| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
        Self {
            patterns: matcher(
                &rules.cwd,
                ALWAYS_IGNORED.into_iter().chain(globs.iter().map(String::as_str)),
            ),
            regexes: regexes
                .iter()
                .filter_map(|regex| {
                    Regex::new(regex.trim_start_matches(IgnorePatterns::REGEX)).ok()
                })
                .collect(),
            home: rules.home.canonicalize().unwrap_or_default(),
            own_files: own_files
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .iter()
                .map(|path| true_name(path).unwrap_or_else(|| path.clone()))
                .collect(),
        }
    }

    fn keeps(&self, path: &Path, is_folder: bool) -> bool {
        path != self.home
            && !self.patterns.matched(path, is_folder).is_ignore()
            && !self.regexes.iter().any(|regex| regex.is_match(&path.to_string_lossy()))
            && (is_folder || !self.own_files.iter().any(|own| is_made_from(path, own)))
    }
}

/// pm2's manual has people write regular expressions as strings.
fn is_regex(pattern: &str) -> bool {
    [IgnorePatterns::REGEX, "^", "[\\/", "[/\\"].iter().any(|start| pattern.starts_with(start))
        || pattern.ends_with('$')
        || pattern.contains('|')
}

/// Whether `path` is `own`, or one of a slot's, an archive of it, or SQLite's journal for it.
fn is_made_from(path: &Path, own: &Path) -> bool {
    if path.parent() != own.parent() {
        return false;
    }
    let [name, own] =
        [path, own].map(|path| path.file_name().unwrap_or_default().to_string_lossy());
    let stem = own.strip_suffix(".log").or(own.strip_suffix(".pid")).unwrap_or(&own);
    let Some(rest) = name.trim_start_matches('.').strip_prefix(stem.trim_start_matches('.')) else {
        return false;
    };
    let rest = rest.trim_start_matches(|c: char| c == '-' || c.is_ascii_digit());
    rest == &own[stem.len()..]
        || (rest.starts_with("__") && rest.contains(".log"))
        || ["wal", "shm", "journal"].contains(&rest)
}
