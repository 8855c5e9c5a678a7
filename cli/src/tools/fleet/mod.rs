//! Runs commands and deploys on other machines, through the user's own `ssh`.
//!
//! `ssh` always runs the same fixed command, which starts the [`agent`]. Names, paths and values
//! then travel as data in the [`protocol`], so the remote shell never interprets them.
//!
//! Each module imports only from those before it: [`protocol`], [`ssh`], [`deploy`], [`agent`],
//! [`fan_out`].

pub(crate) mod agent;
pub(crate) mod deploy;
pub(crate) mod fan_out;
mod protocol;
mod ssh;
