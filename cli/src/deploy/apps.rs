//! The apps that run from a site, and how to put them back as they were.

use std::path::Path;
use std::time::{Duration, Instant};

use pmr_core::home::Home;
use pmr_core::protocol::{Control, Outcome};
use pmr_core::report::AppReport;
use pmr_core::saved::SavedApp;
use pmr_core::{Error, Result};

use super::site::Site;
use crate::inspect::{self, Detail};
use crate::output::Output;
use crate::remote::Link;
use crate::{control, daemon};

/// Every command on an app has its own timeouts, but a job may run for a day.
const SETTLING_PATIENCE: Duration = Duration::from_secs(300);

pub(super) struct Apps<'a> {
    pub(super) home: &'a Home,
    pub(super) site: &'a Site,
    pub(super) link: &'a Link,
}

/// An app, and the name of the folder that its workers are launched from.
pub(super) struct Resident {
    pub(super) saved: SavedApp,
    pub(super) folder: String,
    is_busy: bool,
}

impl Apps<'_> {
    pub(super) fn list(&self) -> Result<Vec<Resident>> {
        let resident = |app: AppReport| {
            let resolved = app.command.iter().flat_map(|it| [it.script.as_path(), &it.cwd]);
            let typed = app.settings.cwd.iter().map(Path::new);
            let folder = resolved.chain(typed).find_map(|path| self.site.folder_of(path))?;
            Some(Resident { folder, is_busy: app.is_busy, saved: app.into() })
        };
        let all = inspect::apps(self.home, Vec::new(), Detail::Environment)?;
        Ok(all.into_iter().filter_map(resident).collect())
    }

    /// A reload goes on in the daemon, though the hook that asked for it has ended.
    fn settled(&self) -> Result<Vec<Resident>> {
        daemon::revive(self.home, &Output::quiet())?;
        let began = Instant::now();
        loop {
            let apps = self.list()?;
            if !apps.iter().any(|app| app.is_busy) || began.elapsed() > SETTLING_PATIENCE {
                return Ok(apps);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    pub(super) fn record(&self) -> Result<Vec<SavedApp>> {
        Ok(self.settled()?.into_iter().map(|app| app.saved).collect())
    }

    /// Makes the apps what the `record` says, now that `current` has moved. It leaves alone those that
    /// already are: in fork mode a needless reload would be an outage.
    pub(super) fn restore(&self, record: &[SavedApp]) -> Result<()> {
        let (present, current) = (self.settled()?, self.site.current_name()?);
        let is_in_place = |app: &Resident| Some(&app.folder) == current.as_ref();
        let is_as_recorded = |wanted: &&SavedApp| {
            present.iter().any(|app| {
                is_in_place(app)
                    && app.saved.spec == wanted.spec
                    && app.saved.runs() == wanted.runs()
            })
        };
        let (running, resting): (Vec<_>, Vec<_>) =
            record.iter().filter(|app| !is_as_recorded(app)).cloned().partition(SavedApp::runs);
        let find = |name: &str, apps: &[SavedApp]| apps.iter().any(|app| app.spec.name == name);

        // One that the file has gained since may not even have its script here.
        let (mut unwanted, mut by_hand) = (Vec::new(), Vec::new());
        for app in &present {
            let name = app.saved.spec.name.clone();
            if find(&name, &resting) {
                unwanted.push(name);
            } else if find(&name, record) || is_in_place(app) {
            } else if app.saved.spec.file.is_some() || current.is_none() || !app.saved.runs() {
                self.link.progress(&format!("deleting {name}, which that release did not have"));
                unwanted.push(name);
            } else {
                by_hand.push(app.saved.spec.clone());
            }
        }

        let (home, quiet) = (self.home, &Output::quiet());
        let mut outcomes = Vec::new();
        if !unwanted.is_empty() {
            outcomes = control::send(home, quiet, Control::Delete { targets: unwanted }, true)?;
        }
        outcomes.extend(control::send_in_parts(home, quiet, &resting, Control::Restore, true)?);
        let specs = Vec::from_iter(running.into_iter().map(|app| app.spec).chain(by_hand));
        specs.iter().for_each(|spec| self.link.progress(&format!("reloading {}", spec.name)));
        let apply = |specs| Control::Apply { specs, overlap: true };
        outcomes.extend(control::send_in_parts(home, quiet, &specs, apply, true)?);
        let fault = |Outcome { app, error, .. }| Some(format!("{app}: {}", error?.cause));
        Error::all(outcomes.into_iter().filter_map(fault).collect())
    }
}
