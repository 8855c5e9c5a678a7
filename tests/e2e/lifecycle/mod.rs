//! The life of the daemon and of an app: starting, restarting, stopping and scaling.

mod daemon;
mod launch;
mod restart_policy;
mod stopping;
mod workers;
