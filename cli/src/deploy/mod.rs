//! `pmr deploy`: immutable releases on a few hosts.
//!
//! Here we [`conduct`] the hosts, one [`Step`] at a time. On each, the agent pays a [`Visit`] to the
//! [`site`]: the folders, with their [`ledger`], [`repository`] and [`apps`].
//!
//! A host that has moved to another release keeps the way back on disk until it is told that all have.
//! If the connection ends before that, it goes back by itself; if the agent dies, the next one does it.

mod apps;
mod conduct;
#[cfg(test)]
mod format_tests;
mod ledger;
mod lock;
mod plan;
mod repository;
mod site;
mod step;
mod survey;
mod visit;

use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, ExitStatus};

use pmr_core::event::Ending;
use pmr_core::file::deploy::Deployment;
use pmr_core::file::{is_process_file, usual_file};
use pmr_core::plan::find_on_path;
use pmr_core::spec::Settings;
use pmr_core::{Error, Result};

pub(crate) use step::Step;
pub(crate) use visit::Visit;

use crate::args::{DeployOptions, FileChoice};
use crate::file;
use crate::output::{Halt, Output};
use conduct::Conductor;

enum Action {
    Setup,
    /// A new release, at this ref or else at the file's.
    Update(Option<String>),
    Revert(usize),
    /// One release, so many before the current one; or all.
    Show(Option<usize>),
    Exec(Vec<String>),
}

pub(crate) fn run(output: &Output, options: &DeployOptions) -> Result<(), Halt> {
    let (word, rest) = match options.words.as_slice() {
        [first, rest @ ..] if is_process_file(first) => (first.as_str(), rest),
        all if Path::new("pm2.config.js").is_file() && usual_file().is_err() => {
            ("pm2.config.js", all)
        }
        all => (usual_file()?, all),
    };
    let Some((env_name, rest)) = rest.split_first() else {
        return Err(Error::new("no environment was named")
            .next(format!("As in `pmr deploy {word} production`"))
            .into());
    };
    let action = Action::parse(rest)?;
    let loading = file::options(&FileChoice::default(), Settings::default())?;
    let mut deployment = Deployment::load(word, env_name, &loading)?;
    deployment.warnings.iter().for_each(|warning| output.warn(warning));
    if let Action::Update(git_ref) = &action {
        deployment.git_ref = git_ref.clone().or(deployment.git_ref);
        if deployment.recipe.post_deploy.is_none() && (!deployment.has_apps || word == "-") {
            return Err(Error::new("there is no post-deploy hook, and no file of apps to reload")
                .next("Add either")
                .into());
        }
    }
    if options.dry_run {
        return plan::print(output, &deployment, &action);
    }
    let conductor = Conductor::new(&deployment, output);
    match action {
        Action::Setup => conductor.set_up(),
        Action::Update(_) => conductor.update(),
        Action::Revert(steps) => conductor.revert(steps),
        Action::Show(age) => conductor.show(age),
        Action::Exec(words) => conductor.exec(&words),
    }
}

impl Action {
    fn parse(words: &[String]) -> Result<Self> {
        let usage = || {
            Error::new(format!("deploy cannot make sense of `{}`", words.join(" ")))
                .next("See `pmr help deploy`")
        };
        Ok(match Vec::from_iter(words.iter().map(String::as_str))[..] {
            [] | ["update"] => Self::Update(None),
            ["setup"] => Self::Setup,
            ["list"] => Self::Show(None),
            ["current" | "curr"] => Self::Show(Some(0)),
            ["previous" | "prev"] => Self::Show(Some(1)),
            ["revert"] => Self::Revert(1),
            ["revert", steps] => {
                Self::Revert(steps.parse().ok().filter(|&n| n > 0).ok_or_else(usage)?)
            }
            ["exec" | "run", _, ..] => Self::Exec(words[1..].to_vec()),
            ["exec" | "run" | "ref" | "rollback" | "ls" | "status"] => return Err(usage()),
            ["ref", git_ref] | [git_ref] => Self::Update(Some(git_ref.to_owned())),
            _ => return Err(usage()),
        })
    }
}

/// Hooks are written for bash: many begin with `source`.
fn shell(line: &str) -> Command {
    let bash = find_on_path("bash", "/".as_ref(), &std::env::vars_os().collect());
    let mut shell = Command::new(bash.unwrap_or_else(|| "/bin/sh".into()));
    shell.args(["-c", line]);
    shell
}

fn succeeded(what: &str, status: ExitStatus) -> Result<()> {
    match Ending::of_status(status.into_raw()) {
        Ending::Code(0) => Ok(()),
        ending => Err(Error::new(format!("{what} {ending}"))),
    }
}
