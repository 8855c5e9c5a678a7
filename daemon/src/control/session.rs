//! One client's connection. However it behaves, it can hold up nothing but its own task.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Duration;

use interprocess::local_socket::tokio::Stream;
use pmr_core::event::{Event, EventKind};
use pmr_core::logs::{AppFilter, LogBatch};
use pmr_core::protocol::{
    AppOutcome, ControlCommand, DaemonInfo, Envelope, Frame, MAX_REQUEST_BYTES, Request, VERSION,
    WorkerMessage,
};
use pmr_core::spec::Spec;
use pmr_core::{Context, Error, Result};
use pmr_engine::{CommandAnswer, Ticket};
use serde::de::IgnoredAny;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{Semaphore, SemaphorePermit, broadcast, mpsc, oneshot};
use tokio::time::timeout;

use crate::logs::FollowItem;
use crate::supervisor::{SupervisorHandle, SupervisorRequest};
use crate::support::blocking::run_blocking;

const REQUEST_PATIENCE: Duration = Duration::from_secs(10);

pub(super) async fn run(stream: Stream, handle: std::rc::Rc<SupervisorHandle>) {
    let session = Session { stream: &stream, handle: &handle };
    if let Err(error) = session.serve().await {
        refuse(stream, error).await;
    }
}

pub(super) async fn refuse(stream: Stream, error: Error) {
    let _ = timeout(Duration::from_millis(100), send(&stream, &Frame::Refused(error))).await;
}

async fn send(mut stream: &Stream, frame: &Frame) -> Result<()> {
    let mut line = serde_json::to_vec(frame).cannot("encode the answer")?;
    line.push(b'\n');
    stream.write_all(&line).await.cannot("answer")
}

/// A long one takes room that all clients share, or 512 of them could make us hold gigabytes.
async fn read_request(stream: &Stream) -> Result<(Vec<u8>, Vec<SemaphorePermit<'static>>)> {
    const PIECE: usize = 64 << 10;
    static ROOM: Semaphore = Semaphore::const_new(4 * MAX_REQUEST_BYTES / PIECE);
    let (mut line, mut room) = (Vec::new(), Vec::new());
    let mut reader = BufReader::new(stream.take(MAX_REQUEST_BYTES as u64));
    loop {
        let mut piece = (&mut reader).take(PIECE as u64);
        let length = piece.read_until(b'\n', &mut line).await.cannot("read the request")?;
        if line.ends_with(b"\n") {
            return Ok((line, room));
        } else if length < PIECE {
            let most = MAX_REQUEST_BYTES >> 20;
            return Err(Error::new(format!("the request is cut short, or longer than {most} MiB")));
        }
        let is_full =
            |_| Error::new("too many long requests are under way").next("Try again in a moment");
        room.push(ROOM.try_acquire().map_err(is_full)?);
    }
}

fn shutting_down<T>(_: T) -> Error {
    Error::shutting_down()
}

struct Session<'a> {
    stream: &'a Stream,
    handle: &'a SupervisorHandle,
}

