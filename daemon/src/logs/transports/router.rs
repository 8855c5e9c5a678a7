//! Starts and stops transports, and chooses the transports that get each line and event.
//!
//! A line goes to the transports of the generation that its worker belongs to. An event goes to the
//! transports of its app's current generation. Both also go to the daemon-wide transports.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};

use pmr_core::event::EventKind;
use pmr_core::logs::LogStream;
use pmr_core::spec::Settings;
use pmr_engine::Generation;

use super::hand_over::{HandOverLoss, InheritedQueues, TransportId};
use super::prepare::PreparedTransport;
use super::queue::TransportQueue;
use super::record::{RecordOrigin, TransportRecord};
use super::sink::{SinkContext, TransportServices};
use super::target::{TransportEnv, TransportTarget};
use super::thread::spawn_transport_thread;
use crate::support::environment::daemon_environment;

/// How many of a worker's last lines an alert includes.
const MAX_ALERT_OUTPUT_LINES: usize = 30;

/// The transports of one generation, or of the daemon. A transport runs while any set contains it.
#[derive(Default)]
pub(in crate::logs) struct TransportSet(Vec<Arc<RunningTransport>>);

impl TransportSet {
    /// Adds a transport, unless the set contains it already.
    fn insert(&mut self, transport: Arc<RunningTransport>) {
        if !self.0.iter().any(|other| Arc::ptr_eq(other, &transport)) {
            self.0.push(transport);
        }
    }

    fn queues(&self) -> impl Iterator<Item = &Arc<TransportQueue>> {
        self.0.iter().map(|transport| &transport.queue)
    }
}

/// The log thread's end of a transport. Dropping it closes the queue.
struct RunningTransport {
    target: TransportTarget,
    queue: Arc<TransportQueue>,
}

impl Drop for RunningTransport {
    fn drop(&mut self) {
        self.queue.close();
    }
}

pub(in crate::logs) struct TransportRouter {
    services: TransportServices,
    /// Every transport, so that a reload can reuse an unchanged one with its queue and its counts.
    running: Vec<Weak<RunningTransport>>,
    /// The transports in `config.toml`.
    daemon_wide: TransportSet,
    /// The transports that get each app's events, by the app's name.
    by_app: HashMap<String, TransportSet>,
    inherited: InheritedQueues,
}

impl TransportRouter {
    pub(in crate::logs) fn new(services: TransportServices, inherited: InheritedQueues) -> Self {
        Self {
            services,
            running: Vec::new(),
            daemon_wide: TransportSet::default(),
            by_app: HashMap::new(),
            inherited,
        }
    }

    /// Replaces the daemon-wide transports with those in `config`, and returns their queues.
    pub(in crate::logs) fn set_daemon_transports(
        &mut self,
        config: &Settings,
    ) -> Vec<Arc<TransportQueue>> {
        let variables = daemon_environment();
        let cwd = self.services.home.root().to_owned();
        let env = TransportEnv { variables: &variables, cwd: &cwd };
        self.daemon_wide = self.start_all(config, env, None);
        self.daemon_wide.queues().cloned().collect()
    }

    /// Sends an app's events to the transports of `generation` from now on, and returns their
    /// queues.
    pub(in crate::logs) fn set_app_transports(
        &mut self,
        app: &str,
        generation: &Generation,
    ) -> Vec<Arc<TransportQueue>> {
        let transports = self.transports_for(generation);
        let queues = transports.queues().cloned().collect();
        self.by_app.insert(app.to_owned(), transports);
        queues
    }

    pub(in crate::logs) fn remove_app(&mut self, app: &str) {
        self.by_app.remove(app);
    }

    /// Returns the transports of a generation, and starts those that are not running yet.
    pub(in crate::logs) fn transports_for(&mut self, generation: &Generation) -> TransportSet {
        let env = TransportEnv::of(&generation.plan);
        self.start_all(&generation.spec.settings, env, Some(generation))
    }

    /// Returns what is lost of the previous daemon's queues, once every transport has started.
    pub(in crate::logs) fn take_hand_over_losses(&mut self) -> Vec<HandOverLoss> {
        std::mem::take(&mut self.inherited).into_losses()
    }

