//! The life of the daemon and of an app: starting, restarting, stopping and scaling.

mod daemon;
mod graceful_signals;
mod launch;
mod loading;
mod restart_policy;
mod stop_signal;
mod stopping;
mod workers;
