//! `pmr doctor`: checks for common problems and suggests fixes. It starts no daemon and changes
//! nothing.

mod apps;
mod finding;
mod machine;
mod setup;

use std::sync::mpsc;
use std::time::Duration;

use finding::{Finding, FindingSeverity};
use pmr_core::plan::Plan;
use pmr_core::protocol::DaemonInfo;
use pmr_core::protocol::report::AppReport;
use pmr_core::spec::Spec;
use pmr_core::store::home::Home;
use pmr_core::store::saved::SavedApp;
use pmr_core::{Context, Error, Result};
use serde::{Deserialize, Serialize};

use crate::client::{self, ReportDetail};
use crate::view::{self, AnsiStyle, EarlyExit, Output};

/// A finding, with the name of the check that produced it.
#[derive(Serialize)]
struct NamedFinding {
    check: &'static str,
    #[serde(flatten)]
    finding: Finding,
}

/// An app, and the result of resolving its spec as a new start would.
struct PlannedApp<'a> {
    spec: &'a Spec,
    plan: Result<Plan>,
}

/// What the daemon reports. Both fields are empty if no daemon runs.
#[derive(Default)]
struct DaemonSnapshot {
    info: Option<DaemonInfo>,
    apps: Vec<AppReport>,
}

/// Runs every check, and fails if any finds a fault.
///
/// The check of interception starts this command again with `trial_server` set, as its test server.
pub(crate) fn run(home: &Home, output: &Output, trial_server: bool) -> Result<(), EarlyExit> {
    if trial_server {
        pmr_daemon::self_test::be_server().cannot("run the test server")?;
        return Ok(());
    }

    let findings = run_checks(home);
    if output.json {
        output.print_json(&findings)?;
    } else {
        for finding in &findings {
            print_finding(output, finding)?;
        }
    }

    let has_fault = findings.iter().any(|named| named.finding.severity == FindingSeverity::Fault);
    if has_fault { Err(EarlyExit::Reported) } else { Ok(()) }
}

fn run_checks(home: &Home) -> Vec<NamedFinding> {
    let (daemon, daemon_error) = match query_daemon(home) {
        Ok(daemon) => (daemon, None),
        Err(error) => (DaemonSnapshot::default(), Some(error)),
    };
    let (specs, saved_list_error) = match load_specs(home, &daemon) {
        Ok(specs) => (specs, None),
        Err(error) => (Vec::new(), Some(error)),
    };
    let planned_apps = plan_apps(&specs, home);

    let checks = [
        ("daemon", vec![setup::check_daemon(home, daemon.info.as_ref(), daemon_error)]),
        ("home", setup::check_home(home, saved_list_error)),
        ("boot", setup::check_boot(home, &specs)),
        ("hand-overs", machine::check_port_sharing(&planned_apps)),
        ("open files", machine::check_open_files(daemon.info.as_ref(), &daemon.apps)),
        ("watches", vec![machine::check_inotify(&specs)]),
        ("disk", check_disks(home, &daemon.apps)),
        ("programs", apps::check_programs(&planned_apps)),
        ("workers", apps::check_workers(&daemon.apps)),
        ("releases", apps::check_releases(&daemon.apps)),
        ("logs", apps::check_logs(&daemon.apps)),
    ];

    let mut named_findings = Vec::new();
    for (check, findings) in checks {
        named_findings.extend(findings.into_iter().map(|finding| NamedFinding { check, finding }));
    }
    named_findings
}

/// Resolves each spec on a thread of its own, because an app's files may be on a mount that hangs.
fn plan_apps<'a>(specs: &'a [Spec], home: &Home) -> Vec<PlannedApp<'a>> {
    let plan = |spec: &Spec| {
        let (spec, home) = (spec.clone(), home.clone());
        with_timeout(move || pmr_daemon::check(&spec, &home)).unwrap_or_else(|| {
            Err(Error::new("its files do not answer").next("Check the mount that they are on"))
        })
    };
    specs.iter().map(|spec| PlannedApp { spec, plan: plan(spec) }).collect()
}

fn check_disks(home: &Home, apps: &[AppReport]) -> Vec<Finding> {
    let (home, apps) = (home.clone(), apps.to_vec());
    with_timeout(move || machine::check_disks(&home, &apps)).unwrap_or_else(|| {
        vec![Finding::fault(
            "a disk with log files does not answer",
            "Check the mounts in /proc/mounts",
        )]
    })
}

/// Runs `work` on a thread of its own. Returns `None` if it takes so long that it probably hangs.
fn with_timeout<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    const TIMEOUT: Duration = Duration::from_secs(3);

    let (sender, receiver) = mpsc::channel();
    std::thread::Builder::new().spawn(move || sender.send(work())).ok()?;
    receiver.recv_timeout(TIMEOUT).ok()
}

fn query_daemon(home: &Home) -> Result<DaemonSnapshot> {
    let info = client::ping(home)?;
    let apps = client::list_apps(home, Vec::new(), ReportDetail::Environment)?;
    Ok(DaemonSnapshot { info, apps })
}

/// Returns the specs of the daemon's apps. With no daemon, returns those the next boot would start.
fn load_specs(home: &Home, daemon: &DaemonSnapshot) -> Result<Vec<Spec>> {
    if daemon.info.is_none() {
        return read_saved_specs(home);
    }
    Ok(daemon.apps.iter().map(|app| SavedApp::from(app.clone()).spec).collect())
}

/// Reads the saved live list.
///
/// This does not use [`pmr_core::store::saved::load`], which renames a damaged file. `pmr doctor`
/// must change nothing.
fn read_saved_specs(home: &Home) -> Result<Vec<Spec>> {
    #[derive(Deserialize)]
    struct SavedAppsFile {
        apps: Vec<SavedApp>,
    }

    let path = home.live_list();
    if !path.exists() {
        return Ok(Vec::new());
    }

    let action = format!("read {}", path.display());
    let text = std::fs::read_to_string(&path).cannot(&action)?;
    // The parser's message is dropped, because it may quote the file, which holds secrets.
    let list: SavedAppsFile = serde_json::from_str(text.trim_start_matches('\u{feff}'))
        .map_err(|_| "it is damaged, or from a newer pmr")
        .cannot(&action)?;
    Ok(list.apps.into_iter().map(|app| app.spec).collect())
}

/// Prints a finding in three columns: severity, check and message. Its fix goes below the message.
fn print_finding(output: &Output, named: &NamedFinding) -> Result<(), EarlyExit> {
    const SEVERITY_WIDTH: usize = 7;
    const CHECK_WIDTH: usize = 10;

    let NamedFinding { check, finding } = named;
    let (severity, style) = match finding.severity {
        FindingSeverity::Ok if output.silent => return Ok(()),
        FindingSeverity::Ok => ("ok", AnsiStyle::DIM),
        FindingSeverity::Warning => ("warning", AnsiStyle::YELLOW),
        FindingSeverity::Fault => ("fault", AnsiStyle::RED),
    };
    let severity = output.stdout.paint(style, &format!("{severity:SEVERITY_WIDTH$}"));
    let message = view::sanitize(&finding.message);
    output.print_line(format_args!("{severity}  {check:CHECK_WIDTH$}  {message}"))?;

    if let Some(fix) = &finding.fix {
        output
            .print_escaped(format_args!("{:SEVERITY_WIDTH$}  {:CHECK_WIDTH$}  {fix}.", "", ""))?;
    }
    Ok(())
}
