//! The result of one check of `pmr doctor`.

use pmr_core::Error;
use serde::Serialize;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum FindingSeverity {
    Ok,
    /// Everything works now, but this may cause a problem later.
    Warning,
    /// Something does not work, or will not work at its next start. The command then fails.
    Fault,
}

impl FindingSeverity {
    /// Returns [`Self::Fault`] if `is_fault` is true, and otherwise [`Self::Warning`].
    pub(super) fn fault_or_warning(is_fault: bool) -> Self {
        if is_fault { Self::Fault } else { Self::Warning }
    }
}

/// One line of the report. `--json` prints these fields.
#[derive(Serialize)]
pub(super) struct Finding {
    #[serde(rename = "verdict")]
    pub(super) severity: FindingSeverity,
    pub(super) message: String,
    pub(super) fix: Option<String>,
}

impl Finding {
    /// Creates a finding whose message is the error's cause, and whose fix is its next step.
    pub(super) fn new(severity: FindingSeverity, error: Error) -> Self {
        Self { severity, message: error.cause, fix: error.next_step }
    }

    pub(super) fn ok(message: impl Into<String>) -> Self {
        Self { severity: FindingSeverity::Ok, message: message.into(), fix: None }
    }

    pub(super) fn warning(message: impl Into<String>, fix: impl Into<String>) -> Self {
        Self::new(FindingSeverity::Warning, Error::new(message).next(fix))
    }

    pub(super) fn fault(message: impl Into<String>, fix: impl Into<String>) -> Self {
        Self::new(FindingSeverity::Fault, Error::new(message).next(fix))
    }
}

/// Returns `problems`, or one finding with `ok_message` if there are none.
pub(super) fn problems_or_ok(
    problems: Vec<Finding>,
    ok_message: impl Into<String>,
) -> Vec<Finding> {
    if problems.is_empty() { vec![Finding::ok(ok_message)] } else { problems }
}
