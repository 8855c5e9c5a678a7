//! `pmr check`: shows what a process file would run and change, and changes nothing.

use pmr_core::Error;
use pmr_core::process_file::{find_default_file, is_process_file};
use pmr_core::spec::Settings;
use pmr_core::store::home::Home;
use serde_json::json;

use crate::args::CheckArgs;
use crate::client::{self, CallerPolicy, ValidatedApp, ValidatedFile};
use crate::view::{self, EarlyExit, Output, Redactor};

pub(crate) fn run(home: &Home, output: &Output, args: &CheckArgs) -> Result<(), EarlyExit> {
    let path = match &args.file {
        Some(path) => path,
        None => find_default_file()?,
    };
    if !is_process_file(path) {
        let error = Error::new(format!("{path} is not named like a process file"))
            .next("Its name must end in .toml, .json, .yml or .config.js, or be Procfile");
        return Err(error.into());
    }

    let mut file = client::load_process_file(path, &args.process_file, Settings::default())?;
    file.warnings.append(&mut file.deploy_remarks);
    let caller_policy = CallerPolicy::from_flag(args.update_env);
    let ValidatedFile { apps, removed } =
        client::validate_process_file(home, output, file, caller_policy)?;

    let redactor = Redactor::from(args.secrets);
    let mut reports = Vec::new();
    for ValidatedApp { entry, plan, existing } in &apps {
        for notice in &plan.notices {
            output.warn(&format!("{}: {notice}", entry.spec.name));
        }
        reports.push(view::check_report(&entry.spec, plan, existing.as_ref(), redactor));
    }
    if output.json {
        return output.print_json(&json!({"apps": reports, "removed": removed}));
    }

    for report in &reports {
        output.print_escaped(view::format_check_report(report))?;
    }
    for name in &removed {
        output.print_escaped(format_args!(
            "{name}: removed from the file; --prune would delete it"
        ))?;
    }
    if reports.is_empty() {
        output.print_escaped(format_args!("{path} has no apps."))?;
    }
    Ok(())
}
