//! Converts a process file into Kubernetes manifests, for `pmr export kubernetes`.
//!
//! Each pod runs one worker under `pmr runtime`. Settings that Kubernetes implements itself, such
//! as replicas and probes, go into the [`workload`]. The others become the container's [`command`]
//! and [`environment`].
//!
//! Each step removes the settings that it converts from the [`ExportedApp`], and a warning lists
//! those that remain at the end. The order of the steps therefore matters: a step that only reads a
//! setting must come before the step that removes it.

mod app;
mod command;
mod environment;
mod names;
mod pod;
mod probes;
mod project;
mod schedule;
mod units;
mod workload;

use app::ExportedApp;
use environment::{ContainerEnv, VariableSources};
use pmr_core::process_file::ProcessFile;
use pmr_core::spec::{Settings, Spec};
use pmr_core::{Context, Error, Result};
use project::ProjectRoots;
use serde_json::{Value, json};

use crate::args::ExportArgs;
use crate::client;
use crate::view::{EarlyExit, Output};

/// Prints the manifests of every app in the process file, as YAML documents or one JSON `List`.
pub(crate) fn print_manifests(output: &Output, args: &ExportArgs) -> Result<(), EarlyExit> {
    let image = &args.image;
    if image.is_empty() || !image.chars().all(|c| c.is_ascii_graphic()) {
        return Err(Error::new(format!("--image: {image:?} is not the name of an image")).into());
    }

    let file = load_valid_file(output, args)?;
    let mut manifests = convert_apps(output, file, args)?;
    if manifests.is_empty() {
        return Err(Error::new(format!("{} has no app that can be exported", args.file)).into());
    }
    for manifest in &mut manifests {
        remove_empty_fields(manifest);
    }

    if output.json {
        return output.print_json(&json!({"apiVersion": "v1", "kind": "List", "items": manifests}));
    }
    for manifest in &manifests {
        let yaml = serde_saphyr::to_string(manifest).cannot("write YAML")?;
        output.print_line(format_args!("---\n{}", yaml.strip_suffix('\n').unwrap_or(&yaml)))?;
    }
    Ok(())
}

/// Loads the process file and prints its warnings. Fails with all of the file's errors.
fn load_valid_file(output: &Output, args: &ExportArgs) -> Result<ProcessFile> {
    let file = client::load_process_file(&args.file, &args.process_file, Settings::default())?;
    for warning in &file.warnings {
        output.warn(warning);
    }

    let mut errors = file.faults.clone();
    for entry in &file.apps {
        if let Err(error) = entry.spec.check() {
            errors.push(format!("{}: {error}", entry.place));
        }
    }
    Error::all(errors)?;
    Ok(file)
}

/// Returns the manifests of all apps, and prints each app's warnings.
fn convert_apps(output: &Output, file: ProcessFile, args: &ExportArgs) -> Result<Vec<Value>> {
    let project = ProjectRoots::new(file.path.as_deref())?;
    let is_javascript = args.file.ends_with("js");

    let mut manifests = Vec::new();
    for entry in file.apps {
        let Spec { name, settings, caller, .. } = entry.spec;
        let mut app = ExportedApp::new(name, settings, &file.names);
        if entry.is_prerequisite {
            app.warn("the others do not wait for it; apply it first, with --only");
        }

        let sources = VariableSources { caller: &caller, loaded: &file.variables, is_javascript };
        let mut env = ContainerEnv::new(&mut app, &sources);
        project.make_paths_relative(&mut app);
        env.take_variables(&mut app, &sources);
        manifests.extend(workload::build_manifests(&mut app, env, &args.image));

        for warning in &app.warnings {
            output.warn_always(&format!("{}: {warning}", app.name));
        }
    }
    Ok(manifests)
}

/// Removes every field that is null or an empty array, at any depth. The code that builds a
/// manifest can therefore leave a field out by giving it `None`.
fn remove_empty_fields(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null() && *field != json!([]));
            for field in fields.values_mut() {
                remove_empty_fields(field);
            }
        }
        Value::Array(items) => {
            for item in items {
                remove_empty_fields(item);
            }
        }
        _ => {}
    }
}
