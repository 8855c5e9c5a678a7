//! `pmr deploy`: loads the deploy section of a process file, and runs one action on its hosts.

use std::path::Path;

use pmr_core::process_file::deploy::DeployConfig;
use pmr_core::process_file::{find_default_file, is_process_file};
use pmr_core::spec::Settings;
use pmr_core::{Error, Result};

use crate::args::{DeployArgs, ProcessFileArgs};
use crate::client;
use crate::tools::fleet::deploy::controller::{DeployAction, DeployController, dry_run};
use crate::view::{EarlyExit, Output};

/// A process file that only `pmr deploy` uses by default, if there is no usual default file.
const FALLBACK_FILE: &str = "pm2.config.js";

pub(crate) fn run(output: &Output, args: &DeployArgs) -> Result<(), EarlyExit> {
    let (path, operands) = match args.words.as_slice() {
        [first, rest @ ..] if is_process_file(first) => (first.as_str(), rest),
        operands => (default_file()?, operands),
    };
    let Some((env_name, action_args)) = operands.split_first() else {
        let error = Error::new("no environment was named")
            .next(format!("As in `pmr deploy {path} production`"));
        return Err(error.into());
    };
    let action = DeployAction::parse(action_args)?;

    let load_options = client::load_options(&ProcessFileArgs::default(), Settings::default())?;
    let mut config = DeployConfig::load(path, env_name, &load_options)?;
    for warning in &config.warnings {
        output.warn(warning);
    }
    if let DeployAction::Update(git_ref) = &action {
        if git_ref.is_some() {
            config.git_ref = git_ref.clone();
        }
        check_update_starts_apps(&config, path)?;
    }

    if args.dry_run {
        return dry_run::print(output, &config, &action);
    }
    let controller = DeployController::new(&config, output);
    match action {
        DeployAction::Setup => controller.set_up(),
        DeployAction::Update(_) => controller.update(),
        DeployAction::Revert(steps) => controller.revert(steps),
        DeployAction::Show(age) => controller.print_status(age),
        DeployAction::Exec(command) => controller.exec(&command),
    }
}

fn default_file() -> Result<&'static str> {
    match find_default_file() {
        Err(_) if Path::new(FALLBACK_FILE).is_file() => Ok(FALLBACK_FILE),
        result => result,
    }
}

/// Fails if nothing would run the new release: neither a hook, nor a process file to reload.
fn check_update_starts_apps(config: &DeployConfig, path: &str) -> Result<()> {
    // A file that was read from stdin does not exist on the hosts.
    let can_reload_file = config.has_apps && path != "-";
    if config.recipe.post_deploy.is_none() && !can_reload_file {
        return Err(Error::new("there is no post-deploy hook, and no file of apps to reload")
            .next("Add either"));
    }
    Ok(())
}
