//! Installing pmr: its packages, shell completion and man pages.

mod completion;
mod packages;