    /// Halts every transport for a hand-over, and returns their queues.
    pub(in crate::logs) fn halt_all(&self) -> Vec<Arc<TransportQueue>> {
        let mut queues = Vec::new();
        for transport in self.running.iter().filter_map(Weak::upgrade) {
            transport.queue.halt();
            queues.push(transport.queue.clone());
        }
        queues
    }

    /// Lets go of every transport, which closes those that no pipe still uses.
    pub(in crate::logs) fn close_all(&mut self) {
        *self = Self::new(self.services.clone(), InheritedQueues::default());
    }

    /// Returns the transports in `settings`. A transport that cannot start is logged and left out.
    fn start_all(
        &mut self,
        settings: &Settings,
        env: TransportEnv,
        owner: Option<&Generation>,
    ) -> TransportSet {
        let mut transports = TransportSet::default();
        for spec in settings.transports.iter().flatten() {
            let started = match PreparedTransport::new(spec, env) {
                Ok(prepared) => {
                    self.find_or_start(prepared, owner).map_err(|error| error.to_string())
                }
                Err(error) => Err(error.to_string()),
            };
            match started {
                Ok(transport) => transports.insert(transport),
                Err(error) => tracing::error!("cannot start a transport: {error}"),
            }
        }
        transports
    }

    /// Returns the running transport that has the same app and target, or else starts a new one.
    fn find_or_start(
        &mut self,
        prepared: PreparedTransport,
        owner: Option<&Generation>,
    ) -> io::Result<Arc<RunningTransport>> {
        let PreparedTransport { target, filter, sink } = prepared;
        let app = owner.map(|owner| owner.spec.name.clone());

        self.running.retain(|transport| transport.strong_count() > 0);
        for transport in self.running.iter().filter_map(Weak::upgrade) {
            if transport.queue.id.app == app && transport.target == target {
                return Ok(transport);
            }
        }

        let id = TransportId { app, name: target.name() };
        let target_key = target.key();
        let inherited = self.inherited.take(&id, &target_key);
        let queue = Arc::new(TransportQueue::new(id, target_key, filter, inherited));

        let context = SinkContext {
            services: self.services.clone(),
            queue: queue.clone(),
            owner: owner.cloned(),
        };
        if let Err(error) = spawn_transport_thread(sink, context, target.clone()) {
            self.inherited.put_back(queue.take_unsent());
            return Err(error);
        }

        let transport = Arc::new(RunningTransport { target, queue });
        self.running.push(Arc::downgrade(&transport));
        Ok(transport)
    }

    /// Queues a worker's lines for its generation's transports and for the daemon-wide ones.
    pub(in crate::logs) fn send_output(
        &self,
        generation_transports: &TransportSet,
        origin: RecordOrigin,
        stream: LogStream,
        text: &[u8],
    ) {
        for queue in generation_transports.queues().chain(self.daemon_wide.queues()) {
            queue.push_lines(origin, stream, text);
        }
    }

    /// Queues an event for its app's transports and for the daemon-wide ones. `last_output` returns
    /// the worker's last lines, and is called only for an alert that a transport accepts.
    pub(in crate::logs) fn send_event(
        &self,
        origin: RecordOrigin,
        event: &EventKind,
        last_output: impl FnOnce() -> Vec<String>,
    ) {
        let app_queues = self.by_app.get(origin.app).into_iter().flat_map(TransportSet::queues);
        let queues: Vec<_> = app_queues
            .chain(self.daemon_wide.queues())
            .filter(|queue| queue.filter.accepts_event(event.level()))
            .collect();
        if queues.is_empty() {
            return;
        }

        let mut record = TransportRecord::new(origin, &event.name())
            .with_message(event.level(), event.to_string().as_bytes());
        if record.is_alert() {
            record.output = last_output();
            let excess = record.output.len().saturating_sub(MAX_ALERT_OUTPUT_LINES);
            record.output.drain(..excess);
        }

        for queue in queues {
            queue.push_event(&record);
        }
    }
}
