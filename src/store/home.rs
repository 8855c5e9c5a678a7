//! Locates the home folder, and names every file in it.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;

use crate::{Context, Error, Result};

const SOCKET_NAME: &str = "pmr.sock";
const STICKY_BIT: u32 = 0o1000;

/// The size of `sun_path` in a Unix socket address, less the terminating NUL.
const MAX_SOCKET_PATH_BYTES: usize = 107;

/// The folder that holds one daemon's socket, pid file, saved lists and logs.
#[derive(Clone, Debug)]
pub struct Home {
    root: PathBuf,
}

impl Home {
    /// Returns `$PMR_HOME`, or else `~/.pmr`. The folder is not created or checked.
    pub fn locate() -> Result<Self> {
        let root = match std::env::var_os("PMR_HOME").filter(|path| !path.is_empty()) {
            Some(path) => PathBuf::from(path),
            None => std::env::home_dir()
                .ok_or_else(|| Error::new("you have no home folder").next("Set PMR_HOME"))?
                .join(".pmr"),
        };
        Self::at(&root)
    }

    /// Returns the home at `root`, made absolute. Fails if the path is not UTF-8.
    pub fn at(root: &Path) -> Result<Self> {
        if root.to_str().is_none() {
            return Err(Error::new(format!("{} is not valid UTF-8", root.display()))
                .next("Set PMR_HOME to another folder"));
        }
        let root = std::path::absolute(root).cannot(format_args!("locate {}", root.display()))?;
        Ok(Self { root })
    }

    /// Creates the folder if it is missing, checks that this user owns it, and sets its mode to
    /// 0700.
    pub fn prepare(&self) -> Result<()> {
        let root = self.root.display();
        create_private_folder(&self.root)
            .map_err(|error| error.next("Set PMR_HOME to a folder that you can write to"))?;

        let metadata = fs::metadata(&self.root).cannot(format_args!("inspect {root}"))?;
        let owner = metadata.uid();
        if owner != geteuid().as_raw() {
            return Err(Error::new(format!("{root} belongs to another user (uid {owner})"))
                .next("Run pmr as that user, or set PMR_HOME to a folder of your own"));
        }
        // The sticky bit marks a shared folder such as /tmp, whose mode must not be changed.
        if metadata.mode() & STICKY_BIT != 0 {
            return Err(Error::new(format!("{root} is a folder that many users share"))
                .next("Set PMR_HOME to a folder for pmr alone"));
        }

        fs::set_permissions(&self.root, Permissions::from_mode(0o700))
            .cannot(format_args!("make {root} private"))?;
        create_private_folder(&self.logs())
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Calls `use_path` with a path to the control socket that fits in a socket address.
    ///
    /// If the real path is too long, the path goes through `/proc/self/fd` and is valid only during
    /// the call.
    pub fn with_socket_path<T>(
        &self,
        use_path: impl FnOnce(&Path) -> io::Result<T>,
    ) -> io::Result<T> {
        if self.socket().as_os_str().len() <= MAX_SOCKET_PATH_BYTES {
            return use_path(&self.socket());
        }
        let folder = File::open(&self.root)?;
        use_path(Path::new(&format!("/proc/self/fd/{}/{SOCKET_NAME}", folder.as_raw_fd())))
    }

    /// The control socket. To bind or connect, use [`Self::with_socket_path`].
    pub fn socket(&self) -> PathBuf {
        self.root.join(SOCKET_NAME)
    }

    /// The file that holds the daemon's pid.
    pub fn pid_file(&self) -> PathBuf {
        self.root.join("pmr.pid")
    }

    /// The file that stays locked for as long as the keeper or its daemon runs.
    pub fn lock_file(&self) -> PathBuf {
        self.root.join("pmr.lock")
    }

    /// The daemon's own log.
    pub fn daemon_log(&self) -> PathBuf {
        self.root.join("pmr.log")
    }

    /// The script that Node loads before every app.
    pub fn preload(&self) -> PathBuf {
        self.root.join("preload.cjs")
    }

    /// The script that Ruby loads before an app. Ruby may look it up by its name alone, so the name
    /// must differ from those of the app's own files.
    pub fn ruby_preload(&self) -> PathBuf {
        self.root.join("pmr-preload.rb")
    }

    /// The log of all apps' lifecycle events, with one JSON object on each line.
    pub fn event_log(&self) -> PathBuf {
        self.root.join("events.log")
    }

    /// The daemon-wide settings, which [`super::config`] reads.
    pub fn config(&self) -> PathBuf {
        self.root.join("config.toml")
    }

    /// The folder that has a subfolder for each [`crate::logs::LogManifest`].
    pub fn log_index_dir(&self) -> PathBuf {
        self.root.join("index")
    }

    /// The folder for the frozen copies of apps' folders, and their records.
    pub fn frozen_copies(&self) -> PathBuf {
        self.root.join("copies")
    }

    /// The default folder for workers' pid files.
    pub fn pids(&self) -> PathBuf {
        self.root.join("pids")
    }

    /// The folder that has a file with the past generations of each app.
    pub fn history_dir(&self) -> PathBuf {
        self.root.join("history")
    }

    /// The list of apps that `pmr save` writes.
    pub fn snapshot(&self) -> PathBuf {
        self.root.join("snapshot.json")
    }

    /// The list of apps that the daemon rewrites after every change.
    pub fn live_list(&self) -> PathBuf {
        self.root.join("state.json")
    }

    /// The record of running processes, by which a later daemon finds workers that were left
    /// behind. A clean shutdown removes the file.
    pub fn running_workers_file(&self) -> PathBuf {
        self.root.join("roster.json")
    }

    /// The folder of the `NOTIFY_SOCKET` sockets, on which workers report that they are ready.
    pub fn notify_sockets(&self) -> PathBuf {
        self.root.join("notify")
    }

    /// The default folder for apps' log files.
    pub fn logs(&self) -> PathBuf {
        self.root.join("logs")
    }
}

fn create_private_folder(path: &Path) -> Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)
        .cannot(format_args!("create {}", path.display()))
}
