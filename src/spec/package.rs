//! The parts of a `package.json` that tell how to run it.

use std::path::Path;

use serde::Deserialize;
use serde_json::{Map, Value};

use crate::spec::Settings;
use crate::{Context, Error, Result, text};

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
    /// The package in `folder`, or `None` if there is none.
    pub(crate) fn read(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join("package.json");
        let Some(text) = text::read(&path)? else { return Ok(None) };
        serde_json::from_str(&text).cannot(format_args!("read {}", path.display())).map(Some)
    }

    /// Its name less its scope, else its folder's.
    pub(crate) fn app_name(&self, folder: &Path) -> String {
        let real = folder.canonicalize().unwrap_or_default();
        let name = self.name.as_deref().and_then(|name| name.rsplit('/').next());
        name.or_else(|| real.file_name()?.to_str()).unwrap_or("app").to_owned()
    }

    /// Has `settings` run its start script, else its main file.
    pub(crate) fn fill_in(self, settings: &mut Settings, folder: &Path) -> Result<()> {
        if self.scripts.contains_key("start") {
            let given = settings
                .args
                .take()
                .filter(|args| !args.is_empty())
                .map(|args| [vec!["--".to_owned()], args].concat());
            settings.args = Some([vec!["start".to_owned()], given.unwrap_or_default()].concat());
            settings.script = Some("npm".to_owned());
            return Ok(());
        }
        let usual = ["server.js", "index.js"].into_iter().find(|file| folder.join(file).is_file());
        let fault = || {
            Error::new(format!(
                "the package.json in {} has no start script and no main file",
                folder.display()
            ))
            .next("Add one, or name the script to run")
        };
        settings.script = Some(self.main.or(usual.map(str::to_owned)).ok_or_else(fault)?);
        Ok(())
    }
}
