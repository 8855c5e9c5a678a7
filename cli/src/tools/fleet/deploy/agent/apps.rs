//! The apps of a host, the releases that they run from, and how to put them back as they were.

use std::path::Path;
use std::time::{Duration, Instant};

use pmr_core::protocol::report::AppReport;
use pmr_core::protocol::{AppOutcome, ControlCommand};
use pmr_core::store::home::Home;
use pmr_core::store::saved::SavedApp;
use pmr_core::{Error, Result};
use serde::{Deserialize, Serialize};

use super::deploy_dir::DeployDir;
use crate::client::{
    ReportDetail, {self},
};
use crate::tools::fleet::ssh::AgentConnection;
use crate::view::Output;

/// Every command on an app has its own timeouts, but a job may run for a day.
const SETTLING_PATIENCE: Duration = Duration::from_secs(300);

const STRANGERS_PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct HostApps<'a> {
    pub(super) home: &'a Home,
    pub(super) site: &'a DeployDir,
    pub(super) link: &'a AgentConnection,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct DeployedApp {
    pub(super) saved: SavedApp,
    /// The release that its workers are launched from, if that is in this site.
    pub(super) folder: Option<String>,
    #[serde(skip)]
    is_busy: bool,
}

impl DeployedApp {
    pub(super) fn name(&self) -> &str {
        &self.saved.spec.name
    }

    pub(super) fn is_in(&self, release: &str) -> bool {
        self.folder.as_deref() == Some(release)
    }

    fn is_like(&self, other: &Self) -> bool {
        let essence = |it: &Self| (it.folder.clone(), it.saved.spec.clone(), it.saved.should_run());
        essence(self) == essence(other)
    }
}

fn named<'a>(apps: &'a [DeployedApp], name: &str) -> Option<&'a DeployedApp> {
    apps.iter().find(|app| app.name() == name)
}

impl HostApps<'_> {
    pub(super) fn list(&self) -> Result<Vec<DeployedApp>> {
        let resident = |app: AppReport| {
            let resolved = app.command.iter().flat_map(|it| [it.script.as_path(), &it.cwd]);
            let typed = app.settings.cwd.iter().map(Path::new);
            let folder = resolved.chain(typed).find_map(|path| self.site.folder_of(path));
            DeployedApp { folder, is_busy: app.is_busy, saved: app.into() }
        };
        let all = client::list_apps(self.home, Vec::new(), ReportDetail::Environment)?;
        Ok(all.into_iter().map(resident).collect())
    }

    /// A reload goes on in the daemon, though the hook that asked for it has ended. One that is to
    /// bring an app into the site does not show as that yet, so other apps count too.
    pub(super) fn settled(&self) -> Result<Vec<DeployedApp>> {
        client::start_daemon_if_crashed(self.home, &Output::quiet())?;
        let began = Instant::now();
        loop {
            let apps = self.list()?;
            let matters =
                |app: &DeployedApp| app.folder.is_some() || began.elapsed() < STRANGERS_PATIENCE;
            if !apps.iter().any(|app| app.is_busy && matters(app))
                || began.elapsed() > SETTLING_PATIENCE
            {
                return Ok(apps);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    /// Makes the apps of the site, and those that have been brought into it, what they were `before`.
    pub(super) fn undo(&self, before: &[DeployedApp]) -> Result<()> {
        let present = self.settled()?;
        let is_ours = |app: &&DeployedApp| {
            app.folder.is_some()
                || named(&present, app.name()).is_some_and(|it| it.folder.is_some())
        };
        let is_new =
            |app: &&DeployedApp| app.folder.is_some() && named(before, app.name()).is_none();
        let wanted = Vec::from_iter(before.iter().filter(is_ours).cloned());
        self.bring_about(&present, wanted, present.iter().filter(is_new))
    }

    /// Gives the apps the settings that they had in `release`, and takes them out of the `newer` ones.
    /// Which of them are stopped stays as it is now.
    pub(super) fn revert(
        &self,
        release: &str,
        then: &[DeployedApp],
        newer: &[String],
    ) -> Result<()> {
        let present = self.settled()?;
        let as_now = |mut app: DeployedApp| {
            if let Some(now) = named(&present, app.name()) {
                let spec = std::mem::replace(&mut app.saved, now.saved.clone()).spec;
                app.saved.spec = spec;
            }
            app
        };
        let is_later = |app: &&DeployedApp| {
            newer.iter().any(|name| app.is_in(name)) && named(then, app.name()).is_none()
        };
        // What a process file has gained may not even have its script there. The rest comes along.
        let (gained, rest): (Vec<_>, Vec<_>) = present
            .iter()
            .filter(is_later)
            .partition(|app| app.saved.spec.file.is_some() && !then.is_empty());
        let moved =
            |app: &DeployedApp| DeployedApp { folder: Some(release.to_owned()), ..app.clone() };
        let wanted = then.iter().cloned().map(as_now).chain(rest.into_iter().map(moved));
        self.bring_about(&present, wanted.collect(), gained.into_iter())
    }

    /// It leaves alone what is already as wanted: in fork mode a needless reload would be an outage.
    fn bring_about<'r>(
        &self,
        present: &[DeployedApp],
        mut wanted: Vec<DeployedApp>,
        unwanted: impl Iterator<Item = &'r DeployedApp>,
    ) -> Result<()> {
        wanted.retain(|app| !present.iter().any(|other| other.is_like(app)));
        let current = self.site.current_name()?;
        let anchored = |DeployedApp { mut saved, folder, .. }| {
            // One that an earlier deploy has left behind would otherwise move to `current`.
            if let (Some(cwd), Some(folder)) =
                (&mut saved.spec.settings.cwd, folder.filter(|it| Some(it) != current.as_ref()))
            {
                *cwd = self.site.pin(cwd, &folder);
            }
            saved
        };
        let (running, resting): (Vec<_>, Vec<_>) =
            wanted.into_iter().map(anchored).partition(SavedApp::should_run);
        let say = |verb: &str, name: &str| self.link.send_progress(&format!("{verb} {name}"));

        // Only an app that is not in the list can be put there without running.
        let mut targets = Vec::from_iter(unwanted.map(|app| app.name().to_owned()));
        targets.iter().for_each(|name| say("deleting", name));
        for app in resting.iter().filter_map(|app| named(present, &app.spec.name)) {
            app.saved.should_run().then(|| say("stopping", app.name()));
            targets.push(app.name().to_owned());
        }
        let (home, quiet) = (self.home, &Output::quiet());
        let mut outcomes = Vec::new();
        if !targets.is_empty() {
            outcomes = client::send_control(home, quiet, ControlCommand::Delete { targets }, true)?;
        }
        outcomes.extend(client::send_control_in_batches(
            home,
            quiet,
            &resting,
            ControlCommand::Restore,
            true,
        )?);
        let specs = Vec::from_iter(running.into_iter().map(|app| app.spec));
        specs.iter().for_each(|spec| say("reloading", &spec.name));
        let apply = |specs| ControlCommand::Apply { specs, overlap: true };
        outcomes.extend(client::send_control_in_batches(home, quiet, &specs, apply, true)?);
        let fault = |AppOutcome { app, error, .. }| Some(format!("{app}: {}", error?.cause));
        Error::all(outcomes.into_iter().filter_map(fault).collect())
    }
}
