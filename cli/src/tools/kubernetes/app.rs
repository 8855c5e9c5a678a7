//! The state of one app during its export: its remaining settings and its warnings.

use pmr_core::spec::Settings;
use serde_json::{Value, json};

use super::names;

/// An app that is being converted into manifests.
pub(super) struct ExportedApp {
    /// The app's name in pmr.
    pub(super) name: String,
    /// The name of the app's Kubernetes objects, and of the Secret that they refer to.
    pub(super) object_name: String,
    /// The settings that have not been converted yet.
    pub(super) settings: Settings,
    /// What the user should know about the conversion.
    pub(super) warnings: Vec<String>,
}

impl ExportedApp {
    /// `all_names` are the names of all apps in the process file.
    pub(super) fn new(name: String, settings: Settings, all_names: &[String]) -> Self {
        let object_name = names::object_name(&name, all_names);
        let mut app = Self { name, object_name, settings, warnings: Vec::new() };
        if app.object_name != app.name {
            app.warn(format!("its objects are called {}", app.object_name));
        }
        app
    }

    pub(super) fn warn(&mut self, text: impl Into<String>) {
        self.warnings.push(text.into());
    }

    /// Warns of the settings that no step has converted. Settings with the same explanation share
    /// one warning.
    pub(super) fn warn_of_remaining_settings(&mut self) {
        let Value::Object(remaining) = json!(self.settings) else { return };

        let mut keys_by_explanation: Vec<(&str, Vec<&str>)> = Vec::new();
        for (key, value) in &remaining {
            let is_off = *value == json!(false) || *value == json!([]) || *value == json!("");
            if is_off {
                continue;
            }
            let explanation = explain_unconverted(key);
            match keys_by_explanation.iter_mut().find(|(known, _)| *known == explanation) {
                Some((_, keys)) => keys.push(key),
                None => keys_by_explanation.push((explanation, vec![key])),
            }
        }

        for (explanation, keys) in keys_by_explanation {
            self.warn(format!("not carried over: {}; {explanation}", keys.join(", ")));
        }
    }
}

/// Says why a setting is not converted, or what to do instead.
fn explain_unconverted(key: &str) -> &'static str {
    let is_about_logs = key.contains("log") || (key.ends_with("_file") && key != "pid_file");
    match key {
        "depends_on" => "Kubernetes starts everything at once",
        "user" | "group" => "set USER in the image",
        "watch" | "ignore_watch" | "ext" | "watch_delay" | "watch_options" | "keep_releases"
        | "shared" | "disposable" => "an image does not change",
        "instance_var" | "increment_var" => "each pod has one worker, and that is instance 0",
        "pre_start" => "every pod would run it, so build in the image, and migrate in a Job",
        "post_start" => "test after `kubectl rollout status`, or in a health check",
        "post_stop" => "no pod knows that it is the last",
        "hook_timeout" => "a pod runs no hooks",
        "autoscale" => "a job does not scale",
        "transports" => "the cluster ships logs, and a transport may hold a password",
        _ if is_about_logs => "output goes to `kubectl logs`",
        _ => "a pod has no use for it",
    }
}
