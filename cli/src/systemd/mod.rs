//! Reads, writes and controls the systemd unit that starts pmr at boot, and checks logind's
//! settings.
//!
//! `pmr startup` installs the unit. The client starts the daemon through the unit if there is one.

mod binary;
mod config_files;
mod logind;
mod owner;
mod shell;
mod unit;
mod unit_file;

pub(crate) use binary::{
    binary_copy_path, create_binary_copy, installed_binary, refresh_binary_copy,
    remove_binary_copy, write_atomically,
};
pub(crate) use logind::{enable_linger, logout_warning};
pub(crate) use owner::UnitOwner;
pub(crate) use shell::shell_quote;
pub(crate) use unit::{ServiceManager, SystemdUnit, find_unit, is_plain_name_char};
pub(crate) use unit_file::UnitTemplate;

/// Whether systemd is this machine's init system. This is the check that `sd_booted` makes.
pub(crate) fn is_running() -> bool {
    std::path::Path::new("/run/systemd/system").is_dir()
}
