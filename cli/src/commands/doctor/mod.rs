//! `pmr doctor`: checks for common problems and suggests fixes. It starts no daemon and changes
//! nothing.

mod apps;
mod machine;
mod setup;

use pmr_core::spec::Spec;
use pmr_core::store::home::Home;
use pmr_core::store::saved::SavedApp;
use pmr_core::{Context, Error, Result};
use serde::{Deserialize, Serialize};

use crate::client::{
    ReportDetail, {self},
};
use crate::view::{
    AnsiStyle, EarlyExit, Output, {self},
};

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum FindingSeverity {
    Ok,
    /// It may come to matter.
    Warning,
    /// Something does not work, or will not at its next start.
    Fault,
}

#[derive(Serialize)]
struct Finding {
    verdict: FindingSeverity,
    message: String,
    fix: Option<String>,
}

impl Finding {
    fn ok(message: impl Into<String>) -> Self {
        Self { verdict: FindingSeverity::Ok, message: message.into(), fix: None }
    }

    fn warning(Error { cause, next_step }: Error) -> Self {
        Self { verdict: FindingSeverity::Warning, message: cause, fix: next_step }
    }

    fn fault(error: Error) -> Self {
        Self { verdict: FindingSeverity::Fault, ..Self::warning(error) }
    }

    fn fault_if(is_grave: bool, error: Error) -> Self {
        if is_grave { Self::fault(error) } else { Self::warning(error) }
    }
}

/// The findings, or the good news if there are none.
fn or_ok(findings: impl IntoIterator<Item = Finding>, message: impl Into<String>) -> Vec<Finding> {
    let findings = Vec::from_iter(findings);
    if findings.is_empty() { vec![Finding::ok(message)] } else { findings }
}

#[derive(Serialize)]
struct NamedFinding {
    check: &'static str,
    #[serde(flatten)]
    finding: Finding,
}

pub(crate) fn run(home: &Home, output: &Output, trial_server: bool) -> Result<(), EarlyExit> {
    if trial_server {
        return Ok(pmr_daemon::trial::be_server()?);
    }

    let entries = examine(home);
    if output.json {
        output.print_json(&entries)?;
    } else {
        entries.iter().try_for_each(|entry| show(output, entry))?;
    }
    let has_fault = entries.iter().any(|entry| entry.finding.verdict == FindingSeverity::Fault);
    if has_fault { Err(EarlyExit::Reported) } else { Ok(()) }
}

fn examine(home: &Home) -> Vec<NamedFinding> {
    let answers = client::ping(home).and_then(|info| {
        Ok((info, client::list_apps(home, Vec::new(), ReportDetail::Environment)?))
    });
    let (info, reports) = answers.clone().unwrap_or_default();
    let specs = match info {
        Some(_) => Ok(reports.iter().map(|app| SavedApp::from(app.clone()).spec).collect()),
        None => saved_specs(home),
    };
    let (specs, unreadable) =
        specs.map_or_else(|error| (Vec::new(), Some(error)), |specs| (specs, None));
    let plans: Vec<_> = specs.iter().map(|spec| (spec, pmr_daemon::check(spec, home))).collect();

    let checks = [
        ("daemon", vec![setup::daemon(home, answers.map(|(info, _)| info))]),
        ("home", setup::home(home, unreadable)),
        ("boot", setup::boot(home, !specs.is_empty())),
        ("hand-overs", machine::hand_overs(&plans)),
        ("open files", machine::open_files(info.as_ref(), &reports)),
        ("watches", vec![machine::watches(&specs)]),
        ("disk", machine::disks(home, &reports)),
        ("programs", apps::programs(&plans)),
        ("workers", apps::workers(&reports)),
        ("logs", apps::logs(&reports)),
    ];
    let entries = |(check, findings): (_, Vec<_>)| {
        findings.into_iter().map(move |finding| NamedFinding { check, finding })
    };
    checks.into_iter().flat_map(entries).collect()
}

/// What the next boot would start. The usual reader will not do: it sets a damaged file aside.
fn saved_specs(home: &Home) -> Result<Vec<Spec>> {
    #[derive(Deserialize)]
    struct SavedAppsFile {
        apps: Vec<SavedApp>,
    }
    let path = home.live_list();
    if !path.exists() {
        return Ok(Vec::new());
    }
    let act = format!("read {}", path.display());
    let text = std::fs::read_to_string(&path).cannot(&act)?;
    // The parser's message may quote the file, which holds secrets.
    let list: SavedAppsFile = serde_json::from_str(text.trim_start_matches('\u{feff}'))
        .map_err(|_| "it is damaged, or from a newer pmr")
        .cannot(&act)?;
    Ok(list.apps.into_iter().map(|app| app.spec).collect())
}

fn show(output: &Output, NamedFinding { check, finding }: &NamedFinding) -> Result<(), EarlyExit> {
    let (word, style) = match finding.verdict {
        FindingSeverity::Ok if output.silent => return Ok(()),
        FindingSeverity::Ok => ("ok     ", AnsiStyle::DIM),
        FindingSeverity::Warning => ("warning", AnsiStyle::YELLOW),
        FindingSeverity::Fault => ("fault  ", AnsiStyle::RED),
    };
    let word = output.stdout.paint(style, word);
    output.print_line(format_args!("{word}  {check:10}  {}", view::sanitize(&finding.message)))?;
    finding.fix.iter().try_for_each(|fix| output.print_line(format_args!("{:21}{fix}.", "")))
}
