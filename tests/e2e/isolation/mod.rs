//! One app's trouble must not reach another app, and must be visible.

mod mount;
