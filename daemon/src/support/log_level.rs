//! The level of the daemon's own log, which can change while the daemon runs.

use std::sync::atomic::{AtomicBool, Ordering};

use pmr_core::store::config::{self, DaemonLogLevel};
use pmr_core::store::home::Home;
use tracing::{Level, Metadata};

static DEBUG_ENABLED: AtomicBool = AtomicBool::new(false);

/// Reads `daemon_log_level` from `config.toml` and applies it. This blocks.
///
/// An invalid file leaves the level as it is. Loading the log settings reports that error.
pub(crate) fn apply_configured(home: &Home) {
    if let Ok(level) = config::daemon_log_level(home) {
        DEBUG_ENABLED.store(level == DaemonLogLevel::Debug, Ordering::Relaxed);
    }
}

pub(crate) fn is_enabled(metadata: &Metadata) -> bool {
    *metadata.level() <= Level::INFO || DEBUG_ENABLED.load(Ordering::Relaxed)
}
