//! Prints the releases that each host has, and the apps that run from each release.

use serde::Serialize;

use crate::tools::fleet::protocol::HostStatus;
use crate::tools::fleet::ssh::RemoteHost;
use crate::view::{self, EarlyExit, Output};

const COLUMN_TITLES: [&str; 5] = ["host", "age", "release", "subject", "apps"];

/// The table cuts a commit's subject to this length.
const MAX_SUBJECT_CHARS: usize = 50;

/// A host and the status that it reported.
pub(super) struct HostReport<'a> {
    pub(super) host: &'a RemoteHost,
    /// `None` if the host did not reply.
    pub(super) status: Option<HostStatus>,
}

/// One release on one host. `--json` prints these fields, so their names must not change.
#[derive(Default, Serialize)]
struct StatusRow<'a> {
    host: &'a str,
    is_reached: bool,
    /// How many releases `revert` must go back to reach this one. The current release has age 0.
    age: Option<usize>,
    release: Option<&'a str>,
    commit: Option<&'a str>,
    subject: Option<&'a str>,
    /// The apps that run from this release.
    apps: Vec<&'a str>,
}

/// Prints each host's release of this `age`, or all of its releases if `age` is `None`.
pub(super) fn print(
    output: &Output,
    reports: &[HostReport],
    age: Option<usize>,
) -> Result<(), EarlyExit> {
    let rows: Vec<StatusRow> = reports.iter().flat_map(|report| host_rows(report, age)).collect();
    if output.json {
        return output.print_json(&rows);
    }

    let cells = rows.iter().map(StatusRow::cells);
    output.print_line(view::format_table(&COLUMN_TITLES, cells, output.stdout))
}

/// Warns of apps that do not run from the current release, and of hosts that did not reply.
pub(super) fn print_warnings(output: &Output, reports: &[HostReport]) {
    for HostReport { host, status } in reports {
        let Some(status) = status else { continue };
        for (app, release) in &status.running_apps {
            if !status.is_current(release) {
                output.warn_always(&format!("{}: {app} still runs from {release}.", host.name));
            }
        }
    }

    if reports.iter().any(|report| report.status.is_none()) {
        output.print_stderr("A host that was cut off goes back by itself, within a minute.\n");
    }
}

/// Returns the rows of one host. Every host gets at least one row.
fn host_rows<'a>(report: &'a HostReport, age: Option<usize>) -> Vec<StatusRow<'a>> {
    let host = report.host.name.as_str();
    let Some(status) = &report.status else {
        return vec![StatusRow { host, is_reached: false, ..StatusRow::default() }];
    };

    let mut rows = Vec::new();
    for (release_age, release) in release_names_by_age(status).into_iter().enumerate() {
        if age.is_none_or(|age| age == release_age) {
            rows.push(StatusRow::for_release(host, status, release));
        }
    }
    if rows.is_empty() {
        rows.push(StatusRow { host, is_reached: true, ..StatusRow::default() });
    }

    // A report that covers the current release must show every running app, so it also gets a row
    // for any other release that an app runs from.
    if matches!(age, None | Some(0)) {
        for (_, release) in &status.running_apps {
            if !rows.iter().any(|row| row.release == Some(release)) {
                rows.push(StatusRow::for_release(host, status, release));
            }
        }
    }
    rows
}

/// Returns the name of the current release, even if the history does not have it, and then the
/// names of the earlier releases.
fn release_names_by_age(status: &HostStatus) -> Vec<&str> {
    let Some(current) = &status.current else { return Vec::new() };

    let mut names = vec![current.as_str()];
    for release in status.current_and_earlier().into_iter().skip(1) {
        names.push(&release.name);
    }
    names
}

impl<'a> StatusRow<'a> {
    fn for_release(host: &'a str, status: &'a HostStatus, name: &'a str) -> Self {
        let release = status.releases().find(|release| release.name == name);
        let commit = release.map(|release| &release.commit);
        let apps = status
            .running_apps
            .iter()
            .filter(|(_, release)| release == name)
            .map(|(app, _)| app.as_str())
            .collect();

        Self {
            host,
            is_reached: true,
            age: release_names_by_age(status).iter().position(|&release| release == name),
            release: Some(name),
            // The commit id is empty for pm2's checkout.
            commit: commit.map(|commit| commit.id.as_str()).filter(|id| !id.is_empty()),
            subject: commit.map(|commit| commit.subject.as_str()),
            apps,
        }
    }

    /// Returns the row's cells, in the order of [`COLUMN_TITLES`].
    fn cells(&self) -> Vec<String> {
        let age = match self.age {
            Some(0) => "current".to_owned(),
            Some(age) => age.to_string(),
            None => String::new(),
        };
        let release = match self.release {
            Some(release) => release,
            None if self.is_reached => "none",
            None => "unknown",
        };
        let subject = view::sanitize(self.subject.unwrap_or_default());
        let subject = subject.chars().take(MAX_SUBJECT_CHARS).collect();

        vec![self.host.to_owned(), age, release.to_owned(), subject, self.apps.join(", ")]
    }
}
