//! Deploys immutable releases to a few hosts, for `pmr deploy`.
//!
//! The [`controller`] runs on the local machine and sends one step at a time to the [`agent`] on
//! each host. A host that has switched to another release keeps a rollback record on disk until the
//! controller confirms that all hosts have switched. If the connection ends before that, the agent
//! rolls back. If the agent dies, the next agent rolls back.

pub(crate) mod agent;
pub(crate) mod controller;
mod hooks;
