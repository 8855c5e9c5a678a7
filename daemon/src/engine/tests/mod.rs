//! The engine in simulated time.

mod property;
mod restarts;
mod rollouts;
mod triggers;
mod world;
