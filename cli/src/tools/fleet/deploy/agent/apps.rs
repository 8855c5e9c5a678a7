//! Finds the release that each app on a host runs from, and restores apps to an earlier state.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use pmr_core::protocol::releases::ProbationReport;
use pmr_core::protocol::report::AppReport;
use pmr_core::protocol::{AppOutcome, ControlCommand};
use pmr_core::spec::HookKind;
use pmr_core::store::home::Home;
use pmr_core::store::saved::SavedApp;
use pmr_core::{Error, Result};
use serde::{Deserialize, Serialize};

use super::deploy_dir::DeployDir;
use crate::client::{self, ReportDetail};
use crate::tools::fleet::ssh::AgentConnection;
use crate::view::Output;

/// How long to wait for a command on an app in the deploy folder, on top of the app's hooks and
/// probation. Each command has timeouts of its own, but it may be waiting for a job that runs for a day.
const BUSY_APP_TIMEOUT: Duration = Duration::from_secs(300);

/// How long to wait for a command on an app outside the deploy folder.
const BUSY_OUTSIDE_APP_TIMEOUT: Duration = Duration::from_secs(30);

const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// An app on the host, with the release that it runs from. The release history stores this type.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct DeployedApp {
    pub(super) saved: SavedApp,
    /// The release that its workers are launched from. `None` for an app outside the deploy folder.
    #[serde(rename = "folder")]
    pub(super) release: Option<String>,
    /// Whether the daemon is running a command on the app.
    #[serde(skip)]
    is_busy: bool,
    #[serde(skip)]
    probation: Option<Box<ProbationReport>>,
}

impl DeployedApp {
    pub(super) fn runs_from(&self, release: &str) -> bool {
        self.release.as_deref() == Some(release)
    }

    fn name(&self) -> &str {
        &self.saved.spec.name
    }

    fn is_in_deploy_dir(&self) -> bool {
        self.release.is_some()
    }

    fn holds_canary(&self) -> bool {
        self.is_in_deploy_dir() && self.probation.as_ref().is_some_and(|it| it.is_held())
    }

    /// Returns how long to wait for a command on the app.
    fn busy_timeout(&self) -> Duration {
        if !self.is_in_deploy_dir() {
            return BUSY_OUTSIDE_APP_TIMEOUT;
        }
        let spec = &self.saved.spec;
        let hooks = HookKind::ALL.into_iter().filter_map(|kind| spec.settings.hook(kind));
        let hook_millis = spec.settings.hook_timeout().0.saturating_mul(hooks.count() as u64);
        BUSY_APP_TIMEOUT + Duration::from_millis(hook_millis.saturating_add(spec.probation().0))
    }

    /// Whether both have the same release and spec, and are both running or both stopped.
    fn has_same_state(&self, other: &Self) -> bool {
        self.release == other.release
            && self.saved.spec == other.saved.spec
            && self.saved.should_run() == other.saved.should_run()
    }
}

/// Reads and changes the apps of the host's daemon.
pub(super) struct HostApps<'a> {
    pub(super) home: &'a Home,
    pub(super) dir: &'a DeployDir,
    pub(super) connection: &'a AgentConnection,
}

