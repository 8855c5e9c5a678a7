//! The folder that holds one daemon's socket, pid file and logs.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;

use crate::{Context, Error, Result};

const SOCKET: &str = "pmr.sock";
const STICKY_BIT: u32 = 0o1000;

#[derive(Clone, Debug)]
pub struct Home {
    root: PathBuf,
}

impl Home {
    /// `$PMR_HOME`, or else `~/.pmr`. Touches nothing.
    pub fn locate() -> Result<Self> {
        let root = match std::env::var_os("PMR_HOME").filter(|path| !path.is_empty()) {
            Some(path) => PathBuf::from(path),
            None => std::env::home_dir()
                .ok_or_else(|| Error::new("you have no home folder").next("Set PMR_HOME"))?
                .join(".pmr"),
        };
        Self::at(&root)
    }

    pub fn at(root: &Path) -> Result<Self> {
        if root.to_str().is_none() {
            return Err(Error::new(format!("{} is not valid UTF-8", root.display()))
                .next("Set PMR_HOME to another folder"));
        }
        let root = std::path::absolute(root).cannot(format_args!("locate {}", root.display()))?;
        Ok(Self { root })
    }

    /// Creates the folder if need be, and makes sure that it is ours alone.
    pub fn prepare(&self) -> Result<()> {
        let shown = self.root.display();
        let create = |path: &Path| DirBuilder::new().recursive(true).mode(0o700).create(path);
        create(&self.root)
            .cannot(format_args!("create {shown}"))
            .map_err(|error| error.next("Set PMR_HOME to a folder that you can write to"))?;
        let found = fs::metadata(&self.root).cannot(format_args!("inspect {shown}"))?;
        if found.uid() != geteuid().as_raw() {
            return Err(Error::new(format!(
                "{shown} belongs to another user (uid {})",
                found.uid()
            ))
            .next("Run pmr as that user, or set PMR_HOME to a folder of your own"));
        }
        if found.mode() & STICKY_BIT != 0 {
            return Err(Error::new(format!("{shown} is a folder that many users share"))
                .next("Set PMR_HOME to a folder for pmr alone"));
        }
        fs::set_permissions(&self.root, Permissions::from_mode(0o700))
            .cannot(format_args!("make {shown} private"))?;
        create(&self.logs()).cannot(format_args!("create {}", self.logs().display()))
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Calls `act` with a path to the control socket that fits a socket address, however deep
    /// the home is.
    pub fn with_socket_path<T>(&self, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
        const LONGEST_ADDRESS: usize = 107;
        if self.socket().as_os_str().len() <= LONGEST_ADDRESS {
            return act(&self.socket());
        }
        let folder = File::open(&self.root)?;
        act(Path::new(&format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd())))
    }

    pub fn socket(&self) -> PathBuf {
        self.root.join(SOCKET)
    }

    pub fn pid_file(&self) -> PathBuf {
        self.root.join("pmr.pid")
    }

    /// The file that a keeper and its daemon have locked for as long as either lives.
    pub fn lock_file(&self) -> PathBuf {
        self.root.join("pmr.lock")
    }

    pub fn daemon_log(&self) -> PathBuf {
        self.root.join("pmr.log")
    }

    /// The script that Node loads ahead of every app.
    pub fn preload(&self) -> PathBuf {
        self.root.join("preload.cjs")
    }

    /// Every app's lifecycle events, as lines of JSON.
    pub fn event_log(&self) -> PathBuf {
        self.root.join("events.log")
    }

    pub fn config(&self) -> PathBuf {
        self.root.join("config.toml")
    }

    /// Holds a folder for each [`crate::logs::Ledger`].
    pub fn ledgers(&self) -> PathBuf {
        self.root.join("index")
    }

    pub fn pids(&self) -> PathBuf {
        self.root.join("pids")
    }

    /// What `pmr save` writes.
    pub fn snapshot(&self) -> PathBuf {
        self.root.join("snapshot.json")
    }

    /// The list as it was at its last change.
    pub fn live_list(&self) -> PathBuf {
        self.root.join("state.json")
    }

    /// The processes that run, for a daemon that finds them left behind. An orderly end removes it.
    pub fn roster(&self) -> PathBuf {
        self.root.join("roster.json")
    }

    /// Holds the sockets on which workers report that they are ready.
    pub fn notify_sockets(&self) -> PathBuf {
        self.root.join("notify")
    }

    pub fn logs(&self) -> PathBuf {
        self.root.join("logs")
    }
}
