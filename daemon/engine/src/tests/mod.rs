//! Tests the engine in simulated time, against the simulated machine in [`world`].

mod autoscale;
mod dependencies;
mod display;
mod failed_starts;
mod finishing_requests;
mod health;
mod hooks;
mod loading;
mod probation;
mod property;
mod renames;
mod restarts;
mod rollouts;
mod scheduled_jobs;
mod triggers;
mod world;