impl Session<'_> {
    async fn serve(&self) -> Result<()> {
        let Envelope { ticket, request, .. } =
            timeout(REQUEST_PATIENCE, self.receive()).await.cannot("wait for a request")??;
        let (may_repeat, ticket) =
            (ticket.is_some(), Ticket(ticket.unwrap_or_else(|| RandomState::new().hash_one(0))));
        let info = || DaemonInfo {
            pid: std::process::id(),
            version: env!("CARGO_PKG_VERSION").into(),
            keeper: Some(self.handle.keeper_pid.as_raw() as u32),
            is_outdated: std::fs::metadata("/proc/self/exe")
                .is_ok_and(|binary| binary.nlink() == 0),
        };
        match request {
            Request::Ping => self.send(Frame::Pong(info())).await,
            Request::List { targets, as_rows: true, .. } => {
                let rows = self.ask(|reply| SupervisorRequest::Rows(targets, reply)).await?;
                let census = self.handle.scanner.clone();
                let rows = run_blocking(move || rows.measured(&census)).await.unwrap_or_default();
                self.send(Frame::Rows(rows, info())).await
            }
            Request::List {
                targets, with_env, with_usage, with_connections, with_history, ..
            } => {
                let call =
                    |reply| SupervisorRequest::Report { targets, with_env, with_history, reply };
                let (snapshot, census) = (self.ask(call).await?, self.handle.scanner.clone());
                let apps = match with_usage {
                    true => run_blocking(move || snapshot.measured(&census, with_connections))
                        .await
                        .unwrap_or_default(),
                    false => snapshot.apps,
                };
                self.send(Frame::Apps(apps)).await
            }
            Request::Control { command, wait } => {
                self.control(ticket, command, wait, may_repeat).await
            }
            Request::Events(interest) => self.stream_events(interest).await,
            Request::Logs(interest) => self.stream_logs(interest).await,
            Request::ReloadLogs => {
                self.handle.logs.reload().await?;
                self.send(Frame::Done(Vec::new())).await
            }
            Request::Tell { targets, message } => self.tell(targets, message).await,
            Request::Update { binary } => {
                self.ask(|reply| SupervisorRequest::Update { ticket, binary, reply }).await?;
                self.send(Frame::Pong(info())).await
            }
            Request::Kill => {
                let events = self.subscribe()?;
                self.call(SupervisorRequest::Kill).await?;
                self.send(Frame::Pong(info())).await?;
                self.forward(events, &AppFilter::default()).await
            }
        }
    }

    async fn receive(&self) -> Result<Envelope<Request>> {
        let (line, _room) = read_request(self.stream).await?;
        let act = "understand the request";
        let parsed = serde_json::from_slice::<Envelope<Request>>(&line);
        let protocol = match &parsed {
            Ok(envelope) => envelope.protocol,
            Err(_) => {
                serde_json::from_slice::<Envelope<Option<IgnoredAny>>>(&line).cannot(act)?.protocol
            }
        };
        let advice = format!(
            "The daemon is pmr {}, pid {}. `pmr update` moves it to the pmr that you run, and restarts no worker",
            env!("CARGO_PKG_VERSION"),
            std::process::id()
        );
        match parsed {
            Ok(envelope) if protocol == VERSION || envelope.request.is_version_independent() => {
                Ok(envelope)
            }
            Err(error) if protocol == VERSION => {
                Err(error).cannot(act).map_err(|error| error.next(advice))
            }
            _ => Err(Error::new(format!(
                "the daemon speaks protocol {VERSION}, and this command {protocol}"
            ))
            .next(advice)),
        }
    }

    async fn send(&self, frame: Frame) -> Result<()> {
        send(self.stream, &frame).await
    }

    async fn call(&self, call: SupervisorRequest) -> Result<()> {
        self.handle.requests.send(call).await.map_err(shutting_down)
    }

    async fn ask<T>(
        &self,
        call: impl FnOnce(oneshot::Sender<Result<T>>) -> SupervisorRequest,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.call(call(reply)).await?;
        answer.await.map_err(shutting_down)?
    }

    fn subscribe(&self) -> Result<broadcast::Receiver<Arc<Event>>> {
        self.handle
            .events
            .upgrade()
            .map(|events| events.subscribe())
            .ok_or(())
            .map_err(shutting_down)
    }

    /// A client has nothing more to say after its request, so anything at all is its goodbye.
    async fn hang_up(&self) {
        let _ = { self.stream }.read(&mut [0]).await;
    }

    async fn control(
        &self,
        ticket: Ticket,
        command: ControlCommand,
        wait: bool,
        may_repeat: bool,
    ) -> Result<()> {
        // Even without waiting, a start sees its workers launched: then they have pids to list.
        let at_once = |spec: &Spec| {
            let waits = !spec.settings.dependencies().is_empty() || !spec.settings.autostart();
            if waits { 0 } else { spec.instance_count() }
        };
        let mut launches = match &command {
            ControlCommand::Start(spec) => at_once(spec),
            ControlCommand::Apply { specs, overlap: false, .. } => specs.iter().map(at_once).sum(),
            _ => 0,
        };
        let mut events = self.subscribe()?;
        let (sender, mut answers) = mpsc::unbounded_channel();
        self.call(SupervisorRequest::Control { ticket, command, answers: sender }).await?;
        let apps = match answers.recv().await.ok_or(()).map_err(shutting_down)? {
            CommandAnswer::Accepted { apps } => apps,
            CommandAnswer::Refused(error) => return Err(error),
            CommandAnswer::Finished { .. } => Vec::new(),
        };

        if may_repeat {
            self.send(Frame::Accepted).await?;
        }
        let concerned: HashSet<&String> = apps.iter().collect();
        let (mut outcomes, mut is_closed) = (Vec::new(), false);
        while (wait || launches > 0) && (outcomes.len() < apps.len() || !events.is_empty()) {
            tokio::select! {
                biased;
                received = events.recv(), if !is_closed => if let Ok(event) = received.inspect_err(|error| is_closed = *error == RecvError::Closed) && concerned.contains(&event.app) {
                    launches = launches.saturating_sub(matches!(event.change, EventKind::Launched { .. }).into());
                    self.send(Frame::Event(Event::clone(&event))).await?;
                },
                answer = answers.recv() => match answer {
                    Some(CommandAnswer::Finished { mut outcome, failed_worker: culprit }) => {
                        if let Some(worker) = culprit {
                            outcome.output = self.handle.logs.last_lines(worker).await;
                        }
                        outcomes.push(outcome);
                    }
                    _ => break,
                },
            }
        }
        if !wait {
            let unfinished: Vec<_> =
                apps.into_iter().filter(|app| outcomes.iter().all(|o| o.app != *app)).collect();
            outcomes.extend(
                unfinished.into_iter().map(|app| AppOutcome { app, ..AppOutcome::default() }),
            );
        }
        if let Some(first) = outcomes.first_mut() {
            first.warnings = self.await_saved().await;
        }
        self.send(Frame::Done(outcomes)).await
    }

    /// A command is not over until a reboot would bring back what it has done.
    async fn await_saved(&self) -> Vec<String> {
        const PATIENCE: Duration = Duration::from_secs(5);
        let (reply, saved) = oneshot::channel();
        let _ = self.call(SupervisorRequest::Saved(reply)).await;
        match timeout(PATIENCE, saved).await {
            Ok(warnings) => warnings.unwrap_or_default(),
            Err(_) => vec!["the list is not saved yet, as the disk is slow to answer".to_owned()],
        }
    }

    async fn tell(&self, targets: Vec<String>, message: WorkerMessage) -> Result<()> {
        const PATIENCE: Duration = Duration::from_secs(30);
        let awaited = self.ask(|reply| SupervisorRequest::Tell { targets, message, reply }).await?;
        let (deadline, mut responses) = (tokio::time::Instant::now() + PATIENCE, Vec::new());
        for (mut response, result) in awaited {
            match tokio::time::timeout_at(deadline, result).await {
                Ok(Ok(result)) => response.result = result,
                Ok(Err(_)) => {}
                Err(_) => {
                    response.result =
                        Err(format!("it did not answer within {} s", PATIENCE.as_secs()))
                }
            }
            responses.push(response);
        }
        self.send(Frame::Responses(responses)).await
    }

    async fn stream_events(&self, interest: AppFilter) -> Result<()> {
        let events = self.subscribe()?;
        self.send(Frame::Following { after: crate::support::clock::wall_micros() }).await?;
        self.forward(events, &interest).await
    }

    /// Until the client or the daemon ends.
    async fn forward(
        &self,
        mut events: broadcast::Receiver<Arc<Event>>,
        interest: &AppFilter,
    ) -> Result<()> {
        loop {
            match tokio::select! { event = events.recv() => event, () = self.hang_up() => return Ok(()) }
            {
                Ok(event) if interest.covers(&event.app, event.id) => {
                    self.send(Frame::Event(Event::clone(&event))).await?;
                }
                Ok(_) => {}
                Err(RecvError::Lagged(missed)) => self.send(Frame::Missed(missed)).await?,
                Err(RecvError::Closed) => return Ok(()),
            }
        }
    }

    async fn stream_logs(&self, interest: AppFilter) -> Result<()> {
        let (after, mut feed) = self.handle.logs.follow(interest).await?;
        self.send(Frame::Following { after }).await?;
        loop {
            match tokio::select! { next = feed.next() => next, () = self.hang_up() => None } {
                Some(FollowItem::Lines(LogBatch { app, origin, bytes: lines })) => {
                    self.send(Frame::Output { app, origin, bytes: lines.len() }).await?;
                    { self.stream }.write_all(&lines).await.cannot("answer")?;
                }
                Some(FollowItem::Missed(lines)) => self.send(Frame::Missed(lines)).await?,
                None => return Ok(()),
            }
        }
    }
}
