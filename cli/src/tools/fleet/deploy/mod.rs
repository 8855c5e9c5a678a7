//! Deploys immutable releases to a few hosts, for `pmr deploy`.
//!
//! The [`controller`] runs on the local machine and sends one step at a time to the [`agent`] on
//! each host. A host *switches* to a release by pointing its `current` symlink at it and reloading
//! the apps.
//!
//! A switch is *pending* until the controller confirms that all hosts have switched, and until then
//! the host keeps a rollback record on disk. If the connection ends first, the agent rolls back. If
//! the agent dies, the next agent rolls back.

pub(crate) mod agent;
pub(crate) mod controller;
mod hooks;
