//! Places other than an app's own files that its lines and events go to.
//!
//! A transport is a [`Sink`] with a thread and a bounded [`Queue`] in front of it, which deals with
//! levels, batching, retries and counts. To add one, write its file and list it in [`SCHEMES`].

mod backlog;
mod command;
mod console;
mod deferred;
mod file;
mod http;
mod journald;
mod mail;
mod queue;
mod record;
mod sqlite;
mod switchboard;
mod syslog;
mod target;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use deferred::Deferred;
use pmr_core::Error;
use pmr_core::plan::Plan;
use pmr_core::spec::{Environment, Settings, TransportSpec};
use pmr_engine::Generation;
use queue::Filter;
pub(super) use queue::{FAREWELL, Queue, Unsent};
use record::Record;
pub(super) use record::Subject;
pub(super) use switchboard::{Routes, Switchboard};
use target::Target;

use super::LogService;

/// Checks a target's options and makes its sink. It connects to nothing: that is for `deliver`.
type Build = fn(&mut Target) -> Result<Box<dyn Sink>, String>;

const SCHEMES: &[(&[&str], Build)] = &[
    (&["syslog", "syslog+udp", "syslog+tcp", "syslog+unix"], syslog::build),
    (&["journald"], journald::build),
    (&["http", "https"], http::build),
    (&["smtp", "smtps"], mail::build),
    (&["sqlite"], sqlite::build),
    (&["command"], command::build),
    (&["file"], file::build),
    (&["console"], console::build),
];

/// How long a sink waits for its receiver before the attempt counts as failed.
const TIMEOUT: Duration = Duration::from_secs(15);

trait Sink: Send {
    /// Takes records from the front of a batch, which is never empty. After an error, or if it
    /// leaves some, it is offered them again.
    fn deliver(&mut self, batch: &[Record], context: &Context) -> Result<Receipt, String>;

    fn pace(&self) -> Pace {
        Pace::default()
    }
}

/// What became of the first `sent + dropped` records of a batch.
#[derive(Default)]
struct Receipt {
    sent: usize,
    dropped: usize,
    /// Why some were dropped.
    fault: Option<String>,
}

impl Receipt {
    fn sent(sent: usize) -> Self {
        Self { sent, ..Self::default() }
    }

    /// The receiver will never take these, so there is no use in trying again.
    fn rejected(dropped: usize, fault: String) -> Self {
        Self { sent: 0, dropped, fault: Some(fault) }
    }

    /// Sends records singly, up to the first that fails.
    fn one_by_one(
        batch: &[Record],
        mut send: impl FnMut(&Record) -> std::io::Result<()>,
    ) -> Result<Self, String> {
        match batch.iter().enumerate().find_map(|(sent, record)| Some((sent, send(record).err()?)))
        {
            Some((0, error)) => Err(error.to_string()),
            Some((sent, _)) => Ok(Self::sent(sent)),
            None => Ok(Self::sent(batch.len())),
        }
    }
}

#[derive(Clone, Copy)]
struct Pace {
    /// The most records in a batch.
    batch: usize,
    /// How long a record waits for others to fill its batch.
    linger: Duration,
    /// The least time between two deliveries.
    every: Duration,
    /// How many records may wait before further output is dropped.
    backlog: usize,
}

impl Default for Pace {
    fn default() -> Self {
        Self { batch: 500, linger: Duration::ZERO, every: Duration::ZERO, backlog: usize::MAX }
    }
}

/// What a sink may need of the daemon.
struct Context {
    logs: LogService,
    queue: Arc<Queue>,
    /// The app's generation; `None` for a transport of the whole daemon.
    owner: Option<Generation>,
}

/// Where a transport's variables and relative paths come from.
#[derive(Clone, Copy)]
pub(super) struct Setting<'a> {
    pub(super) env: &'a Environment,
    pub(super) cwd: &'a Path,
}

impl<'a> Setting<'a> {
    pub(super) fn of(plan: &'a Plan) -> Self {
        Self { env: &plan.env, cwd: &plan.command.cwd }
    }
}

/// A transport that is ready to start.
struct Blueprint {
    /// Equal for two that would do the same.
    target: Target,
    filter: Filter,
    sink: Box<dyn Sink>,
    /// Why the sink is only a [`Deferred`] one.
    fault: Option<String>,
}

impl Blueprint {
    fn new(spec: &TransportSpec, setting: Setting) -> Result<Self, String> {
        let target = Target::parse(spec, setting)?;
        let Some(&(_, build)) =
            SCHEMES.iter().find(|(schemes, _)| schemes.contains(&target.scheme()))
        else {
            let known: Vec<&str> =
                SCHEMES.iter().flat_map(|(schemes, _)| *schemes).copied().collect();
            return Err(format!("its URL must begin with one of {}", known.join(", ")));
        };
        let explain = |fault| target.redact(&format!("{}: {fault}", target.name()));
        let mut rest = target.clone();
        let filter = Filter::from_options(&mut rest).map_err(explain)?;
        let mut unused = rest.clone();
        let built =
            build(&mut unused).and_then(|sink| unused.refuse_unused_options().and(Ok(sink)));
        let (sink, fault): (Box<dyn Sink>, _) = match built {
            Ok(sink) => (sink, None),
            Err(fault) => (Box::new(Deferred::new(build, rest)), Some(explain(fault))),
        };
        Ok(Self { target, filter, sink, fault })
    }
}

pub(super) fn files(settings: &Settings, setting: Setting) -> Vec<PathBuf> {
    let targets =
        settings.transports.iter().flatten().filter_map(|spec| Target::parse(spec, setting).ok());
    targets
        .filter(|target| matches!(target.scheme(), "file" | "sqlite"))
        .filter_map(|target| target.path())
        .collect()
}

/// Reports every fault in the transports of `settings`, and starts nothing.
pub(super) fn check(settings: &Settings, setting: Setting) -> pmr_core::Result<()> {
    let specs = (1..).zip(settings.transports.iter().flatten());
    let fault = |(number, spec)| {
        let fault = Blueprint::new(spec, setting).map_or_else(Some, |blueprint| blueprint.fault)?;
        Some(format!("transport {number}: {fault}"))
    };
    Error::all(specs.filter_map(fault).collect())
}
