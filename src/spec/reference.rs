//! Descriptions of the settings, for editors and for people, made from their one table.

use serde_json::{Map, Value, json};

use super::SETTINGS;

/// A JSON Schema for process files.
pub fn schema() -> Value {
    let mut properties = Map::new();
    for setting in SETTINGS {
        let described = json!({"description": format!("{}. Takes {}.", setting.help, setting.forms), "type": setting.json_types});
        for key in [setting.key].iter().chain(setting.aliases) {
            properties.insert((*key).to_owned(), described.clone());
        }
    }
    properties.insert(
        "append_env_to_name".into(),
        json!({"description": "Add -NAME to the name under --env NAME.", "type": "boolean"}),
    );
    let (app, apps) = (json!({"$ref": "#/definitions/app"}), json!({"$ref": "#/definitions/apps"}));
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "pmr process file",
        "if": {"type": "object", "anyOf": [{"required": ["apps"]}, {"required": ["pm2"]}, {"required": ["deploy"]}]},
        "then": {"properties": {"apps": apps, "pm2": apps, "deploy": {"type": "object"}}},
        "else": apps,
        "definitions": {
            "apps": {"anyOf": [app, {"type": "array", "items": app}]},
            "app": {
                "type": "object",
                "properties": properties,
                "patternProperties": {
                    "^env_(?!file$|command$)": {"description": "Variables to add under --env NAME.", "type": "object"},
                },
            },
        },
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn manual() -> String {
        let row = |setting: &crate::spec::SettingDef| {
            let keys = [setting.key]
                .into_iter()
                .chain(setting.aliases.iter().copied())
                .map(|key| format!("`{key}`"));
            let flags = setting.flags.iter().map(|flag| match flag.short {
                Some(short) => format!("`-{short}`, `--{}`", flag.long),
                None => format!("`--{}`", flag.long),
            });
            let default =
                setting.default.map(|default| format!("`{}`", default())).unwrap_or_default();
            let (keys, flags) = (Vec::from_iter(keys).join(", "), Vec::from_iter(flags).join(", "));
            format!("| {keys} | {flags} | {} | {} | {default} |\n", setting.help, setting.forms)
        };
        "# Settings\n\n<!-- Made from src/spec/settings.rs by `UPDATE_DOCS=1 cargo test -p pmr-core`. -->\n\n\
         Each key goes in a [process file](process-files.md), in camelCase too. The flags are those of `start`,\n\
         `restart` and `reload`.\n\n| Key | Flag | Meaning | Takes | Default |\n|---|---|---|---|---|\n"
            .to_owned()
            + &SETTINGS.iter().map(row).collect::<String>()
    }

    #[test]
    fn the_published_reference_and_schema_match_the_settings() {
        for (name, text) in
            [("settings.md", manual()), ("pmr.schema.json", format!("{:#}\n", schema()))]
        {
            let path = format!("{}/docs/{name}", env!("CARGO_MANIFEST_DIR"));
            if std::env::var_os("UPDATE_DOCS").is_some() {
                std::fs::write(&path, &text).unwrap();
            }
            assert!(std::fs::read_to_string(&path).unwrap() == text, "run this with UPDATE_DOCS=1");
        }
    }
}
