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
    pub(super) sink: SinkBuilder,
}

impl PreparedTransport {
    /// Touches no file, so the log thread may call it.
    pub(super) fn new(spec: &TransportSpec, env: TransportEnv) -> Result<Self, TransportError> {
        let target = TransportTarget::parse(spec, env)?;
        let build = builder_for(target.scheme())?;

        // The filter takes its options out of this copy, which leaves those for the sink.
        let mut sink_target = target.clone();
        let filter = TransportFilter::take_from(&mut sink_target)
            .map_err(|reason| TransportError::InvalidFilter(describe(&target, &reason)))?;
        Ok(Self { target, filter, sink: SinkBuilder { build, target: sink_target } })
    }

    /// Fails if the sink cannot be built now. A transport that has once passed this check starts
    /// regardless.
    pub(super) fn check_sink(&self) -> Result<(), TransportError> {
        let invalid = |reason: String| TransportError::InvalidSink(describe(&self.target, &reason));
        self.sink.try_build().map(drop).map_err(invalid)
    }
}

fn describe(target: &TransportTarget, reason: &str) -> String {
    target.redact(&format!("{}: {reason}", target.name()))
}

/// Builds a sink. That may read the app's files, so the transport's own thread does it.
pub(super) struct SinkBuilder {
    build: BuildSink,
    target: TransportTarget,
}

impl SinkBuilder {
    /// Fails also if the sink leaves any option unused.
    fn try_build(&self) -> Result<Box<dyn Sink>, String> {
        let mut target = self.target.clone();
        let sink = (self.build)(&mut target)?;
        target.reject_unused_options()?;
        Ok(sink)
    }

    pub(super) fn build_or_defer(self) -> Box<dyn Sink> {
        self.try_build().unwrap_or_else(|_| Box::new(DeferredSink::new(self.build, self.target)))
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
