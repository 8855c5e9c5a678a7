//! Small helpers that several layers of the daemon share. None of them knows about apps.

pub(crate) mod blocking;
pub(crate) mod clock;
pub(crate) mod environment;
pub(crate) mod files;
pub(crate) mod peer;
pub(crate) mod tls;
