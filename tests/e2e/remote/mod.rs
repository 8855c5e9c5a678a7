//! `pmr deploy` and `pmr --host`, against two real SSH servers on loopback.

mod deploy;
mod faults;
mod fleet;
mod hosts;
mod mishaps;
