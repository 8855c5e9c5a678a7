//! `pmr get`: prints the log rotation settings under their pm2-logrotate keys.

use pmr_core::store::config;
use pmr_core::store::home::Home;
use serde_json::Map;

use super::shared::logrotate::{self, KEYS, MODULE_NAME};
use crate::view::{EarlyExit, Output};

/// Prints the key that `qualified_key` names. If that is absent or names only the module, this
/// prints every key.
pub(crate) fn run(
    home: &Home,
    output: &Output,
    qualified_key: Option<&str>,
) -> Result<(), EarlyExit> {
    let settings = config::load(home)?;
    let keys = match logrotate::strip_module_name(qualified_key.unwrap_or(MODULE_NAME))? {
        "" => KEYS,
        name => std::slice::from_ref(logrotate::find_key(name)?),
    };

    if output.json {
        let mut values = Map::new();
        for key in keys {
            values.insert(key.name.to_owned(), (key.value)(&settings).into());
        }
        return output.print_json(&values);
    }
    for key in keys {
        output.print_line(format_args!("{MODULE_NAME}:{} {}", key.name, (key.value)(&settings)))?;
    }
    Ok(())
}
