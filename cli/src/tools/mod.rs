//! The large, self-contained features that commands call into. No tool imports another.

pub(crate) mod dashboard;
pub(crate) mod fleet;
pub(crate) mod kubernetes;
pub(crate) mod metrics;
