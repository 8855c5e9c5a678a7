//! The user that an app runs as.

use std::ffi::CString;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use nix::unistd::{Gid, Group, Uid, User, getegid, geteuid, getgrouplist};
use serde::{Deserialize, Serialize};

use crate::spec::{Environment, Settings};
use crate::{Context, Error, Result};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UserIdentity {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    /// The user's name and home folder.
    pub login: Option<(String, PathBuf)>,
}

impl UserIdentity {
    /// `None` if the app is to run as whoever resolves it.
    pub(super) fn resolve(settings: &Settings) -> Result<Option<Self>> {
        let (user, group) = (settings.user.as_deref(), settings.group.as_deref());
        let (uid, account) = user.map_or(Ok((geteuid(), None)), find_user)?;
        let gid = match (group, &account) {
            (Some(group), _) => find_group(group)?,
            (None, Some(account)) => account.gid,
            (None, None) if user.is_none() => return Ok(None),
            (None, None) => {
                return Err(Error::new(format!("uid {uid} has no account, and so no group"))
                    .next("Give a group too"));
            }
        };
        if !geteuid().is_root() {
            return if uid == geteuid() && (group.is_none() || gid == getegid()) {
                Ok(None)
            } else {
                Err(Error::new("only root can run an app as another user or group")
                    .next("Run pmr as root, or leave out user and group"))
            };
        }

        let mut groups = vec![gid];
        if let Some(account) = &account {
            let act = format!("list the groups of {}", account.name);
            groups = getgrouplist(&CString::new(account.name.as_str()).cannot(&act)?, gid)
                .cannot(&act)?;
        }
        Ok(Some(Self {
            uid: uid.as_raw(),
            gid: gid.as_raw(),
            groups: groups.into_iter().map(Gid::as_raw).collect(),
            login: account.map(|account| (account.name, account.dir)),
        }))
    }

    /// Takes out of PATH the folders that this user cannot enter, such as those in root's home.
    pub(super) fn narrow_search_path(&self, env: &mut Environment) {
        let may_enter = |folder: Metadata| {
            let shift = if folder.uid() == self.uid {
                6
            } else {
                3 * u32::from(self.groups.contains(&folder.gid()))
            };
            self.uid == 0 || folder.mode() >> shift & 1 == 1
        };
        let is_reachable = |folder: &PathBuf| {
            folder.ancestors().filter_map(|part| part.metadata().ok()).all(may_enter)
        };
        let narrowed = env.get("PATH").and_then(|path| {
            std::env::join_paths(std::env::split_paths(path).filter(is_reachable)).ok()
        });
        narrowed.into_iter().for_each(|path| env.set("PATH", path));
    }
}

/// To the kernel the highest id means "no change", which would leave the app running as root.
fn id(text: &str) -> Option<u32> {
    text.parse().ok().filter(|&id| id != u32::MAX)
}

fn find_user(name: &str) -> Result<(Uid, Option<User>)> {
    let act = format!("look up the user {name}");
    match (User::from_name(name).cannot(&act)?, id(name).map(Uid::from_raw)) {
        (Some(account), _) => Ok((account.uid, Some(account))),
        (None, Some(uid)) => Ok((uid, User::from_uid(uid).cannot(&act)?)),
        (None, None) => Err(Error::new(format!("there is no user {name:?}"))),
    }
}

fn find_group(name: &str) -> Result<Gid> {
    let named = Group::from_name(name).cannot(format_args!("look up the group {name}"))?;
    let gid = named.map(|group| group.gid).or(id(name).map(Gid::from_raw));
    gid.ok_or_else(|| Error::new(format!("there is no group {name:?}")))
}
