//! The current binary takes over from the last release: its running apps and its files.
//!
//! `tests/second-tier released` builds that release from git history, and runs these tests.

mod app_states;
mod clusters;
mod deploy_history;
mod logs;
mod saved_lists;
mod settings;
mod upgrade;
