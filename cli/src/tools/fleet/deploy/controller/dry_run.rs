//! `--dry-run`: what would be done, from the file alone.

use pmr_core::counted;
use pmr_core::process_file::deploy::{DeployConfig, ReleaseConfig};
use serde_json::json;

use super::action::DeployAction;
use super::file_in_repo;
use crate::view::{EarlyExit, Output, Redactor};

pub(crate) fn print(
    output: &Output,
    deployment: &DeployConfig,
    action: &DeployAction,
) -> Result<(), EarlyExit> {
    let steps = steps(deployment, action).into_iter().flatten();
    let steps = Vec::from_iter(steps.map(|step| Redactor::default().redact_text(&step)));
    if output.json {
        return output.print_json(&json!({"hosts": deployment.hosts, "steps": steps}));
    }
    let DeployConfig { hosts, login, recipe, .. } = deployment;
    let user = login.user.as_ref().map(|user| format!(", as {user}")).unwrap_or_default();
    let port = login.port.map(|port| format!(", port {port}")).unwrap_or_default();
    output.print_line(format_args!("Hosts: {}{user}{port}", hosts.join(", ")))?;
    if !recipe.env.0.is_empty() {
        let names = Vec::from_iter(recipe.env.0.keys().map(String::as_str));
        output.print_line(format_args!("Variables: {}", names.join(", ")))?;
    }
    (1..)
        .zip(steps)
        .try_for_each(|(number, step)| output.print_line(format_args!("{number}. {step}")))
}

fn steps(deployment: &DeployConfig, action: &DeployAction) -> Vec<Option<String>> {
    let DeployConfig { hosts, git_ref, recipe, .. } = deployment;
    let ReleaseConfig { repo, path, env_name, shared, keep, .. } = recipe;
    let hook = |place: &str, name: &str, line: &Option<String>| {
        line.as_ref().map(|line| format!("{place}, run {name}: {line}"))
    };
    let lock = Some(format!("On every host, lock {path}"));
    let git_ref = git_ref.as_deref().unwrap_or("the latest tag");
    let resolve = Some(format!("On {}, fetch {repo} and find the commit of {git_ref}", hosts[0]));
    let way_back = Some("If a host fails, return it and those before it to where they were".into());
    match action {
        DeployAction::Setup => vec![
            hook("On every host", "pre-setup", &deployment.pre_setup),
            lock,
            resolve,
            Some(format!("On every host, make {path}/releases and {path}/shared, and fetch")),
            hook("In a checkout that is not kept", "post-setup", &recipe.post_setup),
        ],
        DeployAction::Update(_) => {
            let file = file_in_repo(deployment);
            let reload = format!("There, run: pmr reload {file} --env {env_name}");
            vec![
                hook("On this machine", "pre-deploy-local", &deployment.pre_deploy_local),
                lock,
                resolve,
                Some(format!("On one host after another, check it out in {path}/releases")),
                (!shared.is_empty()).then(|| format!("Link to shared/: {}", shared.join(", "))),
                hook("In the new release", "pre-deploy", &recipe.pre_deploy),
                Some(format!("Move {path}/current to it")),
                hook("There", "post-deploy", &recipe.post_deploy).or(Some(reload)),
                way_back,
                Some(format!("Keep {}, and any in use", counted(*keep as usize, "release"))),
            ]
        }
        DeployAction::Revert(steps) => vec![
            lock,
            Some(format!(
                "On one host after another, move {path}/current back by {}",
                counted(*steps, "release")
            )),
            Some("Reload the apps as they were in that release".into()),
            way_back,
        ],
        DeployAction::Show(_) => vec![Some(format!("On every host, look at {path}"))],
        DeployAction::Exec(words) => {
            vec![Some(format!("On every host, in {path}/current, run: {}", words.join(" ")))]
        }
    }
}
