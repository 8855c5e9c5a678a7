//! Rewrites the local paths in an app's settings so that they are valid inside the image.
//!
//! A JavaScript process file often has absolute paths, such as those built from `__dirname`. In the
//! image the project is in the `WORKDIR`, so every path into the project must become relative.

use std::path::{Component, Path, PathBuf};

use pmr_core::Result;
use pmr_core::spec::{Probe, Settings, Toggle};

use super::app::ExportedApp;
use crate::client;

/// The local folders that correspond to the image's `WORKDIR`, in order of preference.
pub(super) struct ProjectRoots(Vec<PathBuf>);

/// An absolute path, and the relative path that replaces it.
struct PathReplacement {
    absolute: String,
    relative: String,
}

impl ProjectRoots {
    /// The roots are the working folder and then the folder of the process file. Each is listed
    /// both with its symlinks resolved and as it was written. `/` is never a root.
    pub(super) fn new(process_file: Option<&str>) -> Result<Self> {
        let mut folders = vec![normalize(&client::working_dir()?)];
        if let Some(folder) = process_file.and_then(|file| Path::new(file).parent()) {
            folders.push(normalize(folder));
        }
        folders.retain(|folder| folder.parent().is_some());

        let mut roots = Vec::new();
        for folder in folders {
            if let Ok(canonical) = folder.canonicalize() {
                roots.push(canonical);
            }
            roots.push(folder);
        }
        Ok(Self(roots))
    }

    /// Makes the app's `cwd` relative to the project, and its other paths relative to its `cwd`.
    /// Warns of paths that are outside the project.
    pub(super) fn make_paths_relative(&self, app: &mut ExportedApp) {
        let cwd = normalize(Path::new(&app.settings.cwd.take().unwrap_or_default()));
        let relative_cwd = self.0.iter().find_map(|root| cwd.strip_prefix(root).ok());
        if relative_cwd.is_none() {
            app.warn(format!("it runs in {}, which the image must have", cwd.display()));
        }

        let new_cwd = relative_cwd.unwrap_or(&cwd).display().to_string();
        if !new_cwd.is_empty() {
            app.settings.cwd = Some(new_cwd);
        }

        let replacements = self.replacements(&cwd, relative_cwd);
        let home = std::env::var("HOME").unwrap_or_default();
        let mut mentions_home = false;
        for text in texts_with_paths(&mut app.settings) {
            for PathReplacement { absolute, relative } in &replacements {
                *text = replace_path(text, absolute, relative);
            }
            mentions_home |= contains_path(text, &home);
        }

        if mentions_home {
            app.warn(
                "it names a path in your home and outside the project, which the image may lack",
            );
        }
    }

    /// Returns the replacement for `cwd` and, if that is in the project, one for each root.
    fn replacements(&self, cwd: &Path, relative_cwd: Option<&Path>) -> Vec<PathReplacement> {
        let mut replacements =
            vec![PathReplacement { absolute: cwd.display().to_string(), relative: ".".to_owned() }];
        let Some(relative_cwd) = relative_cwd else { return replacements };

        let cwd_to_root = match relative_cwd.iter().count() {
            0 => ".".to_owned(),
            depth => vec![".."; depth].join("/"),
        };
        for root in &self.0 {
            let absolute = root.display().to_string();
            replacements.push(PathReplacement { absolute, relative: cwd_to_root.clone() });
        }
        replacements
    }
}

/// Returns every text in `settings` that may contain a path, other than `cwd`.
fn texts_with_paths(settings: &mut Settings) -> Vec<&mut String> {
    let mut texts = Vec::new();
    texts.extend(&mut settings.script);
    texts.extend(&mut settings.interpreter);
    texts.extend(settings.args.iter_mut().flatten());
    texts.extend(settings.node_args.iter_mut().flatten());
    if let Some(variables) = &mut settings.env {
        texts.extend(variables.0.values_mut());
    }
    if let Some(check) = settings.health_check.as_mut().and_then(Toggle::on_mut)
        && let Probe::Command(command_line) = &mut check.probe
    {
        texts.push(command_line);
    }
    texts
}

fn contains_path(text: &str, path: &str) -> bool {
    !find_path(text, path).is_empty()
}

fn replace_path(text: &str, path: &str, replacement: &str) -> String {
    let mut result = String::new();
    let mut previous_end = 0;
    for start in find_path(text, path) {
        result += &text[previous_end..start];
        result += replacement;
        previous_end = start + path.len();
    }
    result + &text[previous_end..]
}

/// Returns the offset of each place in `text` that is `path` itself or a path inside it. `/app` is
/// found in `/app/bin`, but not in `/apple` or `/srv/app`. An empty path and `/` are never found.
fn find_path(text: &str, path: &str) -> Vec<usize> {
    if path.len() <= 1 {
        return Vec::new();
    }

    let mut offsets = Vec::new();
    for (start, _) in text.match_indices(path) {
        let continues_before = text[..start].ends_with(|c| is_file_name_char(c) || c == '/');
        let continues_after = text[start + path.len()..].starts_with(is_file_name_char);
        if !continues_before && !continues_after {
            offsets.push(start);
        }
    }
    offsets
}

fn is_file_name_char(c: char) -> bool {
    c.is_alphanumeric() || "._-~".contains(c)
}

/// Resolves each `..` in `path`, without looking at the file system.
fn normalize(path: &Path) -> PathBuf {
    let mut normalized = PathBuf::new();
    for component in path.components() {
        if component == Component::ParentDir && normalized.parent().is_some() {
            normalized.pop();
        } else {
            normalized.push(component);
        }
    }
    normalized
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_path_itself_is_replaced() {
        let text = "/app:/app/bin --a=/app/x /apple /srv/app http://app/ '/app'";
        let replaced = ".:./bin --a=./x /apple /srv/app http://app/ '.'";
        assert_eq!(super::replace_path(text, "/app", "."), replaced);
    }
}
