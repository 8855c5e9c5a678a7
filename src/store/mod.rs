//! pmr's home folder, and the files in it that both the daemon and the command line use.

pub mod atomic_file;
pub mod config;
pub mod home;
pub mod open_folder;
pub mod release_folder;
pub mod saved;
