//! `pmr check`: shows what a process file would run and change, and changes nothing.

use pmr_core::Error;
use pmr_core::process_file::{find_default_file, is_process_file};
use pmr_core::spec::Settings;
use pmr_core::store::home::Home;
use serde_json::json;

use crate::args::CheckArgs;
use crate::client::{
    ValidatedFile, {self},
};
use crate::view::{
    EarlyExit, Output, {self},
};

pub(crate) fn run(home: &Home, output: &Output, options: &CheckArgs) -> Result<(), EarlyExit> {
    let word = if let Some(word) = &options.file { word } else { find_default_file()? };
    if !is_process_file(word) {
        return Err(Error::new(format!("{word} is not named like a process file"))
            .next("Its name must end in .toml, .json, .yml or .config.js, or be Procfile")
            .into());
    }
    let mut loaded = client::load_process_file(word, &options.process_file, Settings::default())?;
    loaded.warnings.append(&mut loaded.deploy_remarks);
    let ValidatedFile { apps, existing, removed } =
        client::validate_process_file(home, output, loaded, options.update_env)?;
    let mut reports = Vec::new();
    for (entry, plan) in &apps {
        plan.notices
            .iter()
            .for_each(|notice| output.warn(&format!("{}: {notice}", entry.spec.name)));
        let running = existing.iter().find(|app| app.name == entry.spec.name);
        reports.push(view::check_report(&entry.spec, plan, running, options.secrets.into()));
    }
    if output.json {
        return output.print_json(&json!({"apps": reports, "removed": removed}));
    }

    reports.iter().try_for_each(|report| output.print_line(view::format_check_report(report)))?;
    removed.iter().try_for_each(|name| {
        output.print_line(format_args!("{name}: removed from the file; --prune would delete it"))
    })?;
    if reports.is_empty() { output.print_line(format_args!("{word} has no apps.")) } else { Ok(()) }
}
