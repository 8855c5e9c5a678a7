//! The user whose apps a unit runs.

use std::ffi::CString;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use nix::unistd::{
    Uid, User, getegid, geteuid, getgroups, initgroups, setegid, seteuid, setgroups,
};
use pmr_core::home::Home;
use pmr_core::{Context, Error, Result};

pub(super) struct Owner(User);

impl Owner {
    pub(super) fn current() -> Result<Self> {
        Self::named(&geteuid().to_string())
    }

    /// By name, or by number.
    pub(super) fn named(name: &str) -> Result<Self> {
        let found = match name.parse() {
            Ok(number) => User::from_uid(Uid::from_raw(number)),
            Err(_) => User::from_name(name),
        };
        let found = found.cannot(format_args!("look up the user {name:?}"))?;
        found.map(Self).ok_or_else(|| Error::new(format!("there is no user {name:?}")))
    }

    pub(super) fn name(&self) -> &str {
        &self.0.name
    }

    pub(super) fn uid(&self) -> u32 {
        self.0.uid.as_raw()
    }

    pub(super) fn is_us(&self) -> bool {
        self.0.uid == geteuid()
    }

    /// A path in the user's home folder.
    pub(super) fn path(&self, relative: &str) -> PathBuf {
        self.0.dir.join(relative)
    }

    /// Refuses a home that is another user's, or would be made in another user's folder: whoever
    /// can write the saved list chooses what the unit runs.
    pub(super) fn claim(&self, home: &Home) -> Result<()> {
        let nearest = home.root().ancestors().find_map(|path| Some((path, path.metadata().ok()?)));
        let Some((path, found)) = nearest else { return Ok(()) };
        if found.uid() == self.uid() || (found.uid() == 0 && path != home.root()) {
            return Ok(());
        }
        let number = found.uid().to_string();
        let other = Self::named(&number).map_or(number, |other| other.0.name);
        let (path, name) = (path.display(), self.name());
        Err(Error::new(format!("{path} belongs to {other}, and the unit would run as {name}"))
            .next(format!("Pass `-u {other}`, or set PMR_HOME to a folder of {name}'s")))
    }

    /// Does `work` with this user's rights, so that root follows no link that the user has planted
    /// and leaves no file that the user cannot replace.
    pub(super) fn act<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.is_us() || !geteuid().is_root() {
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
