//! The top-level modules of version 0.2 whose contents are at another path.

pub mod client {
    use std::os::fd::AsFd;

    use nix::sys::socket::UnixCredentials;

    pub use crate::protocol::client::DaemonClient as Client;

    #[deprecated(note = "use `protocol::peer_credentials`")]
    pub fn peer(socket: &impl AsFd) -> nix::Result<UnixCredentials> {
        crate::protocol::peer_credentials(socket)
    }
}

pub mod config {
    pub use crate::store::config::{load, set};
}

pub mod draft {
    pub use crate::store::atomic_file::AtomicFile as Draft;
}

pub mod file {
    pub use crate::process_file::{
        AppEntry as Entry, AppReader as Reader, LoadOptions as Options, ProcessFile,
        is_process_file, nodemon,
    };

    #[deprecated(note = "use `process_file::find_default_file`")]
    pub fn usual_file() -> crate::Result<&'static str> {
        crate::process_file::find_default_file()
    }

    pub mod deploy {
        pub use crate::process_file::deploy::{
            DeployConfig as Deployment, ReleaseConfig as Recipe, SshOptions as Login,
        };

        #[deprecated(note = "use `process_file::deploy::validate_hosts`")]
        pub fn hosts(names: Vec<String>) -> Result<Vec<String>, String> {
            crate::process_file::deploy::validate_hosts(names)
        }
    }
}

pub mod home {
    pub use crate::store::home::Home;
}

pub mod report {
    pub use crate::protocol::report::{
        AppReport, CustomMetric, HealthStatus as Health, LogReport, PastExit,
        ResourceUsage as Usage, SlotReport, SlotStatus as Status, TransportReport,
        UsageSample as Sample, WorkerRow as Row,
    };
}

pub mod saved {
    use std::path::{Path, PathBuf};

    pub use crate::store::saved::{
        LoadedList as Loaded, SavedApp, SavedSlotState as Wish, load, store,
    };

    #[deprecated(note = "use `store::saved::backup_path`")]
    pub fn backup(path: &Path) -> PathBuf {
        crate::store::saved::backup_path(path)
    }
}
