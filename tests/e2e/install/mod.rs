//! What comes with an installed pmr.

mod completion;
mod packages;
