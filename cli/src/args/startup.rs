//! Arguments of `pmr startup` and `pmr unstartup`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

#[derive(Args)]
pub(crate) struct StartupArgs {
    #[command(flatten)]
    pub(crate) unit: UnitArgs,
    /// At boot, wait until the network is up
    #[arg(long, conflicts_with = "user_unit")]
    pub(crate) wait_ip: bool,
    /// Print the unit, and change nothing
    #[arg(long)]
    pub(crate) print: bool,
}

#[derive(Args)]
pub(crate) struct UnitArgs {
    /// The init system
    pub(crate) platform: Option<InitSystem>,
    /// Whose apps the unit runs [default: yours]
    #[arg(short, long)]
    pub(crate) user: Option<String>,
    /// The folder that holds that user's .pmr
    #[arg(long, value_name = "FOLDER")]
    pub(crate) hp: Option<PathBuf>,
    /// The unit's name [default: pmr-USER, or pmr for a user unit]
    #[arg(long, value_name = "NAME")]
    pub(crate) service_name: Option<String>,
    /// A unit of your own systemd, with lingering; it needs no root
    #[arg(long, conflicts_with = "user")]
    pub(crate) user_unit: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum InitSystem {
    /// Whichever runs; the default
    #[value(aliases = ["ubuntu", "debian", "centos", "arch", "oracle", "amazon"])]
    Auto,
    /// Even if it does not run now, as in an image
    Systemd,
    /// Only name the command that it must run
    #[value(aliases = ["openrc", "runit", "s6", "systemv", "upstart", "launchd", "rcd", "rcd-openbsd", "smf"])]
    Other,
}
