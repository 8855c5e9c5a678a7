//! One app's trouble must not reach another app, and must be visible.

mod bystander;
mod hand_over;
mod launches;
mod log_disk;
mod mount;
mod waits;
