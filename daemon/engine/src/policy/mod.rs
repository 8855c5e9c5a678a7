//! The rules by which the engine acts without a command, and by which apps wait for each other.

pub(crate) mod autoscale;
pub(crate) mod backoff;
pub(crate) mod dependencies;
pub(crate) mod failed_starts;
pub(crate) mod health;
pub(crate) mod loading;
mod memory;
pub(crate) mod restart;
mod scheduled_jobs;
mod shut_down_socket;
