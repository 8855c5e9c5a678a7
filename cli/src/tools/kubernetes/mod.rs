//! Converts a process file into Kubernetes manifests, for `pmr export kubernetes`.
//!
//! Each pod runs one worker under `pmr runtime`. Settings that Kubernetes implements itself, such
//! as replicas and probes, go into the [`workload`]. The others become the container's [`command`]
//! and [`environment`]. Each step removes the settings that it converts, and the rest are reported.

mod command;
mod environment;
mod names;
mod probes;
mod project;
mod schedule;
mod workload;

use environment::{ContainerEnv, VariableSources};
use pmr_core::spec::{Settings, Spec};
use pmr_core::{Context, Error};
use project::ProjectRoots;
use serde_json::{Value, json};

use crate::args::ExportArgs;
use crate::client;
use crate::view::{EarlyExit, Output};

/// One app on its way into manifests.
struct ExportedApp {
    /// As pmr knows it.
    name: String,
    /// Of its objects, and of the Secret that they refer to.
    object: String,
    /// Those that are not carried over yet.
    settings: Settings,
    notes: Vec<String>,
}

impl ExportedApp {
    fn note(&mut self, text: impl Into<String>) {
        self.notes.push(text.into());
    }

    fn note_leftovers(&mut self) {
        let left = json!(self.settings);
        let is_on = |(_, value): &(&String, &Value)| **value != false && **value != json!([]);
        let mut groups: Vec<(&str, Vec<&str>)> = Vec::new();
        for (key, _) in left.as_object().into_iter().flatten().filter(is_on) {
            match groups.iter_mut().find(|(advice, _)| *advice == instead_of(key)) {
                Some((_, keys)) => keys.push(key),
                None => groups.push((instead_of(key), vec![key])),
            }
        }
        for (advice, keys) in groups {
            self.note(format!("not carried over: {}; {advice}", keys.join(", ")));
        }
    }
}

fn instead_of(key: &str) -> &'static str {
    match key {
        "depends_on" => "Kubernetes starts everything at once",
        "user" | "group" => "set USER in the image",
        "watch" | "ignore_watch" | "ext" | "watch_delay" | "watch_options" => {
            "an image does not change"
        }
        "instance_var" | "increment_var" => "each pod has one worker, and that is instance 0",
        "autoscale" => "a job does not scale",
        "transports" => "the cluster ships logs, and a transport may hold a password",
        key if key.contains("log") || key.ends_with("_file") && key != "pid_file" => {
            "output goes to `kubectl logs`"
        }
        _ => "a pod has no use for it",
    }
}

pub(crate) fn print_manifests(output: &Output, options: &ExportArgs) -> Result<(), EarlyExit> {
    let ExportArgs { file: word, image, process_file, .. } = options;
    if image.is_empty() || !image.chars().all(|c| c.is_ascii_graphic()) {
        return Err(Error::new(format!("--image: {image:?} is not the name of an image")).into());
    }
    let mut file = client::load_process_file(word, process_file, Settings::default())?;
    for entry in &file.apps {
        let fault = entry.spec.check().err();
        file.faults.extend(fault.map(|fault| format!("{}: {fault}", entry.place)));
    }
    file.warnings.iter().for_each(|warning| output.warn(warning));
    Error::all(file.faults)?;

    let project = ProjectRoots::around(file.path.as_deref())?;
    let is_code = word.ends_with("js");
    let mut manifests = Vec::new();
    for entry in file.apps {
        let Spec { name, settings, caller, .. } = entry.spec;
        let object = names::object(&name, &file.names);
        let mut app = ExportedApp { name, object, settings, notes: Vec::new() };
        if app.object != app.name {
            app.note(format!("its objects are called {}", app.object));
        }
        if entry.is_prerequisite {
            app.note("the others do not wait for it; apply it first, with --only");
        }
        let sources = VariableSources { caller: &caller, loaded: &file.variables, is_code };
        let mut env = ContainerEnv::begin(&mut app, &sources);
        project.relocate(&mut app);
        env.take_variables(&mut app, &sources);
        manifests.extend(workload::manifests(&mut app, env, image));
        app.notes.iter().for_each(|note| output.warn_always(&format!("{}: {note}", app.name)));
    }
    if manifests.is_empty() {
        return Err(Error::new(format!("{word} has no app that can be exported")).into());
    }

    manifests.iter_mut().for_each(drop_nulls);
    if output.json {
        return output.print_json(&json!({"apiVersion": "v1", "kind": "List", "items": manifests}));
    }
    manifests.iter().try_for_each(|manifest| {
        let yaml = serde_saphyr::to_string(manifest).cannot("write YAML")?;
        output.print_line(format_args!("---\n{}", yaml.strip_suffix('\n').unwrap_or(&yaml)))
    })
}

/// So that a field can be left out by making it `None`.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null() && *field != json!([]));
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

/// Kubernetes counts whole seconds, in 32 bits.
fn seconds(span: pmr_core::spec::Millis) -> u64 {
    span.0.div_ceil(1000).min(1 << 29)
}
