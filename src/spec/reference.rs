//! Generates the JSON Schema of process files from the table of settings.
//!
//! The test in this file also generates `docs/settings.md`, and checks that the published copies of
//! both documents are up to date.

use serde_json::{Map, Value, json};

use super::SETTINGS;

/// Returns a JSON Schema for process files.
pub fn schema() -> Value {
    let app = json!({"$ref": "#/definitions/app"});
    let apps = json!({"$ref": "#/definitions/apps"});
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "pmr process file",
        // A file either has sections, or consists of the apps alone.
        "if": {
            "type": "object",
            "anyOf": [{"required": ["apps"]}, {"required": ["pm2"]}, {"required": ["deploy"]}],
        },
        "then": {"properties": {"apps": apps, "pm2": apps, "deploy": {"type": "object"}}},
        "else": apps,
        "definitions": {
            "apps": {"anyOf": [app, {"type": "array", "items": app}]},
            "app": {
                "type": "object",
                "properties": app_properties(),
                "patternProperties": {
                    "^env_(?!file$|command$)": {
                        "description": "Variables to add under --env NAME.",
                        "type": "object",
                    },
                },
            },
        },
    })
}

/// Returns the schema of each key that an app can have.
fn app_properties() -> Map<String, Value> {
    let mut properties = Map::new();
    for setting in SETTINGS {
        let description = format!("{}. Takes {}.", setting.help, setting.forms);
        let property = json!({"description": description, "type": setting.json_types});
        for key in setting.key_and_aliases() {
            properties.insert(key.to_owned(), property.clone());
        }
    }

    // This key is not a setting, because it only affects how a process file is read.
    properties.insert(
        "append_env_to_name".into(),
        json!({"description": "Add -NAME to the name under --env NAME.", "type": "boolean"}),
    );
    properties
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::spec::{FlagDef, SettingDef};

    const SETTINGS_PAGE_HEADER: &str = "\
# Settings

<!-- Made from src/spec/settings.rs by `UPDATE_DOCS=1 cargo test -p pmr-core`. -->

Each key goes in a [process file](process-files.md), in camelCase too. The flags are those of `start`,
`restart` and `reload`.

| Key | Flag | Meaning | Takes | Default |
|---|---|---|---|---|
";

    fn settings_page() -> String {
        let rows: String = SETTINGS.iter().map(table_row).collect();
        format!("{SETTINGS_PAGE_HEADER}{rows}")
    }

    fn table_row(setting: &SettingDef) -> String {
        let keys: Vec<String> = setting.key_and_aliases().map(|key| format!("`{key}`")).collect();
        let flags: Vec<String> = setting.flags.iter().map(flag_names).collect();
        let default = match setting.default {
            Some(format_default) => format!("`{}`", format_default()),
            None => String::new(),
        };
        format!(
            "| {} | {} | {} | {} | {default} |\n",
            keys.join(", "),
            flags.join(", "),
            setting.help,
            setting.forms
        )
    }

    fn flag_names(flag: &FlagDef) -> String {
        match flag.short {
            Some(short) => format!("`-{short}`, `--{}`", flag.long),
            None => format!("`--{}`", flag.long),
        }
    }

    #[test]
    fn the_published_reference_and_schema_match_the_settings() {
        let documents =
            [("settings.md", settings_page()), ("pmr.schema.json", format!("{:#}\n", schema()))];
        for (name, expected) in documents {
            let path = format!("{}/docs/{name}", env!("CARGO_MANIFEST_DIR"));
            if std::env::var_os("UPDATE_DOCS").is_some() {
                fs::write(&path, &expected).unwrap();
            }
            assert!(fs::read_to_string(&path).unwrap() == expected, "run this with UPDATE_DOCS=1");
        }
    }
}
