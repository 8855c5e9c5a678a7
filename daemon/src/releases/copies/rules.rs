//! Decides how each path of a working folder is treated in a frozen copy.

use std::path::{Path, PathBuf};

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use pmr_core::spec::FolderPatterns;
use pmr_core::store::release_folder::shared_path;
use pmr_core::{Context, Result};

// The paths in these lists match at any depth.

/// Large folders that no app needs at run time. They are not copied.
const LEFT_OUT: [&str; 4] =
    [".git", ".next/cache/swc", ".next/cache/turbopack", ".next/cache/webpack"];

/// Caches whose files are replaced and not overwritten, so that copies can share them.
const LINKED_CACHES: [&str; 4] = ["__pycache__", ".cache", "node_modules/.vite", ".vite-temp"];

/// Caches whose files a server overwrites. Next.js does so when it revalidates a page.
const OVERWRITTEN_CACHES: [&str; 12] = [
    ".next/cache",
    ".next/server/app",
    ".next/server/pages",
    ".next/trace",
    ".astro",
    "bootstrap/cache",
    "storage/framework/cache",
    "storage/framework/views",
    "tmp/cache",
    "tmp/pids",
    "tmp/restart.txt",
    "var/cache",
];

pub(super) fn is_left_out(relative: &Path) -> bool {
    ends_with_any(relative, &LEFT_OUT)
}

pub(super) fn is_overwritten_cache(relative: &Path) -> bool {
    ends_with_any(relative, &OVERWRITTEN_CACHES)
}

pub(super) fn is_cache(relative: &Path) -> bool {
    ends_with_any(relative, &LINKED_CACHES) || is_overwritten_cache(relative)
}

fn ends_with_any(relative: &Path, endings: &[&str]) -> bool {
    let path = relative.as_os_str().as_encoded_bytes();
    let is_whole_name = |before: &[u8]| matches!(before.last(), None | Some(b'/'));
    endings.iter().any(|ending| path.strip_suffix(ending.as_bytes()).is_some_and(is_whole_name))
}

/// Returns the entries of `shared` or `disposable`.
pub(in crate::releases) fn entries_of(setting: Option<&FolderPatterns>) -> &[String] {
    setting.map_or(&[], |patterns| &patterns.0)
}

pub(super) fn is_glob(entry: &str) -> bool {
    entry.contains(['*', '?', '[', '{'])
}

/// The compiled entries of `shared` or `disposable`.
pub(super) struct PathMatcher {
    /// Every entry counts as a plain path too, because names such as `[id]` are common.
    paths: Vec<PathBuf>,
    globs: Gitignore,
}

impl PathMatcher {
    pub(super) fn new<'a>(entries: impl IntoIterator<Item = &'a String>) -> Result<Self> {
        let mut paths = Vec::new();
        let mut globs = GitignoreBuilder::new(".");
        for entry in entries {
            let path = shared_path(entry);
            if is_glob(entry) {
                // The slash ties the pattern to the top, so that it skips `node_modules`.
                let line = format!("/{}", path.display());
                globs.add_line(None, &line).cannot(format_args!("use the pattern {entry}"))?;
            }
            paths.push(path);
        }
        Ok(Self { paths, globs: globs.build().cannot("use the patterns")? })
    }

    /// Whether an entry names the path itself.
    pub(super) fn matches(&self, relative: &Path) -> bool {
        self.paths.iter().any(|path| path == relative)
            || self.globs.matched(relative, false).is_ignore()
    }

    /// Whether an entry names the path, or a folder above it.
    pub(super) fn covers(&self, relative: &Path) -> bool {
        relative.ancestors().any(|path| path != Path::new("") && self.matches(path))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_start_from_the_top_of_the_folder() {
        let entries = ["./uploads/", "*.db", "**/*.log", "[id]"].map(String::from);
        let matcher = PathMatcher::new(&entries).unwrap();
        for path in ["uploads", "uploads/a/b", "app.db", "a/b/c.log", "[id]/x"] {
            assert!(matcher.covers(path.as_ref()), "{path}");
        }
        for path in ["lib/uploads", "uploads2", "lib/app.db"] {
            assert!(!matcher.covers(path.as_ref()), "{path}");
        }
    }

    #[test]
    fn caches_are_known_by_whole_names_at_any_depth() {
        for path in ["__pycache__", "web/.next/cache", "node_modules/.cache"] {
            assert!(is_cache(path.as_ref()), "{path}");
        }
        assert!(!is_cache("my.cache".as_ref()) && !is_left_out("site.git".as_ref()));
    }
}
