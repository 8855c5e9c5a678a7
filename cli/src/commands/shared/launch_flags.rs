//! Converts the flags of `start`, `restart`, `reload` and `runtime` into app settings.

use pmr_core::Result;
use pmr_core::plan::Plan;
use pmr_core::spec::{CallerContext, Settings, Spec};
use pmr_core::store::home::Home;

use crate::args::LaunchArgs;
use crate::client;
use crate::view::Output;

/// Returns the app settings that the flags specify.
pub(crate) fn settings_from_args(args: &LaunchArgs) -> Result<Settings> {
    let mut settings = args.settings.validate()?;
    settings.args = if args.args.is_empty() { None } else { Some(args.args.clone()) };
    if args.inspect {
        settings.node_args.get_or_insert_default().push("--inspect".to_owned());
    }

    // `--cwd` is relative to this shell's folder, even when it overrides a process file elsewhere.
    if let Some(cwd) = &mut settings.cwd
        && !cwd.starts_with('~')
    {
        *cwd = client::working_dir()?.join(&cwd).display().to_string();
    }
    Ok(settings)
}

/// Builds the spec of an app that runs `script` with `settings`, and checks that it could start.
pub(crate) fn prepare_script(
    home: &Home,
    output: &Output,
    script: &str,
    settings: &Settings,
    args: &LaunchArgs,
) -> Result<(Spec, Plan)> {
    let settings = Settings { script: Some(script.to_owned()), ..settings.clone() };
    let spec = Spec::new(settings, &client::working_dir()?, CallerContext::capture())?;
    let plan = pmr_daemon::check(&spec, home)?;

    if args.process_file.env.is_some() {
        output.note(
            "--env chooses among the variables of a process file, and does nothing for a script.",
        );
    }
    Ok((spec, plan))
}
