//! Formats the table that `pmr history` prints.

use pmr_core::protocol::releases::{AppHistory, GenerationState, PastGeneration};

use super::format::format_local_time;
use super::output::{AnsiStyle, TerminalInfo};
use super::sanitize::sanitize;
use super::table::{CellOverflow, TableCell, TextTable};

/// How much of a commit's hash is shown. This is what `git log --oneline` shows at least.
const SHORT_COMMIT_CHARS: usize = 7;

/// Returns the app's name and a table of its generations, oldest first.
pub(crate) fn format_history(history: &AppHistory, terminal: TerminalInfo) -> String {
    let name = sanitize(&history.name);
    if history.generations.is_empty() {
        return format!("{name}: its history begins with its next start or reload");
    }

    let titles = ["generation", "time", "state", "code", "folder", "changes"];
    let mut table = TextTable::new(&titles, CellOverflow::Wrap);
    let mut causes = Vec::new();
    for past in &history.generations {
        table.add_row([
            TableCell::from(past.generation),
            format_local_time(past.origin.time).into(),
            state_cell(past.state),
            describe_code(past).into(),
            past.origin.folder.display().into(),
            describe_changes(past).into(),
        ]);
        if let Some(cause) = &past.cause {
            causes.push(format!("\ngeneration {}: {}", past.generation, sanitize(cause)));
        }
    }
    format!("{name}\n{}{}", table.draw(terminal), causes.concat())
}

fn state_cell(state: GenerationState) -> TableCell {
    let cell = TableCell::from(state);
    match state {
        GenerationState::Current => cell.styled(AnsiStyle::GREEN),
        GenerationState::InProgress => cell.styled(AnsiStyle::YELLOW),
        GenerationState::Rejected | GenerationState::RolledBack => cell.styled(AnsiStyle::RED),
        GenerationState::Replaced | GenerationState::Interrupted => cell,
    }
}

fn describe_code(past: &PastGeneration) -> String {
    let commit =
        past.origin.commit.as_ref().map(|it| it.chars().take(SHORT_COMMIT_CHARS).collect());
    let parts: Vec<String> = past.origin.version.clone().into_iter().chain(commit).collect();
    parts.join(" ")
}

fn describe_changes(past: &PastGeneration) -> String {
    let changes = past.origin.changes.join(", ");
    match past.origin.rollback_to {
        Some(target) if changes.is_empty() => format!("rollback to {target}"),
        Some(target) => format!("rollback to {target}: {changes}"),
        None => changes,
    }
}
