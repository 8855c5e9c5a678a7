//! An app that writes what a test tells it to, when it tells it to.

use std::fs;
use std::path::PathBuf;

use super::{Sandbox, until};

/// One worker of `parrot.py`, and whatever replaces it. Each order returns once pmr has read the
/// output, so orders are captured in the order given. The files may lag behind that.
pub(crate) struct Parrot(PathBuf);

impl Sandbox {
    /// Starts the app, and returns its first worker.
    #[track_caller]
    pub(crate) fn parrot(&self, name: &str, flags: &str) -> Parrot {
        self.ok(&format!("start parrot.py --name {name} --settle-time 0 {flags}"));
        self.parrot_at(name, 0)
    }

    /// A worker of an app that is already started.
    #[track_caller]
    pub(crate) fn parrot_at(&self, name: &str, instance: u32) -> Parrot {
        let parrot = Parrot(self.folder().join(format!("{name}-{instance}.cue")));
        parrot.out("");
        parrot
    }
}

impl Parrot {
    /// In one write, if the pipe allows.
    #[track_caller]
    pub(crate) fn out(&self, bytes: impl AsRef<[u8]>) {
        self.cue("out", bytes.as_ref());
    }

    #[track_caller]
    pub(crate) fn err(&self, bytes: impl AsRef<[u8]>) {
        self.cue("err", bytes.as_ref());
    }

    /// Runs a shell line with the worker's streams.
    #[track_caller]
    pub(crate) fn run(&self, line: &str) {
        self.cue("run", line.as_bytes());
    }

    #[track_caller]
    pub(crate) fn exit(&self, code: u8) {
        self.cue("exit", code.to_string().as_bytes());
    }

    #[track_caller]
    fn cue(&self, verb: &str, rest: &[u8]) {
        let draft = self.0.with_extension("draft");
        fs::write(&draft, [verb.as_bytes(), b"\n", rest].concat()).unwrap();
        fs::rename(draft, &self.0).unwrap();
        until(&format!("the app has finished its `{verb}`"), || !self.0.exists());
    }
}
