//! The log thread. Every batch of lines and every event passes through here, and gets its stamp.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io::{
    PipeReader, {self},
};
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::EventFd;
use pmr_core::event::{Event, EventKind};
use pmr_core::logs::{BatchHeader, LineFormat, LogIndex, LogManifest, LogStream, WriterInfo};
use pmr_core::spec::Settings;
use pmr_engine::{Generation, WorkerId, WorkerLaunch};
use tokio::sync::broadcast;

use super::archivist::Archiver;
use super::console::ConsoleOutput;
use super::file::{Entry, Loss};
use super::files::{Files, Pen};
use super::follow::Follower;
use super::open::names_descriptor;
use super::pipe::{Cut, Flow, Pipe, Unfinished};
use super::records::{Config, Standing, Tap, Undelivered};
use super::tail::Tail;
use super::transports::{FAREWELL, Routes, Subject, Switchboard};
use super::{LogService, Order, own};
use crate::journal;
use crate::support::clock;
use crate::sys::fd_table::FdRef;

/// Its key in the epoll set. A pipe's is twice its worker's serial, plus 1 for stderr.
const DOORBELL: u64 = 0;
/// The most that all unfinished lines together may hold.
const MOST_HELD: usize = 64 << 20;
/// How long an unfinished line, such as a prompt, is kept out of a file that nobody else writes to.
const PROMPT_PATIENCE: Duration = Duration::from_secs(2);
/// How many workers that have ended keep their last output.
const TAILS_KEPT: usize = 256;

pub(super) struct Hub {
    logs: LogService,
    epoll: Epoll,
    sources: BTreeMap<u64, Source>,
    held: usize,
    files: Files,
    event_log: Pen,
    console: Option<(ConsoleOutput, Pen)>,
    followers: Vec<Follower>,
    switchboard: Switchboard,
    workers: HashMap<WorkerId, Tail>,
    ended: VecDeque<WorkerId>,
    events: broadcast::WeakSender<Arc<Event>>,
    last_stamp: u64,
    next_chores: Option<Instant>,
    /// As last recorded.
    standing: Standing,
    /// Those of the daemon before. They stay on record until they are opened again.
    old_streams: Vec<FdRef>,
    is_suspended: bool,
}

/// A pipe, and where its lines go.
struct Source {
    entry: journal::RecordHandle<Tap>,
    pipe: Pipe,
    launch: WorkerLaunch,
    pens: Vec<Pen>,
    routes: Routes,
    /// Whether it is out of the epoll set until a stream that it writes to has caught up.
    is_paused: bool,
}

