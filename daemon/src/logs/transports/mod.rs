//! Sends lines and events to receivers other than an app's own log files.
//!
//! A transport is a [`Sink`](sink::Sink), a thread that calls it, and a bounded [`TransportQueue`]
//! that feeds the thread. A sink only speaks its receiver's protocol. Filtering, batching, retries
//! and counts are the same for every transport.
//!
//! To add a transport, write its sink in a new file and list it in [`SCHEMES`]. If the sink writes
//! a local file, add its scheme to [`FILE_SCHEMES`] too.
//!
//! | Module | Job |
//! |---|---|
//! | [`router`] | Starts and stops transports, and chooses those that get a line or an event |
//! | [`prepare`], [`error`] | Turns a transport's settings into a sink, or says why it cannot |
//! | [`target`] | Parses a transport's URL and options, and keeps their secrets out of messages |
//! | [`proxy`] | Reads the proxy variables, and chooses the proxy for a URL |
//! | [`sink`], [`thread`] | The trait that sinks implement, and the thread that calls it |
//! | [`queue`] | The queue between the log thread and a transport's thread |
//! | [`filter`], [`repeats`], [`backlog`], [`batch`] | The parts of that queue |
//! | [`hand_over`] | Passes queues to the next daemon, or counts what it cannot pass |
//! | [`record`] | One line or event, and its text and JSON forms |
//! | [`deferred`] | Stands in for a sink that cannot be built at the moment |
//!
//! The other modules are the sinks.

mod backlog;
mod batch;
mod command;
mod console;
mod deferred;
mod error;
mod file;
mod filter;
mod hand_over;
mod http;
mod journald;
mod mail;
mod prepare;
mod proxy;
mod queue;
mod record;
mod repeats;
mod router;
mod sink;
mod sqlite;
mod syslog;
mod target;
mod thread;

use std::path::PathBuf;

use error::InvalidTransports;
pub(super) use hand_over::{HandOverLoss, InheritedQueues, OmittedBacklogs, UnsentQueue};
use pmr_core::spec::Settings;
use prepare::PreparedTransport;
pub(super) use queue::{FLUSH_TIMEOUT, TransportQueue};
pub(super) use record::RecordOrigin;
pub(super) use router::{TransportRouter, TransportSet};
use sink::BuildSink;
pub(super) use sink::{FileAppendRequest, TransportServices};
pub(super) use target::TransportEnv;
use target::TransportTarget;

/// The URL schemes of each sink, and the function that builds it.
const SCHEMES: &[(&[&str], BuildSink)] = &[
    (&["syslog", "syslog+udp", "syslog+tcp", "syslog+unix"], syslog::build),
    (&["journald"], journald::build),
    (&["http", "https"], http::build),
    (&["smtp", "smtps"], mail::build),
    (&["sqlite"], sqlite::build),
    (&["command"], command::build),
    (&["file"], file::build),
    (&["console"], console::build),
];

/// The schemes whose URL names a file that the sink writes. Watch mode must ignore those files.
const FILE_SCHEMES: [&str; 2] = ["file", "sqlite"];

/// Returns the files that the transports in `settings` write.
pub(super) fn written_files(settings: &Settings, env: TransportEnv) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for spec in settings.transports.iter().flatten() {
        if let Ok(target) = TransportTarget::parse(spec, env)
            && FILE_SCHEMES.contains(&target.scheme())
            && let Some(path) = target.path()
        {
            files.push(path);
        }
    }
    files
}

/// Reports the error of every invalid transport in `settings`. It starts no transport.
pub(super) fn check(settings: &Settings, env: TransportEnv) -> Result<(), InvalidTransports> {
    let mut errors = Vec::new();
    for (index, spec) in settings.transports.iter().flatten().enumerate() {
        let result = PreparedTransport::new(spec, env).and_then(|prepared| prepared.check_sink());
        if let Err(error) = result {
            errors.push((index + 1, error));
        }
    }
    if errors.is_empty() { Ok(()) } else { Err(InvalidTransports(errors)) }
}

#[cfg(test)]
mod tests {
    use pmr_core::spec::{Environment, TransportSpec};

    use super::error::TransportError;
    use super::*;

    fn check_urls(urls: &[&str]) -> Result<(), InvalidTransports> {
        let specs = urls.iter().map(|&url| TransportSpec { url: url.into(), options: Vec::new() });
        let settings = Settings { transports: Some(specs.collect()), ..Settings::default() };
        check(&settings, TransportEnv { variables: &Environment::default(), cwd: "/app".as_ref() })
    }

    #[test]
    fn every_invalid_transport_is_reported_with_its_number() {
        let errors = check_urls(&["${HOOK}", "console", "console://?format=xml"]).unwrap_err();
        assert_eq!(
            errors.to_string(),
            "transport 1: the variable HOOK is not set\n\
             transport 3: console://: format: expected one of text, json, raw"
        );
        assert!(errors.has_unset_variable());
    }

    #[test]
    fn each_mistake_has_its_own_kind_of_error() {
        let error = |url| check_urls(&[url]).unwrap_err().0.remove(0).1;
        assert!(matches!(error("${HOOK}"), TransportError::Variable(_)));
        assert!(matches!(error("smtp://me:a#b@mail.example"), TransportError::UnescapedPassword));
        assert!(matches!(error("gopher://host.example"), TransportError::UnknownScheme { .. }));
        assert!(matches!(error("console://?level=loud"), TransportError::InvalidFilter(_)));
        assert!(matches!(error("console://?colour=red"), TransportError::InvalidSink(_)));
    }

    #[test]
    fn the_text_of_a_message_does_not_make_it_an_unset_variable() {
        let errors = check_urls(&["console://?is not set=1"]).unwrap_err();
        assert!(errors.to_string().contains("is not set"), "{errors}");
        assert!(!errors.has_unset_variable());
    }
}
