//! Paths of this machine, as a pod has to spell them.

use std::path::{Component, Path, PathBuf};

use pmr_core::Result;
use pmr_core::spec::{Probe, Toggle};

use super::ExportedApp;
use crate::client;

/// The folders that stand for the image's `WORKDIR`, under each of their names.
pub(super) struct ProjectRoots(Vec<PathBuf>);

impl ProjectRoots {
    /// The folder that the user is in; or the process file's, for paths that are not in that.
    pub(super) fn around(file: Option<&str>) -> Result<Self> {
        let beside = file.and_then(|file| Path::new(file).parent()).map(Path::to_owned);
        let folders = [client::working_dir()?].into_iter().chain(beside).map(|it| plain(&it));
        let both_names = |folder: PathBuf| [folder.canonicalize().ok(), Some(folder)];
        let folders = folders.filter(|folder| folder.parent().is_some());
        Ok(Self(folders.flat_map(both_names).flatten().collect()))
    }

    /// Makes the app's paths into the project relative, as a JavaScript file has them absolute.
    pub(super) fn relocate(&self, app: &mut ExportedApp) {
        let cwd = plain(app.settings.cwd.take().unwrap_or_default().as_ref());
        let inner = self.0.iter().find_map(|folder| cwd.strip_prefix(folder).ok());
        let mut spellings = vec![(cwd.display().to_string(), ".".to_owned())];
        match inner.map(|inner| vec![".."; inner.iter().count()].join("/")) {
            Some(up) => {
                let top = if up.is_empty() { ".".to_owned() } else { up };
                spellings.extend(self.0.iter().map(|it| (it.display().to_string(), top.clone())));
            }
            None => app.note(format!("it runs in {}, which the image must have", cwd.display())),
        }

        let s = &mut app.settings;
        let probe = s.health_check.as_mut().and_then(Toggle::on_mut).map(|check| &mut check.probe);
        let check =
            probe.and_then(|it| if let Probe::Command(line) = it { Some(line) } else { None });
        let words = [&mut s.args, &mut s.node_args].into_iter().flatten().flatten();
        let values = s.env.iter_mut().flat_map(|env| env.0.values_mut());
        let texts = [s.script.as_mut(), s.interpreter.as_mut(), check].into_iter().flatten();
        let home = std::env::var("HOME").unwrap_or_default();
        let mut names_home = false;
        for text in texts.chain(words).chain(values) {
            spellings.iter().for_each(|(path, short)| *text = replace_path(text, path, short));
            names_home |= replace_path(text, &home, "~") != *text;
        }
        s.cwd = Some(inner.unwrap_or(&cwd).display().to_string()).filter(|it| !it.is_empty());
        if names_home {
            app.note(
                "it names a path in your home and outside the project, which the image may lack",
            );
        }
    }
}

/// Wherever `path` stands whole in `text`, or begins a longer one.
fn replace_path(text: &str, path: &str, with: &str) -> String {
    let is_in_name = |c: char| c.is_alphanumeric() || "._-~".contains(c);
    let (mut result, mut copied) = (String::new(), 0);
    for (at, _) in text.match_indices(path).filter(|_| path.len() > 1) {
        let (before, after) = (&text[..at], &text[at + path.len()..]);
        if !before.ends_with(|c| is_in_name(c) || c == '/') && !after.starts_with(is_in_name) {
            result.extend([&text[copied..at], with]);
            copied = at + path.len();
        }
    }
    result + &text[copied..]
}

/// Without `..`.
fn plain(path: &Path) -> PathBuf {
    path.components().fold(PathBuf::new(), |mut plain, part| {
        if part != Component::ParentDir || !plain.pop() {
            plain.push(part);
        }
        plain
    })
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
