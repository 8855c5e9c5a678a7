//! Parses the action of `pmr deploy`, such as `setup` or `revert 2`.

use pmr_core::{Error, Result};

pub(crate) enum DeployAction {
    Setup,
    /// A new release, at this ref or else at the file's.
    Update(Option<String>),
    Revert(usize),
    /// One release, so many before the current one; or all.
    Show(Option<usize>),
    Exec(Vec<String>),
}

impl DeployAction {
    pub(crate) fn parse(words: &[String]) -> Result<Self> {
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
