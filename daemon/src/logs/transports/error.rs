//! The reasons why a transport's settings cannot be used.

use std::fmt;

use pmr_core::spec::VariableError;

/// Why one transport cannot be prepared. Its text contains no secret.
#[derive(Debug)]
pub(super) enum TransportError {
    /// A `${NAME}` in the URL or in an option cannot be replaced.
    Variable(VariableError),
    /// The URL's options seem to begin in the middle of its password.
    UnescapedPassword,
    UnknownScheme {
        known: Vec<&'static str>,
    },
    /// `level`, `only` or `fold` has an invalid value. The message begins with the transport's
    /// name.
    InvalidFilter(String),
    /// The sink rejects its URL or an option, or a file that it needs is missing. The message
    /// begins with the transport's name.
    InvalidSink(String),
}

impl fmt::Display for TransportError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Variable(error) => error.fmt(f),
            Self::UnescapedPassword => f.write_str(
                "a # or ? in a password must be written %23 or %3F, or come from a ${VARIABLE}",
            ),
            Self::UnknownScheme { known } => {
                write!(f, "its URL must begin with one of {}", known.join(", "))
            }
            Self::InvalidFilter(message) | Self::InvalidSink(message) => f.write_str(message),
        }
    }
}

impl From<VariableError> for TransportError {
    fn from(error: VariableError) -> Self {
        Self::Variable(error)
    }
}

/// The errors in a list of transports, each with its transport's position, counted from 1.
#[derive(Debug)]
pub(in crate::logs) struct InvalidTransports(pub(super) Vec<(usize, TransportError)>);

impl InvalidTransports {
    pub(in crate::logs) fn has_unset_variable(&self) -> bool {
        self.0.iter().any(|(_, error)| {
            matches!(error, TransportError::Variable(VariableError::NotSet { .. }))
        })
    }
}

/// Shows one line for each error.
impl fmt::Display for InvalidTransports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<String> =
            self.0.iter().map(|(number, error)| format!("transport {number}: {error}")).collect();
        f.write_str(&lines.join("\n"))
    }
}
