//! Says which releases the hosts have, and what runs where.

use serde::Serialize;

use crate::tools::fleet::protocol::{DeployRelease, HostStatus};
use crate::tools::fleet::ssh::RemoteHost;
use crate::view::{
    EarlyExit, Output, {self},
};

#[derive(Serialize)]
struct StatusRow<'a> {
    host: &'a str,
    is_reached: bool,
    /// How far `revert` has to go to get here.
    age: Option<usize>,
    release: Option<&'a str>,
    commit: Option<&'a str>,
    subject: Option<&'a str>,
    /// Those that run from it.
    apps: Vec<&'a str>,
}

/// The release of one `age` on each host, or all of them. A host that was not reached has no standing.
pub(super) fn print(
    output: &Output,
    hosts: &[(&RemoteHost, Option<HostStatus>)],
    age: Option<usize>,
) -> Result<(), EarlyExit> {
    let rows = Vec::from_iter(hosts.iter().flat_map(|(host, it)| rows(host, it.as_ref(), age)));
    if output.json {
        return output.print_json(&rows);
    }
    let cells = |row: &StatusRow| {
        let age = row.age.map(|age| if age == 0 { "current".to_owned() } else { age.to_string() });
        let subject = view::sanitize(row.subject.unwrap_or_default());
        vec![
            row.host.to_owned(),
            age.unwrap_or_default(),
            row.release.unwrap_or(if row.is_reached { "none" } else { "unknown" }).to_owned(),
            subject.chars().take(50).collect(),
            row.apps.join(", "),
        ]
    };
    let titles = ["host", "age", "release", "subject", "apps"];
    output.print_line(view::format_table(&titles, rows.iter().map(cells), output.stdout))
}

fn rows<'a>(
    host: &'a RemoteHost,
    standing: Option<&'a HostStatus>,
    wanted: Option<usize>,
) -> Vec<StatusRow<'a>> {
    let row = |name: Option<&'a str>| {
        let all = standing.into_iter().flat_map(|it| it.history.iter().chain(&it.on_trial));
        let is_it = |release: &&DeployRelease| Some(release.name.as_str()) == name;
        let apps = standing.into_iter().flat_map(|standing| &standing.apps);
        let commit = all.into_iter().find(is_it).map(|release| &release.commit);
        let is_current = name.is_some() && standing.is_some_and(|it| it.current.as_deref() == name);
        StatusRow {
            host: &host.name,
            is_reached: standing.is_some(),
            age: standing
                .and_then(|it| it.current_and_earlier().position(|release| is_it(&release)))
                .or(is_current.then_some(0)),
            release: name,
            commit: commit.map(|commit| commit.id.as_str()).filter(|id| !id.is_empty()),
            subject: commit.map(|commit| commit.subject.as_str()),
            apps: apps.filter(|(_, it)| Some(it.as_str()) == name).map(|(app, _)| &**app).collect(),
        }
    };
    let Some(standing) = standing else { return vec![row(None)] };

    let earlier = standing.current_and_earlier().skip(1).map(|release| release.name.as_str());
    let mut names = Vec::from_iter(standing.current.as_deref().into_iter().chain(earlier));
    if let Some(age) = wanted {
        names = Vec::from_iter(names.get(age).copied());
    }
    let mut rows = Vec::from_iter(names.iter().map(|&name| row(Some(name))));
    rows.extend(names.is_empty().then(|| row(None)));
    // An app that runs from anywhere else must not go unseen.
    for (_, folder) in standing.apps.iter().filter(|_| wanted.is_none_or(|age| age == 0)) {
        if !rows.iter().any(|row| row.release == Some(folder)) {
            rows.push(row(Some(folder)));
        }
    }
    rows
}
