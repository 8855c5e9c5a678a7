//! Chooses the folder that an app's `cwd` is relative to.
//!
//! As in pm2, that is normally the caller's working directory. The process file's folder is used
//! instead if more of the app's files are found from there.

use std::path::Path;

use super::LoadOptions;
use crate::spec::{CallerContext, Settings};

/// Commands that need a `package.json` in their working directory.
const PACKAGE_MANAGER_COMMANDS: [&str; 4] = ["npm", "npx", "pnpm", "yarn"];

/// Returns the base folder for an app. `file` is the process file, or `None` for standard input.
pub(super) fn choose<'a>(
    settings: &Settings,
    options: &'a LoadOptions,
    file: Option<&'a Path>,
) -> &'a Path {
    let caller_folder = options.folder.as_path();
    let Some(file_folder) = file.and_then(Path::parent) else { return caller_folder };

    let score = |base: &Path| FolderScore::of(base, settings, &options.caller);
    if score(file_folder) > score(caller_folder) { file_folder } else { caller_folder }
}

/// How well a base folder suits an app. Scores compare field by field, most important first.
#[derive(PartialEq, PartialOrd)]
struct FolderScore {
    has_script: bool,
    /// Whether a file exists that the command works on. For `node server.js` that is `server.js`,
    /// and for `npm start` it is `package.json`.
    has_input_file: bool,
    has_cwd: bool,
}

impl FolderScore {
    fn of(base: &Path, settings: &Settings, caller: &CallerContext) -> Self {
        let cwd = caller.resolve_path(base, settings.cwd.as_deref().unwrap_or("."));
        let exists = |name: &str| caller.resolve_path(&cwd, name).exists();
        let script = settings.script.as_deref().unwrap_or_default();
        let args = settings.args.as_deref().unwrap_or_default();

        let words = script.split_whitespace().chain(args.iter().map(String::as_str));
        let has_named_file = words.filter(|word| word.contains('.')).any(exists);

        let command = script.split(' ').next().unwrap_or_default();
        let has_package = PACKAGE_MANAGER_COMMANDS.contains(&command) && exists("package.json");

        Self {
            has_script: exists(script) || exists(&format!("{script}.js")),
            has_input_file: has_named_file || has_package,
            has_cwd: cwd.is_dir(),
        }
    }
}
