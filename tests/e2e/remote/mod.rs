//! `pmr deploy` and `pmr --host`, against two real SSH servers on loopback.

mod deploy;
mod fleet;
mod host_flag;
mod interruptions;
mod validation;
