//! Starting at boot: systemd's units, and what logind does to a daemon that has none.

mod logind;
mod owner;
mod program;
mod shell;
mod startup;
mod text;
mod unit;

pub(crate) use logind::logout_warning;
pub(crate) use program::refresh_copy;
pub(crate) use startup::{startup, unstartup};
pub(crate) use unit::unit_of;

/// Whether systemd is this machine's init, by the test that `sd_booted` makes.
pub(crate) fn systemd_runs() -> bool {
    std::path::Path::new("/run/systemd/system").is_dir()
}
