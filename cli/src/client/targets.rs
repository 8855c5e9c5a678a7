//! Resolves regexes, process files and scripts into the targets that the daemon understands:
//! names, namespaces and ids.

use std::path::Path;

use pmr_core::process_file::is_process_file;
use pmr_core::protocol::report::AppReport;
use pmr_core::spec::Settings;
use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};
use regex_lite::Regex;

use super::apps::{ReportDetail, list_apps};
use super::process_file::load_process_file;
use crate::args::ProcessFileArgs;

/// The apps in the list.
pub(crate) struct AppList(pub(crate) Vec<AppReport>);

impl AppList {
    pub(crate) fn fetch(home: &Home) -> Result<Self> {
        list_apps(home, Vec::new(), ReportDetail::Basic).map(Self)
    }

    pub(crate) fn find_by_name(&self, name: &str) -> Option<&AppReport> {
        self.0.iter().find(|app| app.name == name)
    }

    /// Whether the daemon knows what `word` means.
    pub(crate) fn has_target(&self, word: &str) -> bool {
        let has_id = |app: &AppReport| app.slots.iter().any(|slot| word.parse() == Ok(slot.id));
        word == "all"
            || self
                .0
                .iter()
                .any(|app| app.name == word || app.settings.namespace() == word || has_id(app))
    }

    /// `None` for an unknown target. A process file stands for those of its apps that are in the list,
    /// which may be none.
    pub(crate) fn expand_target(
        &self,
        word: &str,
        choice: &ProcessFileArgs,
    ) -> Result<Option<Vec<String>>> {
        let names = |wanted: &dyn Fn(&AppReport) -> bool| {
            self.0.iter().filter(|app| wanted(app)).map(|app| app.name.clone()).collect::<Vec<_>>()
        };
        let pattern = word.strip_prefix('/').and_then(|rest| rest.strip_suffix('/'));
        let found = if self.has_target(word) {
            vec![word.to_owned()]
        } else if let Some(pattern) = pattern.filter(|pattern| !pattern.is_empty()) {
            let regex =
                Regex::new(pattern).cannot(format_args!("read {word} as a regular expression"))?;
            names(&|app| regex.is_match(&app.name))
        } else if is_process_file(word) {
            // What is wrong with its settings must not keep its apps from being stopped.
            let file = load_process_file(word, choice, Settings::default())?;
            let is_chosen = |name: &String| {
                choice.only.is_empty()
                    || choice.only.contains(name)
                    || file.apps.iter().any(|e| e.spec.name == *name)
            };
            return Ok(Some(names(&|app| file.names.contains(&app.name) && is_chosen(&app.name))));
        } else {
            let real = |path: &Path| path.canonicalize().ok();
            let as_typed = |app: &AppReport| {
                Some(Path::new(app.settings.cwd.as_ref()?).join(app.settings.script.as_ref()?))
            };
            let scripts = |app: &AppReport| {
                [app.command.as_ref().map(|command| command.script.clone()), as_typed(app)]
            };
            let script = real(word.as_ref());
            names(&|app| {
                script.is_some() && scripts(app).iter().flatten().any(|path| real(path) == script)
            })
        };
        Ok(Some(found).filter(|found| !found.is_empty()))
    }
}

/// For commands that need every one of `words` to stand for something.
pub(crate) fn resolve_targets(home: &Home, words: &[String]) -> Result<Vec<String>> {
    resolve_or(home, words, |word| Err(Error::unknown_target(word)))
}

/// The same, but a word that stands for nothing is left as it is.
pub(crate) fn resolve_targets_or_keep(home: &Home, words: &[String]) -> Result<Vec<String>> {
    resolve_or(home, words, |word| Ok(word.to_owned()))
}

fn resolve_or(
    home: &Home,
    words: &[String],
    if_unknown: fn(&str) -> Result<String>,
) -> Result<Vec<String>> {
    if words.is_empty() {
        return Ok(Vec::new());
    }
    let (catalog, mut targets) = (AppList::fetch(home)?, Vec::new());
    for word in words {
        match catalog.expand_target(word, &ProcessFileArgs::default())? {
            Some(found) if !found.is_empty() => targets.extend(found),
            _ => targets.push(if_unknown(word)?),
        }
    }
    Ok(targets)
}
