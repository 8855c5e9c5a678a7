//! The error type for everything that pmr reports to the user.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

/// A result whose error is meant for the user.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// An error for the user to read: what went wrong and, where that is known, what to do next.
///
/// It has no kind, and code must not match on its text, except for the fixed refusal of a pmr 0.1
/// daemon. A function whose callers have to tell failures apart returns its own error type, such as
/// [`crate::spec::VariableError`], which converts into this one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error {
    /// What went wrong. Several errors are joined with newlines.
    pub cause: String,
    /// Advice for the user, as a sentence without its full stop.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_step: Option<String>,
}

impl Error {
    pub fn new(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), next_step: None }
    }

    /// Sets the advice on what to do next.
    #[must_use]
    pub fn next(mut self, step: impl Into<String>) -> Self {
        self.next_step = Some(step.into());
        self
    }

    /// The error for a command's target that matches no app.
    pub fn unknown_target(target: &str) -> Self {
        Self::new(format!("no app has the name, namespace or id {target:?}"))
            .next("See `pmr list` for those that exist")
    }

    /// The error for a request that arrives while the daemon shuts down.
    pub fn shutting_down() -> Self {
        Self::new("the daemon is shutting down").next("Try again in a moment")
    }

    /// Returns `Ok` if `messages` is empty, and otherwise one error with a line for each message.
    pub fn all(messages: Vec<String>) -> Result<()> {
        if messages.is_empty() { Ok(()) } else { Err(Self::new(messages.join("\n"))) }
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)?;
        if let Some(step) = &self.next_step {
            write!(f, ". {step}")?;
        }
        Ok(())
    }
}

impl std::error::Error for Error {}

/// Converts a lower-level error into an [`Error`] that names the action that failed.
pub trait Context<T> {
    /// Turns an error into "cannot ACTION: REASON", where REASON is the original error's text.
    fn cannot(self, action: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn cannot(self, action: impl Display) -> Result<T> {
        self.map_err(|reason| Error::new(format!("cannot {action}: {reason}")))
    }
}
