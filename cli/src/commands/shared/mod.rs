//! Code that several commands use. No module here is a command itself.

pub(crate) mod apply;
pub(crate) mod control;
pub(crate) mod launch;
pub(crate) mod launch_flags;
pub(crate) mod logrotate;
pub(crate) mod messages;
pub(crate) mod outcomes;
mod partial_failure;
pub(crate) mod unit_target;
