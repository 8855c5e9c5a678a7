//! The engine in simulated time.

mod autoscale;
mod display;
mod health;
mod order;
mod property;
mod restarts;
mod rollouts;
mod triggers;
mod world;
