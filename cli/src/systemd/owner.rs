//! Looks up the user whose apps a unit runs, and does file operations with that user's permissions.

use std::ffi::CString;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use nix::unistd::{
    Uid, User, getegid, geteuid, getgroups, initgroups, setegid, seteuid, setgroups,
};
use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};

pub(super) const ROOT_UID: u32 = 0;

/// The user whose apps a unit runs.
pub(crate) struct UnitOwner(User);

impl UnitOwner {
    /// Returns the effective user of this process.
    pub(crate) fn current() -> Result<Self> {
        Self::from_uid(geteuid().as_raw())
    }

    /// Looks up a user by name or by numeric id.
    pub(crate) fn lookup(name: &str) -> Result<Self> {
        let result = match name.parse() {
            Ok(uid) => User::from_uid(Uid::from_raw(uid)),
            Err(_) => User::from_name(name),
        };
        match result.cannot(format_args!("look up the user {name:?}"))? {
            Some(user) => Ok(Self(user)),
            None => Err(Error::new(format!("there is no user {name:?}"))),
        }
    }

    pub(super) fn from_uid(uid: u32) -> Result<Self> {
        Self::lookup(&uid.to_string())
    }

    pub(crate) fn name(&self) -> &str {
        &self.0.name
    }

    pub(crate) fn uid(&self) -> u32 {
        self.0.uid.as_raw()
    }

    pub(crate) fn is_current_user(&self) -> bool {
        self.0.uid == geteuid()
    }

    /// Resolves `path` against the user's home folder.
    pub(crate) fn home_path(&self, path: &str) -> PathBuf {
        self.0.dir.join(path)
    }

    /// Refuses a pmr home that belongs to another user, or that would be created in the folder of
    /// another user other than root. Anyone who can write the saved list decides what the unit
    /// runs.
    pub(crate) fn check_home_ownership(&self, home: &Home) -> Result<()> {
        let nearest_existing =
            home.root().ancestors().find_map(|path| Some((path, path.metadata().ok()?.uid())));
        let Some((path, uid)) = nearest_existing else { return Ok(()) };

        let is_parent_owned_by_root = uid == ROOT_UID && path != home.root();
        if uid == self.uid() || is_parent_owned_by_root {
            return Ok(());
        }

        let other = Self::from_uid(uid).map_or(uid.to_string(), |other| other.0.name);
        let path = path.display();
        let name = self.name();
        Err(Error::new(format!("{path} belongs to {other}, and the unit would run as {name}"))
            .next(format!("Pass `-u {other}`, or set PMR_HOME to a folder of {name}'s")))
    }

    /// Runs `work` with this user's effective ids if the process is root, and otherwise as it is.
    ///
    /// Root then cannot be misled by a symlink that the user has planted, and leaves no file that
    /// the user cannot replace.
    pub(crate) fn run_as<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.is_current_user() || !geteuid().is_root() {
            return work();
        }

        let switch_action = format!("act as {}", self.name());
        let saved_uid = geteuid();
        let saved_gid = getegid();
        let saved_groups = getgroups().cannot(&switch_action)?;

        // The uid changes last and is restored first, because only root can change the groups.
        let name = CString::new(self.name()).cannot(&switch_action)?;
        initgroups(&name, self.0.gid).cannot(&switch_action)?;
        setegid(self.0.gid).cannot(&switch_action)?;
        seteuid(self.0.uid).cannot(&switch_action)?;

        let result = work();

        let restore_action = "become root again";
        seteuid(saved_uid).cannot(restore_action)?;
        setegid(saved_gid).cannot(restore_action)?;
        setgroups(&saved_groups).cannot(restore_action)?;
        result
    }
}
