//! Turns a transport's settings into a filter and a sink, without connecting to anything.

use pmr_core::spec::TransportSpec;

use super::SCHEMES;
use super::deferred::DeferredSink;
use super::error::TransportError;
use super::filter::TransportFilter;
use super::sink::{BuildSink, Sink};
use super::target::{TransportEnv, TransportTarget};

/// A transport that is ready to start.
pub(super) struct PreparedTransport {
    /// The target with all of its options. Two transports with equal targets do the same.
    pub(super) target: TransportTarget,
    pub(super) filter: TransportFilter,
    pub(super) sink: Box<dyn Sink>,
    /// Why the real sink could not be built, in which case `sink` is a [`DeferredSink`]. A check of
    /// new settings reports this error. A transport that has passed that check starts regardless.
    pub(super) sink_error: Option<TransportError>,
}

impl PreparedTransport {
    pub(super) fn new(spec: &TransportSpec, env: TransportEnv) -> Result<Self, TransportError> {
        let target = TransportTarget::parse(spec, env)?;
        let build = builder_for(target.scheme())?;
        let describe = |reason: String| target.redact(&format!("{}: {reason}", target.name()));

        // The filter takes its options out of this copy, which leaves those for the sink.
        let mut sink_target = target.clone();
        let filter = TransportFilter::take_from(&mut sink_target)
            .map_err(|reason| TransportError::InvalidFilter(describe(reason)))?;

        match build_sink(build, sink_target.clone()) {
            Ok(sink) => Ok(Self { target, filter, sink, sink_error: None }),
            Err(reason) => {
                let sink_error = Some(TransportError::InvalidSink(describe(reason)));
                let sink = Box::new(DeferredSink::new(build, sink_target));
                Ok(Self { target, filter, sink, sink_error })
            }
        }
    }
}

fn builder_for(scheme: &str) -> Result<BuildSink, TransportError> {
    for &(schemes, build) in SCHEMES {
        if schemes.contains(&scheme) {
            return Ok(build);
        }
    }
    let known = SCHEMES.iter().flat_map(|(schemes, _)| *schemes).copied().collect();
    Err(TransportError::UnknownScheme { known })
}

/// Builds a sink, and fails if it leaves any option unused.
fn build_sink(build: BuildSink, mut target: TransportTarget) -> Result<Box<dyn Sink>, String> {
    let sink = build(&mut target)?;
    target.reject_unused_options()?;
    Ok(sink)
}
