//! Resolves the `user` and `group` settings into numeric ids.

use std::ffi::CString;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::stat::Mode;
use nix::unistd::{Gid, Group, Uid, User, getegid, geteuid, getgrouplist};
use serde::{Deserialize, Serialize};

use crate::spec::{Environment, Settings};
use crate::{Context, Error, Result};

/// The user and groups that a root daemon runs an app as.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UserIdentity {
    pub uid: u32,
    pub gid: u32,
    /// The supplementary groups, including `gid`.
    pub groups: Vec<u32>,
    /// The user's name and home folder, if `user` is set and has an account.
    pub login: Option<(String, PathBuf)>,
}

impl UserIdentity {
    /// Looks up the app's user and group. Returns `None` if the app keeps the credentials of the
    /// current process.
    pub fn resolve(settings: &Settings) -> Result<Option<Self>> {
        if settings.user.is_none() && settings.group.is_none() {
            return Ok(None);
        }

        let (uid, account) = match &settings.user {
            Some(user) => find_user(user)?,
            None => (geteuid(), None),
        };
        let gid = match (&settings.group, &account) {
            (Some(group), _) => find_group(group)?,
            (None, Some(account)) => account.gid,
            (None, None) => {
                return Err(Error::new(format!("uid {uid} has no account, and so no group"))
                    .next("Give a group too"));
            }
        };

        if !geteuid().is_root() {
            let changes_user = uid != geteuid();
            let changes_group = settings.group.is_some() && gid != getegid();
            if changes_user || changes_group {
                return Err(Error::new("only root can run an app as another user or group")
                    .next("Run pmr as root, or leave out user and group"));
            }
            return Ok(None);
        }

        let groups = match &account {
            Some(account) => list_groups(account, gid)?,
            None => vec![gid],
        };
        Ok(Some(Self {
            uid: uid.as_raw(),
            gid: gid.as_raw(),
            groups: groups.into_iter().map(Gid::as_raw).collect(),
            login: account.map(|account| (account.name, account.dir)),
        }))
    }

    /// Removes the folders that this user cannot enter from `PATH`, such as those in root's home.
    pub(super) fn remove_inaccessible_path_entries(&self, env: &mut Environment) {
        let Some(search_path) = env.get("PATH") else { return };
        let accessible = std::env::split_paths(search_path).filter(|path| self.can_access(path));
        if let Ok(search_path) = std::env::join_paths(accessible) {
            env.set("PATH", search_path);
        }
    }

    /// Whether this user may enter `folder` and each folder above it. Missing folders are ignored.
    pub fn can_access(&self, folder: &Path) -> bool {
        folder
            .ancestors()
            .filter_map(|ancestor| ancestor.metadata().ok())
            .all(|metadata| self.has_search_permission(&metadata))
    }

    fn has_search_permission(&self, folder: &Metadata) -> bool {
        if Uid::from_raw(self.uid).is_root() {
            return true;
        }

        let required_bit = if folder.uid() == self.uid {
            Mode::S_IXUSR
        } else if self.groups.contains(&folder.gid()) {
            Mode::S_IXGRP
        } else {
            Mode::S_IXOTH
        };
        Mode::from_bits_truncate(folder.mode()).contains(required_bit)
    }
}

/// Parses a numeric uid or gid.
///
/// `u32::MAX` is rejected. The kernel takes that id to mean "no change", which would leave the app
/// running as root.
fn parse_id(text: &str) -> Option<u32> {
    text.parse().ok().filter(|&id| id != u32::MAX)
}

/// Finds a user by name or else by number. A number is valid even if it has no account.
fn find_user(name: &str) -> Result<(Uid, Option<User>)> {
    let action = format!("look up the user {name}");
    if let Some(account) = User::from_name(name).cannot(&action)? {
        return Ok((account.uid, Some(account)));
    }

    let Some(uid) = parse_id(name).map(Uid::from_raw) else {
        return Err(Error::new(format!("there is no user {name:?}")));
    };
    let account = User::from_uid(uid).cannot(&action)?;
    Ok((uid, account))
}

/// Finds a group by name or else by number.
fn find_group(name: &str) -> Result<Gid> {
    if let Some(group) = Group::from_name(name).cannot(format_args!("look up the group {name}"))? {
        return Ok(group.gid);
    }
    match parse_id(name) {
        Some(gid) => Ok(Gid::from_raw(gid)),
        None => Err(Error::new(format!("there is no group {name:?}"))),
    }
}

/// Returns `primary_gid` and the groups of which `account` is a member.
fn list_groups(account: &User, primary_gid: Gid) -> Result<Vec<Gid>> {
    let action = format!("list the groups of {}", account.name);
    let name = CString::new(account.name.as_str()).cannot(&action)?;
    getgrouplist(&name, primary_gid).cannot(&action)
}
