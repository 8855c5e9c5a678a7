//! `pmr deploy --dry-run`: describes what an action would do, without contacting any host.

use pmr_core::counted;
use pmr_core::process_file::deploy::{DeployConfig, ReleaseConfig};
use serde_json::json;

use super::action::DeployAction;
use super::process_file_in_repo;
use crate::view::{EarlyExit, Output, Redactor};

const ROLL_BACK_STEP: &str = "If a host fails, return it and those before it to where they were";

/// Prints the hosts and the numbered steps of `action`, with secrets redacted.
pub(crate) fn print(
    output: &Output,
    config: &DeployConfig,
    action: &DeployAction,
) -> Result<(), EarlyExit> {
    let steps: Vec<String> = describe_action(config, action)
        .iter()
        .map(|step| Redactor::default().redact_text(step))
        .collect();
    if output.json {
        return output.print_json(&json!({"hosts": config.hosts, "steps": steps}));
    }

    let user = config.login.user.as_ref().map(|user| format!(", as {user}")).unwrap_or_default();
    let port = config.login.port.map(|port| format!(", port {port}")).unwrap_or_default();
    output.print_escaped(format_args!("Hosts: {}{user}{port}", config.hosts.join(", ")))?;

    let variable_names: Vec<&str> = config.recipe.env.0.keys().map(String::as_str).collect();
    if !variable_names.is_empty() {
        output.print_escaped(format_args!("Variables: {}", variable_names.join(", ")))?;
    }

    for (index, step) in steps.iter().enumerate() {
        output.print_escaped(format_args!("{}. {step}", index + 1))?;
    }
    Ok(())
}

fn describe_action(config: &DeployConfig, action: &DeployAction) -> Vec<String> {
    let path = &config.recipe.path;
    match action {
        DeployAction::Setup => describe_setup(config),
        DeployAction::Update(_) => describe_update(config),
        DeployAction::Revert(count) => vec![
            describe_lock(config),
            format!(
                "On one host after another, move {path}/current back by {}",
                counted(*count, "release")
            ),
            "Reload the apps as they were in that release".to_owned(),
            ROLL_BACK_STEP.to_owned(),
        ],
        DeployAction::Show(_) => vec![format!("On every host, look at {path}")],
        DeployAction::Exec(command) => {
            vec![format!("On every host, in {path}/current, run: {}", command.join(" "))]
        }
    }
}

fn describe_setup(config: &DeployConfig) -> Vec<String> {
    let ReleaseConfig { path, post_setup, .. } = &config.recipe;
    let mut steps = Vec::new();

    if let Some(hook) = &config.pre_setup {
        steps.push(format!("On every host, run pre-setup: {hook}"));
    }
    steps.push(describe_lock(config));
    steps.push(describe_resolve(config));
    steps.push(format!("On every host, make {path}/releases and {path}/shared, and fetch"));
    if let Some(hook) = post_setup {
        steps.push(format!("In a checkout that is not kept, run post-setup: {hook}"));
    }
    steps
}

fn describe_update(config: &DeployConfig) -> Vec<String> {
    let ReleaseConfig { path, env_name, shared, keep, pre_deploy, post_deploy, .. } =
        &config.recipe;
    let mut steps = Vec::new();

    if let Some(hook) = &config.pre_deploy_local {
        steps.push(format!("On this machine, run pre-deploy-local: {hook}"));
    }
    steps.push(describe_lock(config));
    steps.push(describe_resolve(config));

    steps.push(format!("On one host after another, check it out in {path}/releases"));
    if !shared.is_empty() {
        steps.push(format!("Link to shared/: {}", shared.join(", ")));
    }
    if let Some(hook) = pre_deploy {
        steps.push(format!("In the new release, run pre-deploy: {hook}"));
    }
    steps.push(format!("Move {path}/current to it"));
    steps.push(match post_deploy {
        Some(hook) => format!("There, run post-deploy: {hook}"),
        None => format!("There, run: pmr reload {} --env {env_name}", process_file_in_repo(config)),
    });

    steps.push(ROLL_BACK_STEP.to_owned());
    steps.push(format!("Keep {}, and any in use", counted(*keep as usize, "release")));
    steps
}

fn describe_lock(config: &DeployConfig) -> String {
    format!("On every host, lock {}", config.recipe.path)
}

fn describe_resolve(config: &DeployConfig) -> String {
    let first_host = &config.hosts[0];
    let repo = &config.recipe.repo;
    let git_ref = config.git_ref.as_deref().unwrap_or("the latest tag");
    format!("On {first_host}, fetch {repo} and find the commit of {git_ref}")
}
