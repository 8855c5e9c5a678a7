//! Which transports exist, and which of them each line and event goes to.

use std::collections::HashMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use pmr_core::event::EventKind;
use pmr_core::logs::LogStream;
use pmr_core::spec::Settings;
use pmr_engine::Generation;

use super::{Blueprint, Context, Queue, Record, Setting, Subject, Target, Unsent};
use crate::logs::LogService;
use crate::support::environment::daemon_environment;

/// The transports of one generation. Each runs for as long as someone holds it.
#[derive(Default)]
pub(in crate::logs) struct Routes(Vec<Rc<Transport>>);

struct Transport {
    app: Option<String>,
    target: Target,
    queue: Arc<Queue>,
}

impl Drop for Transport {
    fn drop(&mut self) {
        self.queue.close();
    }
}

pub(in crate::logs) struct Switchboard {
    logs: LogService,
    /// A reload that leaves a transport as it was keeps it, with its queue and its counts.
    running: Vec<Weak<Transport>>,
    daemon_wide: Routes,
    serving: HashMap<String, Routes>,
    /// The queues of the daemon before, until their transports start again.
    inherited: Vec<Unsent>,
}

impl Switchboard {
    pub(in crate::logs) fn new(logs: LogService, inherited: Vec<Unsent>) -> Self {
        let (running, daemon_wide, serving) = Default::default();
        Self { logs, running, daemon_wide, serving, inherited }
    }

    /// Returns each queue, with its app.
    pub(in crate::logs) fn halt(&self) -> Vec<(Option<String>, Arc<Queue>)> {
        let running = self.running.iter().filter_map(Weak::upgrade).inspect(|it| it.queue.halt());
        running.map(|transport| (transport.app.clone(), transport.queue.clone())).collect()
    }

    pub(in crate::logs) fn configure(&mut self, config: &Settings) {
        self.logs.status.note_secrets(config);
        let (env, cwd) = (daemon_environment(), self.logs.home.root().to_owned());
        self.daemon_wide = self.connect(config, Setting { env: &env, cwd: &cwd }, None);
        self.logs.status.set_daemon_wide(self.daemon_wide.queues().cloned().collect());
    }

    pub(in crate::logs) fn routes(&mut self, generation: &Generation) -> Routes {
        self.connect(&generation.spec.settings, Setting::of(&generation.plan), Some(generation))
    }

    pub(in crate::logs) fn serve(&mut self, app: &str, generation: Option<Generation>) {
        let Some(generation) = generation else {
            self.serving.remove(app);
            return self.logs.status.forget(app);
        };
        let routes = self.routes(&generation);
        self.logs.status.set_transports(app, routes.queues().cloned().collect());
        self.serving.insert(app.to_owned(), routes);
    }

    fn connect(
        &mut self,
        settings: &Settings,
        setting: Setting,
        owner: Option<&Generation>,
    ) -> Routes {
        let mut routes = Vec::new();
        for spec in settings.transports.iter().flatten() {
            match Blueprint::new(spec, setting)
                .and_then(|blueprint| self.find_or_start(blueprint, owner))
            {
                Ok(transport) if routes.iter().any(|other| Rc::ptr_eq(other, &transport)) => {}
                Ok(transport) => routes.push(transport),
                Err(fault) => tracing::error!("cannot start a transport: {fault}"),
            }
        }
        Routes(routes)
    }

    fn find_or_start(
        &mut self,
        blueprint: Blueprint,
        owner: Option<&Generation>,
    ) -> Result<Rc<Transport>, String> {
        let Blueprint { target, filter, mut sink, .. } = blueprint;
        let app = owner.map(|owner| owner.spec.name.clone());
        self.running.retain(|transport| transport.strong_count() > 0);
        let mut running = self.running.iter().filter_map(Weak::upgrade);
        if let Some(same) = running.find(|other| other.app == app && other.target == target) {
            return Ok(same);
        }

        let owner_and_name = (app.clone(), target.name());
        let unsent = self.inherited.extract_if(.., |unsent| unsent.owner == owner_and_name).next();
        let queue = Arc::new(Queue::new(target.name(), filter, sink.pace(), unsent));
        let context =
            Context { logs: self.logs.clone(), queue: queue.clone(), owner: owner.cloned() };
        let (at_work, own_target) = (self.logs.transports_at_work.subscribe(), target.clone());
        let work = move || {
            context.queue.feed(&mut *sink, &context, &own_target);
            drop((sink, at_work));
        };
        std::thread::Builder::new()
            .name("transport".into())
            .spawn(work)
            .map_err(|error| error.to_string())?;
        let transport = Rc::new(Transport { app, target, queue });
        self.running.push(Rc::downgrade(&transport));
        Ok(transport)
    }

    pub(in crate::logs) fn send_output(
        &self,
        own: &Routes,
        subject: Subject,
        stream: LogStream,
        text: &[u8],
    ) {
        own.queues()
            .chain(self.daemon_wide.queues())
            .for_each(|queue| queue.offer_lines(subject, stream, text));
    }

    pub(in crate::logs) fn send_event(
        &self,
        subject: Subject,
        change: &EventKind,
        output: impl Fn() -> Vec<String>,
    ) {
        const OUTPUT_LINES: usize = 30;
        let own = self.serving.get(subject.app).into_iter().flat_map(Routes::queues);
        let mut record = None;
        for queue in
            own.chain(self.daemon_wide.queues()).filter(|queue| queue.takes(true, change.level()))
        {
            queue.offer_event(record.get_or_insert_with(|| {
                let mut record = Record::new(subject, &change.name())
                    .saying(change.level(), change.to_string().as_bytes());
                if record.is_alert() {
                    record.output = output();
                    record.output.drain(..record.output.len().saturating_sub(OUTPUT_LINES));
                }
                record
            }));
        }
    }
}

impl Routes {
    fn queues(&self) -> impl Iterator<Item = &Arc<Queue>> {
        self.0.iter().map(|transport| &transport.queue)
    }
}