impl HostApps<'_> {
    /// Returns every app on the host, including those outside the deploy folder.
    pub(super) fn list(&self) -> Result<Vec<DeployedApp>> {
        let reports = client::list_apps(self.home, Vec::new(), ReportDetail::Environment)?;

        let mut apps = Vec::new();
        for mut report in reports {
            let release = self.find_release(&report);
            let probation = report.probation.take();
            apps.push(DeployedApp {
                release,
                is_busy: report.is_busy,
                probation,
                saved: report.into(),
            });
        }
        Ok(apps)
    }

    /// Waits until the daemon has finished its commands, or for a timeout, and then lists the apps.
    ///
    /// The wait is needed because a reload continues in the daemon after the hook that asked for it
    /// has ended. Apps outside the deploy folder count too, because an app that a reload is moving
    /// into the folder still shows its old path.
    pub(super) fn list_when_idle(&self) -> Result<Vec<DeployedApp>> {
        self.poll_until_idle(|| self.list())
    }

    /// Like [`Self::list_when_idle`], but rejects each new generation in the deploy folder that is on
    /// probation. Going back must not wait for a long probation, nor be refused for a held canary.
    fn reject_probations_and_list(&self) -> Result<Vec<DeployedApp>> {
        self.poll_until_idle(|| {
            for app in self.list()?.iter().filter(|app| app.is_in_deploy_dir()) {
                let Some(probation) = &app.probation else { continue };
                let rollback = ControlCommand::Rollback {
                    targets: vec![app.name().to_owned()],
                    generation: Some(probation.old.generation),
                };
                // This is refused if the app is being rolled back already, which is then waited for.
                if client::send_control(self.home, &Output::quiet(), rollback, true).is_ok() {
                    let (name, new) = (app.name(), probation.new.generation);
                    self.connection.send_progress(&format!("rejected generation {new} of {name}"));
                }
            }
            self.list()
        })
    }

    fn poll_until_idle(
        &self,
        list: impl Fn() -> Result<Vec<DeployedApp>>,
    ) -> Result<Vec<DeployedApp>> {
        client::start_daemon_if_crashed(self.home, &Output::quiet())?;

        let started_at = Instant::now();
        loop {
            let apps = list()?;
            if !apps.iter().any(|app| app.is_busy && started_at.elapsed() < app.busy_timeout()) {
                return Ok(apps);
            }
            thread::sleep(POLL_INTERVAL);
        }
    }

    /// Fails if an app in the deploy folder holds a canary, because its reload would be refused.
    pub(super) fn check_no_canary_is_held(&self) -> Result<()> {
        let apps = self.list_when_idle()?;
        let Some(app) = apps.iter().find(|app| app.holds_canary()) else { return Ok(()) };
        let name = app.saved.spec.quoted_name();
        Err(Error::new(format!("{} holds a canary", app.name()))
            .next(format!("Run `pmr promote {name}` there first, or revert the deploy")))
    }

    /// Returns the apps to their state `before` a switch, and deletes the apps that the switch
    /// added. Only apps that were in the deploy folder then, or are in it now, are changed.
    pub(super) fn restore(&self, before: &[DeployedApp]) -> Result<()> {
        let present = self.reject_probations_and_list()?;

        let mut desired = Vec::new();
        for app in before {
            let is_inside_now =
                find_app(&present, app.name()).is_some_and(DeployedApp::is_in_deploy_dir);
            if app.is_in_deploy_dir() || is_inside_now {
                desired.push(app.clone());
            }
        }

        let added: Vec<&DeployedApp> = present
            .iter()
            .filter(|app| app.is_in_deploy_dir() && find_app(before, app.name()).is_none())
            .collect();
        self.apply(&present, desired, &added)
    }

    /// Gives the apps the specs that were `recorded` for `release`, and leaves no app in any of the
    /// `newer_releases`. An app that is stopped now stays stopped, and one that runs keeps running.
    pub(super) fn revert(
        &self,
        release: &str,
        recorded: &[DeployedApp],
        newer_releases: &[&str],
    ) -> Result<()> {
        let present = self.reject_probations_and_list()?;

        let mut desired = Vec::new();
        for recorded_app in recorded {
            let mut app = recorded_app.clone();
            if let Some(present_app) = find_app(&present, app.name()) {
                // The slots keep their present states, and only the spec goes back.
                app.saved = present_app.saved.clone();
                app.saved.spec = recorded_app.saved.spec.clone();
            }
            desired.push(app);
        }

        let mut to_delete = Vec::new();
        for app in &present {
            let is_in_newer_release = newer_releases.iter().any(|newer| app.runs_from(newer));
            if !is_in_newer_release || find_app(recorded, app.name()).is_some() {
                continue;
            }

            // An app that was added to the process file later is deleted, because the older release
            // may not even have its script. Any other app moves to the older release. If no apps
            // were recorded, there is no way to tell which were added, so all of them move.
            let is_from_process_file = app.saved.spec.file.is_some();
            if is_from_process_file && !recorded.is_empty() {
                to_delete.push(app);
            } else {
                desired.push(DeployedApp { release: Some(release.to_owned()), ..app.clone() });
            }
        }
        self.apply(&present, desired, &to_delete)
    }

    /// Returns the release that holds the app's script or working folder.
    fn find_release(&self, report: &AppReport) -> Option<String> {
        let mut paths: Vec<&Path> = Vec::new();
        if let Some(command) = &report.command {
            paths.push(&command.script);
            paths.push(command.working_folder());
        }
        // An app that has never run has no resolved command, only its settings.
        if let Some(cwd) = &report.settings.cwd {
            paths.push(Path::new(cwd));
        }
        paths.into_iter().find_map(|path| self.dir.release_containing(path))
    }

    /// Deletes the apps in `to_delete`, and brings those in `desired` to their desired state.
    fn apply(
        &self,
        present: &[DeployedApp],
        mut desired: Vec<DeployedApp>,
        to_delete: &[&DeployedApp],
    ) -> Result<()> {
        // An app that is already in its desired state is skipped, because in fork mode a needless
        // reload would be an outage.
        desired.retain(|app| !present.iter().any(|other| other.has_same_state(app)));

        let current = self.dir.current_release()?;
        let (running, stopped): (Vec<_>, Vec<_>) = desired
            .into_iter()
            .map(|app| self.pin_to_release(app, current.as_deref()))
            .partition(SavedApp::should_run);

        let mut names_to_delete = Vec::new();
        for app in to_delete {
            self.connection.send_progress(&format!("deleting {}", app.name()));
            names_to_delete.push(app.name().to_owned());
        }
        // The daemon can add an app in the stopped state only if it does not have that app yet. So
        // an app that is to be stopped is deleted first, and then added again.
        for saved in &stopped {
            let Some(app) = find_app(present, &saved.spec.name) else { continue };
            if app.saved.should_run() {
                self.connection.send_progress(&format!("stopping {}", app.name()));
            }
            names_to_delete.push(app.name().to_owned());
        }

        let mut outcomes = self.delete_apps(names_to_delete)?;
        outcomes.extend(self.add_stopped_apps(&stopped)?);
        outcomes.extend(self.reload_apps(running)?);
        check_outcomes(outcomes)
    }

    /// Returns the app as it is to be sent to the daemon. An app that an earlier deploy left in an
    /// old release gets that release's path as its `cwd`, or else it would follow `current`.
    fn pin_to_release(&self, app: DeployedApp, current: Option<&str>) -> SavedApp {
        let mut saved = app.saved;
        if let Some(release) = app.release.as_deref()
            && Some(release) != current
            && let Some(cwd) = &mut saved.spec.settings.cwd
        {
            *cwd = self.dir.pin_path(cwd, release);
        }
        saved
    }

    fn delete_apps(&self, names: Vec<String>) -> Result<Vec<AppOutcome>> {
        if names.is_empty() {
            return Ok(Vec::new());
        }
        let command = ControlCommand::Delete { targets: names };
        client::send_control(self.home, &Output::quiet(), command, true)
    }

    fn add_stopped_apps(&self, apps: &[SavedApp]) -> Result<Vec<AppOutcome>> {
        let make_command = ControlCommand::Restore;
        client::send_control_in_batches(self.home, &Output::quiet(), apps, make_command, true)
    }

    fn reload_apps(&self, apps: Vec<SavedApp>) -> Result<Vec<AppOutcome>> {
        let specs: Vec<_> = apps.into_iter().map(|app| app.spec).collect();
        for spec in &specs {
            self.connection.send_progress(&format!("reloading {}", spec.name));
        }

        // pmr 0.2 does not know `Revert`. It has no hooks either, so its `Apply` does the same.
        let is_old_daemon = client::ping(self.home)?.is_some_and(|it| client::is_version_0_2(&it));
        let make_command = |specs| {
            if is_old_daemon {
                ControlCommand::Apply { specs, overlap: true }
            } else {
                ControlCommand::Revert(specs)
            }
        };
        client::send_control_in_batches(self.home, &Output::quiet(), &specs, make_command, true)
    }
}

fn find_app<'a>(apps: &'a [DeployedApp], name: &str) -> Option<&'a DeployedApp> {
    apps.iter().find(|app| app.name() == name)
}

/// Fails with one line for each app whose command failed.
fn check_outcomes(outcomes: Vec<AppOutcome>) -> Result<()> {
    let mut messages = Vec::new();
    for outcome in outcomes {
        if let Some(error) = outcome.error {
            messages.push(format!("{}: {}", outcome.app, error.cause));
        }
    }
    Error::all(messages)
}
