//! The user whose apps a unit runs.

use std::ffi::CString;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use nix::unistd::{
    Uid, User, getegid, geteuid, getgroups, initgroups, setegid, seteuid, setgroups,
};
use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};

pub(crate) struct UnitOwner(User);

impl UnitOwner {
    pub(crate) fn current() -> Result<Self> {
        Self::lookup(&geteuid().to_string())
    }

    /// By name, or by number.
    pub(crate) fn lookup(name: &str) -> Result<Self> {
        let found = match name.parse() {
            Ok(number) => User::from_uid(Uid::from_raw(number)),
            Err(_) => User::from_name(name),
        };
        let found = found.cannot(format_args!("look up the user {name:?}"))?;
        found.map(Self).ok_or_else(|| Error::new(format!("there is no user {name:?}")))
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

    /// A path in the user's home folder.
    pub(crate) fn home_path(&self, relative: &str) -> PathBuf {
        self.0.dir.join(relative)
    }

    /// Refuses a home that is another user's, or would be made in another user's folder: whoever
    /// can write the saved list chooses what the unit runs.
    pub(crate) fn check_home_ownership(&self, home: &Home) -> Result<()> {
        let nearest = home.root().ancestors().find_map(|path| Some((path, path.metadata().ok()?)));
        let Some((path, found)) = nearest else { return Ok(()) };
        if found.uid() == self.uid() || (found.uid() == 0 && path != home.root()) {
            return Ok(());
        }
        let number = found.uid().to_string();
        let other = Self::lookup(&number).map_or(number, |other| other.0.name);
        let (path, name) = (path.display(), self.name());
        Err(Error::new(format!("{path} belongs to {other}, and the unit would run as {name}"))
            .next(format!("Pass `-u {other}`, or set PMR_HOME to a folder of {name}'s")))
    }

    /// Does `work` with this user's rights, so that root follows no link that the user has planted
    /// and leaves no file that the user cannot replace.
    pub(crate) fn run_as<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.is_current_user() || !geteuid().is_root() {
            return work();
        }
        let act = format!("act as {}", self.name());
        let (uid, gid, groups) = (geteuid(), getegid(), getgroups().cannot(&act)?);
        initgroups(&CString::new(self.name()).cannot(&act)?, self.0.gid)
            .and_then(|()| setegid(self.0.gid))
            .and_then(|()| seteuid(self.0.uid))
            .cannot(&act)?;
        let result = work();
        seteuid(uid)
            .and_then(|()| setegid(gid))
            .and_then(|()| setgroups(&groups))
            .cannot("become root again")?;
        result
    }
}
