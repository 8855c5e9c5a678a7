//! Small helpers that several layers of the daemon share. None of them knows about apps.

pub(crate) mod blocking;
pub(crate) mod bounded_call;
pub(crate) mod clock;
pub(crate) mod direct_log;
pub(crate) mod environment;
pub(crate) mod log_level;
pub(crate) mod mounts;
pub(crate) mod tls;
