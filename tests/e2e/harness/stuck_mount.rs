//! A real mount that a test can make unresponsive, as an NFS mount is when its server is down.

use nix::sys::signal::Signal;

use super::{Process, Sandbox};

impl Sandbox {
    /// Mounts a FUSE mirror of the folder `real` at the folder `mnt`, in a mount namespace that only
    /// this sandbox uses. This needs root, and must come before the daemon starts.
    ///
    /// The test process is outside the namespace, so it reads and writes the files under `real`.
    /// That also works while the mount is stuck.
    pub(crate) fn with_fuse_mount(self) -> Self {
        self.with_mount_holder(
            "mkdir real mnt && exec unshare --mount --propagation private sh -ec '
            exec 3<>/dev/fuse
            mount -n -i -t fuse -o fd=3,rootmode=40000,user_id=0,group_id=0,allow_other none mnt
            exec python3 mirror-fuse.py real <&3 3<&-'",
        )
    }

    /// Stops the FUSE server. Every use of `mnt` then waits, and so does closing a file there.
    #[track_caller]
    pub(crate) fn stall_mount(&self) {
        self.fuse_server().pause();
    }

    /// Has the FUSE server take requests and never answer. Unlike after [`Self::stall_mount`], a
    /// process that waits cannot be killed.
    pub(crate) fn hang_mount(&self) {
        self.write_file("never-answer", "");
    }

    /// Continues the FUSE server, which answers the calls that have been waiting.
    #[track_caller]
    pub(crate) fn resume_mount(&self) {
        self.fuse_server().signal(Signal::SIGCONT);
    }

    #[track_caller]
    fn fuse_server(&self) -> Process {
        self.mount_holder().expect("a sandbox with a FUSE mount")
    }
}
