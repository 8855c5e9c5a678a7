//! Parses the action of `pmr deploy`, such as `setup` or `revert 2`.

use pmr_core::{Error, Result};

/// What `pmr deploy` is asked to do.
pub(crate) enum DeployAction {
    /// Prepares the hosts for their first deploy.
    Setup,
    /// Deploys a new release from this git ref, or from the process file's ref if it is `None`.
    Update(Option<String>),
    /// Goes back by this many releases.
    Revert(usize),
    /// Shows the release of this age, where 0 is the current release. `None` shows all releases.
    Show(Option<usize>),
    /// Runs this command in the current release.
    Exec(Vec<String>),
}

impl DeployAction {
    /// Parses the arguments that follow the environment's name.
    pub(crate) fn parse(args: &[String]) -> Result<Self> {
        let words: Vec<&str> = args.iter().map(String::as_str).collect();
        let action = match words[..] {
            [] | ["update"] => Self::Update(None),
            ["setup"] => Self::Setup,
            ["list"] => Self::Show(None),
            ["current" | "curr"] => Self::Show(Some(0)),
            ["previous" | "prev"] => Self::Show(Some(1)),
            ["revert"] => Self::Revert(1),
            ["revert", count] => match count.parse() {
                Ok(0) | Err(_) => return Err(usage_error(args)),
                Ok(count) => Self::Revert(count),
            },
            ["exec" | "run", _, ..] => Self::Exec(args[1..].to_vec()),
            // An incomplete or misremembered action must not be deployed as a git ref.
            ["exec" | "run" | "ref" | "rollback" | "ls" | "status"] => {
                return Err(usage_error(args));
            }
            ["ref", git_ref] | [git_ref] => Self::Update(Some(git_ref.to_owned())),
            _ => return Err(usage_error(args)),
        };
        Ok(action)
    }
}

fn usage_error(args: &[String]) -> Error {
    Error::new(format!("deploy cannot make sense of `{}`", args.join(" ")))
        .next("See `pmr help deploy`")
}
