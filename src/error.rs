use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

/// A result whose error is meant for the user.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Something the user has to know: what went wrong and, where we can tell, what to do next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error {
    pub cause: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_step: Option<String>,
}

impl Error {
    pub fn new(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), next_step: None }
    }

    #[must_use]
    pub fn next(mut self, step: impl Into<String>) -> Self {
        self.next_step = Some(step.into());
        self
    }

    pub fn unknown_target(target: &str) -> Self {
        Self::new(format!("no app has the name, namespace or id {target:?}"))
            .next("See `pmr list` for those that exist")
    }

    pub fn shutting_down() -> Self {
        Self::new("the daemon is shutting down").next("Try again in a moment")
    }

    /// One error that lists all of `faults`, or `Ok` if there are none.
    pub fn all(faults: Vec<String>) -> Result<()> {
        if faults.is_empty() { Ok(()) } else { Err(Self::new(faults.join("\n"))) }
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)?;
        self.next_step.iter().try_for_each(|step| write!(f, ". {step}"))
    }
}

impl std::error::Error for Error {}

/// Names the act that a lower-level error belongs to.
pub trait Context<T> {
    /// Fails with "cannot `act`: the system's reason".
    fn cannot(self, act: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn cannot(self, act: impl Display) -> Result<T> {
        self.map_err(|reason| Error::new(format!("cannot {act}: {reason}")))
    }
}