impl Hub {
    pub(super) fn epoll(doorbell: &EventFd) -> io::Result<Epoll> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        epoll.add(doorbell, EpollEvent::new(EpollFlags::EPOLLIN, DOORBELL))?;
        Ok(epoll)
    }

    pub(super) fn new(
        logs: LogService,
        epoll: Epoll,
        archivist: Archiver,
        events: broadcast::WeakSender<Arc<Event>>,
        config: Settings,
        undelivered: Undelivered,
        standing: Standing,
    ) -> Self {
        let mut files = Files::new(logs.home.clone(), archivist, logs.status.clone());
        let writer = WriterInfo { app: String::new(), kind: LogStream::Event, is_copy: false };
        files.inherit(undelivered.to_streams, standing.debts.clone());
        let mut pen = |path: &Path| files.pen(path, writer.clone(), own::rotation(), None);
        let event_log = pen(&logs.home.event_log());
        let console =
            logs.console.map(|console| (console, pen(ConsoleOutput::path(LogStream::Err))));
        // If the clock has been set back since the last daemon, the order must still hold.
        let last_event =
            LogIndex::open(&LogManifest::of(&logs.home, &event_log.path()).current_index(), false);
        let last_stamp =
            last_event.ok().and_then(|index| index.last()).map_or(0, |last| last.origin.stamp);
        let mut hub = Self {
            switchboard: Switchboard::new(logs.clone(), undelivered.to_transports),
            logs,
            epoll,
            sources: BTreeMap::new(),
            held: 0,
            files,
            event_log,
            console,
            followers: Vec::new(),
            workers: HashMap::new(),
            ended: VecDeque::new(),
            events,
            last_stamp,
            next_chores: None,
            old_streams: standing.streams.clone(),
            standing,
            is_suspended: false,
        };
        hub.configure(config);
        hub
    }

    pub(super) fn run(mut self, inbox: &mpsc::Receiver<Order>) {
        let mut ready = [EpollEvent::empty(); 64];
        loop {
            let wait = self
                .next_chores
                .map(|at| at.saturating_duration_since(Instant::now()) + Duration::from_millis(1));
            let timeout = wait.and_then(|wait| wait.try_into().ok()).unwrap_or(EpollTimeout::NONE);
            let count = self.epoll.wait(&mut ready, timeout).unwrap_or(0);
            for key in ready[..count].iter().map(EpollEvent::data) {
                if key == DOORBELL {
                    let _ = self.logs.doorbell.read();
                    inbox.try_iter().for_each(|order| self.obey(order));
                } else {
                    self.read(key);
                }
            }
            if self.next_chores.take_if(|at| *at <= Instant::now()).is_some() {
                self.do_chores();
            }
        }
    }

    fn obey(&mut self, order: Order) {
        match order {
            Order::Attach(key, launch, pipe, unfinished) => {
                self.attach(key, launch, pipe, unfinished)
            }
            Order::Resume(worker, pid) => self.watch(worker, Some(pid)),
            Order::Event(event, about, _room) => {
                if let (EventKind::Launched { .. }, Some(worker)) = (&event.change, about) {
                    self.watch(worker, event.pid);
                } else if let Some(worker) = about {
                    self.catch_up(worker);
                }
                self.publish_event(&event, about);
            }
            Order::Finish(worker) => {
                self.watch(worker, None);
                self.catch_up(worker);
                self.ended.push_back(worker);
                if self.ended.len() > TAILS_KEPT {
                    self.ended.pop_front().and_then(|oldest| self.workers.remove(&oldest));
                }
            }
            Order::Serve(app, generation) => {
                if generation.is_none() {
                    self.files.forget(&app);
                }
                self.switchboard.serve(&app, generation);
            }
            Order::LastLines(worker, reply) => {
                self.catch_up(worker);
                let _ = reply.send(self.workers.get(&worker).map(Tail::lines).unwrap_or_default());
            }
            Order::Follow(follower, reply) => {
                self.followers.retain(Follower::is_listening);
                self.followers.push(follower);
                let _ = reply.send(self.stamp());
            }
            Order::Append { path, owner, lines, reply } => {
                let _ = reply.send(self.append_copy(&path, owner.as_ref(), &lines).err());
            }
            Order::Reload(config, reply) => {
                self.configure(*config);
                let _ = reply.send(());
            }
            Order::Release(old_streams) => {
                self.files.hold(old_streams);
                self.old_streams.clear();
                self.do_chores();
            }
            Order::Suspend(reply) => {
                self.suspend();
                let _ = reply.send(self.switchboard.halt());
            }
            Order::Leave(to_transports, reply) => {
                self.do_chores();
                let to_streams = self.files.take_backlogs();
                self.logs.journal.put(0, &Undelivered { to_transports, to_streams });
                let _ = reply.send(());
                // The process is about to end, and must not do so in the middle of a write.
                loop {
                    std::thread::park();
                }
            }
            Order::Close(reply) => {
                // These are left by `--no-treekill`.
                Vec::from_iter(self.sources.keys().copied())
                    .into_iter()
                    .for_each(|key| self.close(key));
                self.followers.clear();
                self.switchboard = Switchboard::new(self.logs.clone(), Vec::new());
                self.do_chores();
                let began = Instant::now();
                let may_wait = |hub: &Self| hub.console.is_some() || began.elapsed() < FAREWELL;
                while self.files.any_is_backed_up() && may_wait(self) {
                    std::thread::sleep(Duration::from_millis(2));
                    self.do_chores();
                }
                if self.files.any_is_backed_up() {
                    tracing::warn!("the last output for a FIFO is lost, as nothing has read it");
                }
                let _ = reply.send(());
            }
        }
    }

    fn configure(&mut self, config: Settings) {
        self.logs.journal.put(0, &Config(config.clone()));
        self.switchboard.configure(&config);
        self.files.defaults = config;
        self.files.reopen(&self.event_log, own::rotation());
        for source in self.sources.values() {
            let rotation = self.files.rotation(Some(&source.launch.generation));
            source.pens.iter().for_each(|pen| self.files.reopen(pen, rotation.clone()));
        }
        self.chores_within(Duration::ZERO);
    }

    fn attach(
        &mut self,
        key: u64,
        launch: WorkerLaunch,
        reader: PipeReader,
        unfinished: Unfinished,
    ) {
        let generation = &launch.generation;
        let (paths, rotation) =
            (generation.plan.logs.paths(launch.slot), self.files.rotation(Some(generation)));
        let (kind, own_path) = if key == keys(launch.worker)[0] {
            (LogStream::Out, paths.out)
        } else {
            (LogStream::Err, paths.error)
        };
        let mut pens: Vec<Pen> = Vec::new();
        let mut add_pen = |path: &Path, pens: &mut Vec<Pen>| {
            let is_copy = pens.iter().any(|pen| !pen.is_stream());
            let writer = WriterInfo { app: generation.spec.name.clone(), kind, is_copy };
            pens.push(self.files.pen(path, writer, rotation.clone(), Some(generation)));
        };
        [own_path, paths.combined].iter().flatten().for_each(|path| add_pen(path, &mut pens));
        pens.dedup_by(|later, earlier| later.shares_file_with(earlier));
        if self.logs.console.is_some() && !pens.iter().any(|pen| names_descriptor(&pen.path())) {
            add_pen(ConsoleOutput::path(kind), &mut pens);
        }

        let _ = fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK));
        let pipe = Pipe::new(
            reader,
            kind,
            &launch,
            self.logs.console.is_some_and(|console| console.json),
            unfinished,
        );
        self.held += pipe.held();
        pens.iter().filter(|_| pipe.is_mid_line()).for_each(|pen| pen.resume_line(key));
        let (routes, entry) =
            (self.switchboard.routes(generation), self.logs.journal.record_handle(key));
        self.workers.insert(launch.worker, Tail::new(&launch));
        self.sources.insert(key, Source { entry, pipe, launch, pens, routes, is_paused: false });
        self.chores_within(Duration::from_millis(100));
    }

    /// Reads no more, and records the lines that are not whole yet.
    fn suspend(&mut self) {
        self.is_suspended = true;
        for Source { entry, pipe, launch, is_paused, .. } in self.sources.values_mut() {
            let _ = (self.epoll.delete(&pipe.reader), std::mem::take(is_paused));
            let unfinished = pipe.take_unfinished();
            entry.put(&Tap { launch: launch.clone(), pipe: FdRef::of(&pipe.reader), unfinished });
        }
    }

    fn watch(&mut self, worker: WorkerId, pid: Option<u32>) {
        self.workers.entry(worker).and_modify(|tail| tail.pid = pid.or(tail.pid));
        for (key, source) in
            keys(worker).into_iter().filter_map(|key| Some((key, self.sources.get(&key)?)))
        {
            // This fails, and need not succeed, if the pipe is watched already.
            let _ = self.epoll.add(&source.pipe.reader, EpollEvent::new(EpollFlags::EPOLLIN, key));
        }
    }

    /// Takes what the worker has written so far, though not for ever if it goes on writing.
    fn catch_up(&mut self, worker: WorkerId) {
        const READS_FOR_THE_LARGEST_PIPE: usize = 17;
        for key in keys(worker) {
            (0..READS_FOR_THE_LARGEST_PIPE)
                .take_while(|_| self.read(key) == Flow::Going)
                .for_each(drop);
        }
    }

    fn read(&mut self, key: u64) -> Flow {
        if self.is_suspended {
            return Flow::Dry;
        }
        let Some(Source { pipe, .. }) = self.sources.get_mut(&key) else { return Flow::Ended };
        self.held -= pipe.held();
        let (flow, cut) = pipe.read();
        self.held += pipe.held();
        if pipe.held() > 0 {
            self.chores_within(PROMPT_PATIENCE);
        }
        self.publish(key, cut);
        if flow == Flow::Ended {
            self.close(key);
        } else if self.held > MOST_HELD {
            let greediest = self.sources.iter().max_by_key(|(_, source)| source.pipe.held());
            greediest.map(|(&key, _)| key).into_iter().for_each(|key| self.release(key));
        }
        flow
    }

    fn release(&mut self, key: u64) {
        let Some(Source { pipe, .. }) = self.sources.get_mut(&key) else { return };
        self.held -= pipe.held();
        let cut = pipe.release();
        self.publish(key, cut);
    }

    fn close(&mut self, key: u64) {
        self.release(key);
        if let Some(source) = self.sources.remove(&key) {
            // A child on its way to `exec` may hold a copy, and keep it in the set.
            let _ = self.epoll.delete(&source.pipe.reader);
            self.chores_within(Duration::from_millis(100));
        }
    }

    fn stamp(&mut self) -> u64 {
        self.last_stamp = clock::wall_micros().max(self.last_stamp + 1);
        self.last_stamp
    }

    fn publish(&mut self, key: u64, cut: Option<Cut>) {
        let stamp = self.stamp();
        let (Some(cut), Some(source)) = (cut, self.sources.get(&key)) else { return };
        let (launch, spec) = (&source.launch, &source.launch.generation.spec);
        let pid = self.workers.get_mut(&launch.worker).and_then(|tail| tail.extend(&cut.text));
        if spec.settings.disable_logs() {
            return;
        }

        let (origin, lines) = source.pipe.dress(&cut, launch, stamp);
        let write = |pen: &Pen| {
            let entry = Entry { author: key, app: &spec.name, origin, is_copy: pen.writer.is_copy };
            self.files.append(pen, entry, &lines).err().map(|loss| (pen.path(), loss))
        };
        let losses: Vec<_> = source.pens.iter().filter_map(write).collect();
        self.followers
            .retain(|follower| lines.is_empty() || follower.offer(&spec.name, origin, &lines));
        let subject = Subject {
            app: &spec.name,
            id: Some(launch.slot),
            instance: Some(launch.instance),
            pid,
            stamp,
        };
        self.switchboard.send_output(&source.routes, subject, origin.kind, &cut.whole_lines());

        if let Some(most) = losses.iter().map(|(_, loss)| loss.lines).max() {
            let app = spec.name.clone();
            self.logs.status.count_dropped(&app, most);
            losses.iter().for_each(|(path, loss)| self.report_fault(&app, path, loss));
        }
        // A line that is dropped must be counted and marked, whatever becomes of this daemon.
        if *self.files.debts.borrow() != self.standing.debts {
            self.record_standing();
        }
        // A slow reader holds up the workers that write to it, and nobody else.
        if let Some(source) =
            self.sources.get_mut(&key).filter(|s| s.pens.iter().any(Pen::is_backed_up))
        {
            source.is_paused = true;
            let _ = self.epoll.delete(&source.pipe.reader);
            self.chores_within(Duration::ZERO);
        }
    }

    fn report_fault(&mut self, app: &str, path: &Path, loss: &Loss) {
        self.chores_within(Duration::from_secs(1));
        let cause = loss.cause(path);
        if self.logs.status.set_fault(app, path, &cause) {
            tracing::error!(app, "{cause}");
            let (time, change) = (clock::wall_micros() / 1000, EventKind::LogFault { cause });
            let event = Event { time, app: app.to_owned(), id: None, pid: None, change };
            self.publish_event(&event, None);
            self.events.upgrade().map(|events| events.send(Arc::new(event)));
        }
    }

    fn publish_event(&mut self, event: &Event, about: Option<WorkerId>) {
        let stamp = self.stamp();
        let origin = BatchHeader {
            stamp,
            slot: event.id,
            kind: LogStream::Event,
            form: LineFormat::Json,
            continues: false,
        };
        let mut line = serde_json::to_vec(event).unwrap_or_default();
        line.push(b'\n');
        let entry = Entry { author: 1, app: &event.app, origin, is_copy: false };
        if self.files.append(&self.event_log, entry, &line).is_err() {
            self.chores_within(Duration::from_secs(1));
        }
        self.followers.retain(|follower| follower.offer(&event.app, origin, &line));
        if let Some((line, pen)) = self
            .console
            .as_ref()
            .and_then(|(console, pen)| Some((console.line(event, &line)?, pen)))
        {
            let _ = self.files.append(pen, entry, &line);
            self.chores_within(Duration::ZERO);
        }

        let tail = about.and_then(|worker| self.workers.get(&worker));
        let instance = tail.filter(|_| event.id.is_some()).map(|tail| tail.instance);
        let subject = Subject { app: &event.app, id: event.id, instance, pid: event.pid, stamp };
        self.switchboard.send_event(subject, &event.change, || {
            tail.filter(|tail| !tail.is_private).map(Tail::lines).unwrap_or_default()
        });
    }

    fn append_copy(
        &mut self,
        path: &Path,
        owner: Option<&Generation>,
        lines: &[u8],
    ) -> Result<(), Loss> {
        let app = owner.map_or("", |owner| &owner.spec.name);
        let writer = WriterInfo { app: app.to_owned(), kind: LogStream::Out, is_copy: true };
        let pen = self.files.pen(path, writer, self.files.rotation(owner), owner);
        let origin = BatchHeader::raw(self.stamp(), LogStream::Out);
        self.chores_within(Duration::from_secs(1));
        self.files.append(&pen, Entry { author: 1, app, origin, is_copy: true }, lines)
    }

    fn chores_within(&mut self, wait: Duration) {
        let at = Instant::now() + wait;
        self.next_chores = Some(self.next_chores.map_or(at, |other| other.min(at)));
    }

    fn record_standing(&mut self) {
        let (losses, debts) = (self.logs.status.losses(), self.files.debts.borrow().clone());
        let streams = [self.old_streams.clone(), self.files.streams()].concat();
        let standing = Standing { losses, streams, debts };
        if standing != self.standing {
            self.logs.journal.put(0, &standing);
            self.standing = standing;
        }
    }

    fn do_chores(&mut self) {
        let may_prompt = |source: &Source| {
            source.pipe.can_write_pieces() && source.pens.iter().all(Pen::is_alone)
        };
        let waited = |(&key, source): (&u64, &Source)| {
            Some((key, source.pipe.held_since.filter(|_| may_prompt(source))?.elapsed()))
        };
        for (key, waited) in Vec::from_iter(self.sources.iter().filter_map(waited)) {
            match PROMPT_PATIENCE.checked_sub(waited) {
                Some(left) => self.chores_within(left),
                None => {
                    let cut = self.sources.get_mut(&key).and_then(|source| source.pipe.preview());
                    self.publish(key, cut);
                }
            }
        }
        let stamp = self.stamp();
        self.files.do_chores(stamp).into_iter().for_each(|wait| self.chores_within(wait));
        let writers = self.sources.values().map(|source| &source.launch.generation.spec.name);
        self.files.clear_stale_faults(|app| writers.clone().any(|name| name == app));
        self.record_standing();
        for (&key, source) in self.sources.iter_mut().filter(|(_, source)| source.is_paused) {
            source.is_paused = source.pens.iter().any(Pen::is_backed_up);
            if !source.is_paused {
                let _ =
                    self.epoll.add(&source.pipe.reader, EpollEvent::new(EpollFlags::EPOLLIN, key));
            }
        }
    }
}

pub(super) fn keys(worker: WorkerId) -> [u64; 2] {
    [2 * worker.serial, 2 * worker.serial + 1]
}
