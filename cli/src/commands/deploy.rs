//! `pmr deploy`: loads the deploy section of a process file, and runs one action on its hosts.

use std::path::Path;

use pmr_core::Error;
use pmr_core::process_file::deploy::DeployConfig;
use pmr_core::process_file::{find_default_file, is_process_file};
use pmr_core::spec::Settings;

use crate::args::{DeployArgs, ProcessFileArgs};
use crate::client;
use crate::tools::fleet::deploy::controller::{DeployAction, DeployController, dry_run};
use crate::view::{EarlyExit, Output};

pub(crate) fn run(output: &Output, options: &DeployArgs) -> Result<(), EarlyExit> {
    let (word, rest) = match options.words.as_slice() {
        [first, rest @ ..] if is_process_file(first) => (first.as_str(), rest),
        all if Path::new("pm2.config.js").is_file() && find_default_file().is_err() => {
            ("pm2.config.js", all)
        }
        all => (find_default_file()?, all),
    };
    let Some((env_name, rest)) = rest.split_first() else {
        return Err(Error::new("no environment was named")
            .next(format!("As in `pmr deploy {word} production`"))
            .into());
    };
    let action = DeployAction::parse(rest)?;
    let loading = client::load_options(&ProcessFileArgs::default(), Settings::default())?;
    let mut deployment = DeployConfig::load(word, env_name, &loading)?;
    deployment.warnings.iter().for_each(|warning| output.warn(warning));
    if let DeployAction::Update(git_ref) = &action {
        deployment.git_ref = git_ref.clone().or(deployment.git_ref);
        if deployment.recipe.post_deploy.is_none() && (!deployment.has_apps || word == "-") {
            return Err(Error::new("there is no post-deploy hook, and no file of apps to reload")
                .next("Add either")
                .into());
        }
    }
    if options.dry_run {
        return dry_run::print(output, &deployment, &action);
    }
    let controller = DeployController::new(&deployment, output);
    match action {
        DeployAction::Setup => controller.set_up(),
        DeployAction::Update(_) => controller.update(),
        DeployAction::Revert(steps) => controller.revert(steps),
        DeployAction::Show(age) => controller.print_status(age),
        DeployAction::Exec(words) => controller.exec(&words),
    }
}
