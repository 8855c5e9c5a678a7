//! Converts the flags of `start`, `restart`, `reload` and `runtime` into app settings.

use pmr_core::Result;
use pmr_core::spec::Settings;

use crate::args::LaunchArgs;
use crate::client;
use crate::view::Output;

/// Returns the app settings that the flags specify.
pub(crate) fn settings_from_args(options: &LaunchArgs) -> Result<Settings> {
    let mut settings = options.settings.validate()?;
    settings.args = Some(options.args.clone()).filter(|args| !args.is_empty());
    if options.inspect {
        settings.node_args.get_or_insert_default().push("--inspect".to_owned());
    }
    if let Some(cwd) = settings.cwd.as_mut().filter(|cwd| !cwd.starts_with('~')) {
        *cwd = client::working_dir()?.join(&cwd).display().to_string();
    }
    Ok(settings)
}

/// Tells a user who starts a script with `--env` that the flag has no effect.
pub(crate) fn note_if_env_is_ignored(options: &LaunchArgs, output: &Output) {
    if options.process_file.env.is_some() {
        output.note(
            "--env chooses among the variables of a process file, and does nothing for a script.",
        );
    }
}
