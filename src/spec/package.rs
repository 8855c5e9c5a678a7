//! Reads a Node project's `package.json`, to find out how to run the project.

use std::path::Path;

use serde::Deserialize;
use serde_json::{Map, Value};

use super::Settings;
use crate::{Context, Error, Result, text};

/// The files to try, in this order, if a package has neither a start script nor a `main`.
const DEFAULT_MAIN_FILES: [&str; 2] = ["server.js", "index.js"];

/// The fields of a `package.json` that pmr uses.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Package {
    name: Option<String>,
    pub(crate) version: Option<String>,
    pub(crate) main: Option<String>,
    pub(crate) scripts: Map<String, Value>,
    pub(crate) nodemon_config: Option<Value>,
}

impl Package {
    /// Reads the `package.json` in `folder`. Returns `None` if there is no such file.
    pub(crate) fn read(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join("package.json");
        let Some(text) = text::read(&path)? else { return Ok(None) };
        serde_json::from_str(&text).cannot(format_args!("read {}", path.display())).map(Some)
    }

    /// Returns the package's name without its `@scope/`, or else the name of its folder.
    pub(super) fn app_name(&self, folder: &Path) -> String {
        if let Some(name) = &self.name {
            return name.rsplit('/').next().unwrap_or(name).to_owned();
        }

        let real_folder = folder.canonicalize().unwrap_or_default();
        let folder_name = real_folder.file_name().and_then(|name| name.to_str());
        folder_name.unwrap_or("app").to_owned()
    }

    /// Changes `settings` to run the package's start script, or else its main file.
    pub(super) fn set_script(self, settings: &mut Settings, folder: &Path) -> Result<()> {
        if self.scripts.contains_key("start") {
            let app_args = settings.args.take().unwrap_or_default();
            let mut npm_args = vec!["start".to_owned()];
            if !app_args.is_empty() {
                npm_args.push("--".to_owned());
                npm_args.extend(app_args);
            }
            settings.script = Some("npm".to_owned());
            settings.args = Some(npm_args);
            return Ok(());
        }

        let default_main = DEFAULT_MAIN_FILES.into_iter().find(|file| folder.join(file).is_file());
        let Some(main) = self.main.or(default_main.map(str::to_owned)) else {
            let cause = format!(
                "the package.json in {} has no start script and no main file",
                folder.display()
            );
            return Err(Error::new(cause).next("Add one, or name the script to run"));
        };
        settings.script = Some(main);
        Ok(())
    }
}
