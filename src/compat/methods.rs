//! The methods and associated constants of version 0.2, each forwarding to its replacement.

use std::io;
use std::path::{Path, PathBuf};

use crate::logs::{DateFormat, FileIdentity, LogIndex, LogManifest, WriterInfo};
use crate::process_file::Diagnostic;
use crate::protocol::Request;
use crate::protocol::report::UsageSample;
use crate::spec::{
    CallerContext, DependencyGraph, Environment, Millis, Probe, ProbeAddress, Schedule, Settings,
    WatchOptions,
};
use crate::store::atomic_file::AtomicFile;
use crate::store::home::Home;
use crate::store::saved::{SavedApp, SavedSlotState};

#[doc(hidden)]
impl AtomicFile<'_> {
    #[deprecated(note = "use `commit`")]
    pub fn publish(self) -> io::Result<()> {
        self.commit()
    }

    #[deprecated(note = "use `commit_durably`")]
    pub fn publish_durably(self, backup: &Path) -> io::Result<()> {
        self.commit_durably(backup)
    }
}

#[doc(hidden)]
impl Home {
    #[deprecated(note = "use `log_index_dir`")]
    pub fn ledgers(&self) -> PathBuf {
        self.log_index_dir()
    }

    #[deprecated(note = "use `running_workers_file`")]
    pub fn roster(&self) -> PathBuf {
        self.running_workers_file()
    }
}

#[doc(hidden)]
impl SavedApp {
    #[deprecated(note = "use `should_run`")]
    pub fn runs(&self) -> bool {
        self.should_run()
    }

    #[deprecated(note = "use `mark_idle_slots_running`")]
    pub fn wake(&mut self) {
        self.mark_idle_slots_running();
    }

    #[deprecated(note = "use `slot_states`")]
    pub fn wishes(&self) -> impl Iterator<Item = SavedSlotState> + use<> {
        self.slot_states()
    }
}

#[doc(hidden)]
impl Request {
    #[deprecated(note = "use `is_version_independent`")]
    pub fn is_timeless(&self) -> bool {
        self.is_version_independent()
    }
}

#[doc(hidden)]
impl UsageSample {
    #[deprecated(note = "use `HISTORY_LEN`")]
    pub const KEPT: usize = Self::HISTORY_LEN;
}

#[doc(hidden)]
impl DateFormat {
    #[deprecated(note = "use `DEFAULT_PATTERN`")]
    pub const USUAL: &str = Self::DEFAULT_PATTERN;
}

#[doc(hidden)]
impl LogIndex {
    #[deprecated(note = "use `file_identity`")]
    pub fn describes(&self) -> FileIdentity {
        self.file_identity()
    }
}

#[doc(hidden)]
impl LogManifest {
    #[deprecated(note = "use `add_writer`")]
    pub fn enrol(&mut self, writer: &WriterInfo) -> bool {
        self.add_writer(writer)
    }
}

#[doc(hidden)]
impl CallerContext {
    #[deprecated(note = "use `resolve_path`")]
    pub fn locate(&self, base: &Path, path: &str) -> PathBuf {
        self.resolve_path(base, path)
    }
}

#[doc(hidden)]
impl<'a> DependencyGraph<'a> {
    #[deprecated(note = "use `errors_for`")]
    pub fn faults_of(&self, name: &'a str) -> Vec<String> {
        self.errors_for(name)
    }
}

#[doc(hidden)]
impl Probe {
    #[deprecated(note = "use `resolve_address`")]
    pub fn aim(&self, env: &Environment) -> Result<Option<ProbeAddress>, String> {
        self.resolve_address(env)
    }
}

#[doc(hidden)]
impl Schedule {
    #[deprecated(note = "use `pattern_and_zone`")]
    pub fn in_words(&self) -> Option<(&str, Option<String>)> {
        self.pattern_and_zone()
    }
}

#[doc(hidden)]
impl Settings {
    #[deprecated(note = "use `set_worker_variables`")]
    pub fn number_worker(&self, env: &mut Environment, slot: u32, instance: u32) {
        self.set_worker_variables(env, slot, instance);
    }
}

#[doc(hidden)]
impl WatchOptions {
    #[deprecated(note = "use `DEFAULT_POLL_INTERVAL`")]
    pub const USUAL_POLL: Millis = Self::DEFAULT_POLL_INTERVAL;
}

#[doc(hidden)]
impl Diagnostic {
    #[deprecated(note = "use `format_for_app`")]
    pub fn about(&self, app: &str) -> String {
        self.format_for_app(app)
    }
}
