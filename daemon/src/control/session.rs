//! Answers one client's request. Each session is a task of its own, so a client that is slow or
//! misbehaves delays nothing else.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::MetadataExt;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use interprocess::local_socket::tokio::Stream;
use pmr_core::event::{Event, EventKind};
use pmr_core::logs::{AppFilter, LogBatch};
use pmr_core::protocol::releases::AppHistory;
use pmr_core::protocol::{
    AppOutcome, ControlCommand, DaemonInfo, Envelope, Frame, Request, WorkerMessage,
};
use pmr_core::spec::{HookKind, Spec};
use pmr_core::{Context, Error, Result};
use pmr_engine::{CommandAnswer, Ticket};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{broadcast, mpsc, oneshot};
use tokio::time::{Instant, timeout, timeout_at};

use super::request;
use crate::logs::FollowItem;
use crate::supervisor::{SupervisorHandle, SupervisorRequest};
use crate::support::blocking::run_blocking;
use crate::support::clock;

/// How long a client has to send its request.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

/// How long the daemon tries to send a refusal.
const REFUSAL_TIMEOUT: Duration = Duration::from_millis(100);

/// How long a command waits for the list of apps to reach the disk.
const SAVE_TIMEOUT: Duration = Duration::from_secs(5);

/// How long workers have to respond to a message.
const WORKER_RESPONSE_TIMEOUT: Duration = Duration::from_secs(30);

type EventReceiver = broadcast::Receiver<Arc<Event>>;

/// Serves one client. If anything fails, the error is the client's last frame.
pub(super) async fn run(stream: Stream, supervisor: Rc<SupervisorHandle>) {
    let session = ClientSession { stream: &stream, supervisor: &supervisor };
    if let Err(error) = session.serve().await {
        refuse(stream, error).await;
    }
}

/// Sends `error` to the client, and closes the connection.
pub(super) async fn refuse(stream: Stream, error: Error) {
    let _ = timeout(REFUSAL_TIMEOUT, write_frame(&stream, &Frame::Refused(error))).await;
}

async fn write_frame(stream: &Stream, frame: &Frame) -> Result<()> {
    let mut line = serde_json::to_vec(frame).cannot("encode the answer")?;
    line.push(b'\n');
    write_bytes(stream, &line).await
}

async fn write_bytes(mut stream: &Stream, bytes: &[u8]) -> Result<()> {
    stream.write_all(bytes).await.cannot("answer")
}

/// Waits until the client hangs up. A client sends nothing after its request, so any input counts.
async fn wait_for_hangup(mut stream: &Stream) {
    let _ = stream.read(&mut [0]).await;
}

/// How far a session follows a command before it answers.
#[derive(Clone, Copy, PartialEq)]
enum WaitFor {
    /// Until the command has finished for every app.
    Completion,
    /// Until this many more workers have been launched, or the command has finished.
    Launches(usize),
}

impl WaitFor {
    /// For a client that does not wait. A start is still followed until its workers are launched,
    /// so that the client can list their pids.
    fn first_launches(command: &ControlCommand) -> Self {
        Self::Launches(match command {
            ControlCommand::Start(spec) => immediate_launches(spec),
            ControlCommand::Apply { specs, overlap: false, .. } => {
                specs.iter().map(immediate_launches).sum()
            }
            _ => 0,
        })
    }

    fn handle_event(&mut self, event: &Event) {
        if let Self::Launches(remaining) = self
            && matches!(event.change, EventKind::Launched { .. })
        {
            *remaining = remaining.saturating_sub(1);
        }
    }
}

/// Counts the workers that starting `spec` launches without waiting for anything.
fn immediate_launches(spec: &Spec) -> usize {
    let settings = &spec.settings;
    let starts_at_once = settings.autostart()
        && settings.dependencies().is_empty()
        && settings.hook(HookKind::PreStart).is_none();
    if starts_at_once { spec.instance_count() as usize } else { 0 }
}

struct ClientSession<'a> {
    stream: &'a Stream,
    supervisor: &'a SupervisorHandle,
}

impl ClientSession<'_> {
    async fn serve(&self) -> Result<()> {
        let received = timeout(REQUEST_TIMEOUT, request::receive(self.stream)).await;
        let Envelope { ticket, request, .. } = received.cannot("wait for a request")??;

        // A client that sends a ticket can repeat its request to the next daemon.
        let client_may_repeat = ticket.is_some();
        let ticket = Ticket(ticket.unwrap_or_else(|| RandomState::new().hash_one(0)));

        match request {
            Request::Ping => self.send(Frame::Pong(self.daemon_info())).await,
            Request::List { targets, as_rows: true, .. } => self.handle_list_rows(targets).await,
            Request::List {
                targets, with_env, with_usage, with_connections, with_history, ..
            } => {
                let report =
                    |reply| SupervisorRequest::Report { targets, with_env, with_history, reply };
                let snapshot = self.ask_supervisor(report).await?;
                let apps = if with_usage {
                    let scanner = self.supervisor.scanner.clone();
                    let measure = move || snapshot.measured(&scanner, with_connections);
                    run_blocking(measure).await.unwrap_or_default()
                } else {
                    snapshot.apps
                };
                self.send(Frame::Apps(apps)).await
            }
            Request::Control { command, wait } => {
                let wait_for =
                    if wait { WaitFor::Completion } else { WaitFor::first_launches(&command) };
                self.handle_command(ticket, command, wait_for, client_may_repeat).await
            }
            Request::History { targets } => self.handle_history(targets).await,
            Request::Events(filter) => self.handle_follow_events(&filter).await,
            Request::Logs(filter) => self.handle_follow_logs(filter).await,
            Request::ReloadLogs => {
                self.supervisor.logs.reload().await?;
                self.send(Frame::Done(Vec::new())).await
            }
            Request::Tell { targets, message } => {
                self.handle_worker_message(targets, message).await
            }
            Request::Update { binary } => {
                self.ask_supervisor(|reply| SupervisorRequest::Update { ticket, binary, reply })
                    .await?;
                let lost_output = self.supervisor.logs.hand_over_losses().await;
                self.send(Frame::Pong(DaemonInfo { lost_output, ..self.daemon_info() })).await
            }
            Request::Kill => self.handle_kill().await,
        }
    }

    async fn handle_list_rows(&self, targets: Vec<String>) -> Result<()> {
        let rows = self.ask_supervisor(|reply| SupervisorRequest::Rows(targets, reply)).await?;
        let scanner = self.supervisor.scanner.clone();
        let rows = run_blocking(move || rows.measured(&scanner)).await.unwrap_or_default();
        self.send(Frame::Rows(rows, self.daemon_info())).await
    }

    async fn handle_history(&self, targets: Vec<String>) -> Result<()> {
        let request = |reply| SupervisorRequest::Generations(targets, reply);
        let mut histories = Vec::new();
        for live in self.ask_supervisor(request).await? {
            let generations = self.supervisor.histories.load(&live.app).await?.report(&live);
            histories.push(AppHistory { name: live.app, generations });
        }
        self.send(Frame::History(histories)).await
    }

    /// Runs a command that changes apps. The client gets the apps' events, and then their outcomes.
    async fn handle_command(
        &self,
        ticket: Ticket,
        command: ControlCommand,
        wait_for: WaitFor,
        client_may_repeat: bool,
    ) -> Result<()> {
        // Subscribe first, so that none of the command's events is missed.
        let mut events = self.subscribe()?;
        let (sender, mut answers) = mpsc::unbounded_channel();
        self.send_to_supervisor(SupervisorRequest::Control { ticket, command, answers: sender })
            .await?;

        let apps = match answers.recv().await.ok_or_else(Error::shutting_down)? {
            CommandAnswer::Accepted { apps } => apps,
            CommandAnswer::Refused(error) => return Err(error),
            CommandAnswer::Finished { .. } => Vec::new(),
        };
        if client_may_repeat {
            self.send(Frame::Accepted).await?;
        }

        let mut outcomes = self.follow_command(&apps, wait_for, &mut events, &mut answers).await?;
        if wait_for != WaitFor::Completion {
            outcomes.extend(unfinished_outcomes(&apps, &outcomes));
        }
        if let Some(first) = outcomes.first_mut() {
            first.warnings = self.wait_until_saved(&apps).await;
        }
        // The notices about frozen copies that are kept come only now.
        for _ in 0..events.len() {
            if let Ok(event) = events.try_recv()
                && matches!(event.change, EventKind::Notice { .. })
                && apps.contains(&event.app)
            {
                self.send_event(&event).await?;
            }
        }
        self.send(Frame::Done(outcomes)).await
    }

    /// Forwards the events of `apps` while a command runs. Returns the outcomes of the apps for
    /// which the command has finished.
    async fn follow_command(
        &self,
        apps: &[String],
        mut wait_for: WaitFor,
        events: &mut EventReceiver,
        answers: &mut mpsc::UnboundedReceiver<CommandAnswer>,
    ) -> Result<Vec<AppOutcome>> {
        let app_names: HashSet<&String> = apps.iter().collect();
        let mut outcomes = Vec::new();
        let mut are_events_closed = false;

        while wait_for != WaitFor::Launches(0) {
            let has_finished = outcomes.len() >= apps.len();
            if has_finished && events.is_empty() {
                break;
            }

            tokio::select! {
                // Events come first, so that the client sees them before the outcome.
                biased;
                received = events.recv(), if !are_events_closed => match received {
                    Ok(event) if app_names.contains(&event.app) => {
                        wait_for.handle_event(&event);
                        self.send_event(&event).await?;
                    }
                    Ok(_) | Err(RecvError::Lagged(_)) => {}
                    Err(RecvError::Closed) => are_events_closed = true,
                },
                answer = answers.recv() => {
                    let Some(CommandAnswer::Finished { mut outcome, failed_worker }) = answer else {
                        break;
                    };
                    if let Some(worker) = failed_worker {
                        outcome.output = self.supervisor.logs.last_lines(worker).await;
                    }
                    outcomes.push(outcome);
                }
            }
        }
        Ok(outcomes)
    }

    /// Waits until the list of apps and the histories of `apps` are on the disk, and returns any
    /// warnings for the user. A command is not done until its effect would survive a reboot.
    async fn wait_until_saved(&self, apps: &[String]) -> Vec<String> {
        let (reply, saved) = oneshot::channel();
        let _ = self.send_to_supervisor(SupervisorRequest::Saved(reply)).await;
        let apps: HashSet<&str> = apps.iter().map(String::as_str).collect();
        let histories = self.supervisor.histories.flush(|name| apps.contains(name));
        match timeout(SAVE_TIMEOUT, async { tokio::join!(saved, histories) }).await {
            Ok((warnings, ())) => warnings.unwrap_or_default(),
            Err(_) => vec!["the list is not saved yet, as the disk is slow to answer".to_owned()],
        }
    }

    /// Sends a message to workers, and answers with their responses.
    async fn handle_worker_message(
        &self,
        targets: Vec<String>,
        message: WorkerMessage,
    ) -> Result<()> {
        let pending = self
            .ask_supervisor(|reply| SupervisorRequest::Tell { targets, message, reply })
            .await?;

        let deadline = Instant::now() + WORKER_RESPONSE_TIMEOUT;
        let mut responses = Vec::new();
        for (mut response, receiver) in pending {
            match timeout_at(deadline, receiver).await {
                Ok(Ok(result)) => response.result = result,
                // No response will come, so the result that the supervisor has filled in stands.
                Ok(Err(_)) => {}
                Err(_) => {
                    let seconds = WORKER_RESPONSE_TIMEOUT.as_secs();
                    response.result = Err(format!("it did not answer within {seconds} s"));
                }
            }
            responses.push(response);
        }
        self.send(Frame::Responses(responses)).await
    }

    /// Starts the shutdown, and forwards its events until the daemon exits.
    async fn handle_kill(&self) -> Result<()> {
        let events = self.subscribe()?;
        self.send_to_supervisor(SupervisorRequest::Kill).await?;
        self.send(Frame::Pong(self.daemon_info())).await?;
        self.forward_events(events, &AppFilter::default()).await
    }

    async fn handle_follow_events(&self, filter: &AppFilter) -> Result<()> {
        let events = self.subscribe()?;
        self.send(Frame::Following { after: clock::wall_micros() }).await?;
        self.forward_events(events, filter).await
    }

    /// Sends the events that pass `filter`, until the client hangs up or the daemon exits.
    async fn forward_events(&self, mut events: EventReceiver, filter: &AppFilter) -> Result<()> {
        loop {
            let received = tokio::select! {
                received = events.recv() => received,
                () = wait_for_hangup(self.stream) => return Ok(()),
            };
            match received {
                Ok(event) if filter.covers(&event.app, event.id) => self.send_event(&event).await?,
                Ok(_) => {}
                Err(RecvError::Lagged(count)) => self.send(Frame::Missed(count)).await?,
                Err(RecvError::Closed) => return Ok(()),
            }
        }
    }

    /// Sends the log lines that pass `filter`, until the client hangs up or the daemon exits.
    async fn handle_follow_logs(&self, filter: AppFilter) -> Result<()> {
        let (after, mut feed) = self.supervisor.logs.follow(filter).await?;
        self.send(Frame::Following { after }).await?;
        loop {
            let item = tokio::select! {
                item = feed.next() => item,
                () = wait_for_hangup(self.stream) => return Ok(()),
            };
            match item {
                Some(FollowItem::Lines(LogBatch { app, origin, bytes })) => {
                    // The frame gives the length, and the lines follow it as raw bytes.
                    self.send(Frame::Output { app, origin, bytes: bytes.len() }).await?;
                    write_bytes(self.stream, &bytes).await?;
                }
                Some(FollowItem::Missed(count)) => self.send(Frame::Missed(count)).await?,
                None => return Ok(()),
            }
        }
    }

    fn daemon_info(&self) -> DaemonInfo {
        // Installing a new version unlinks the binary that is running.
        let is_binary_deleted =
            std::fs::metadata("/proc/self/exe").is_ok_and(|binary| binary.nlink() == 0);
        DaemonInfo {
            pid: std::process::id(),
            version: env!("CARGO_PKG_VERSION").into(),
            keeper: Some(self.supervisor.keeper_pid.as_raw() as u32),
            is_outdated: is_binary_deleted,
            lost_output: Vec::new(),
        }
    }

    async fn send(&self, frame: Frame) -> Result<()> {
        write_frame(self.stream, &frame).await
    }

    async fn send_event(&self, event: &Event) -> Result<()> {
        self.send(Frame::Event(event.clone())).await
    }

    async fn send_to_supervisor(&self, request: SupervisorRequest) -> Result<()> {
        self.supervisor.requests.send(request).await.map_err(|_| Error::shutting_down())
    }

    /// Sends the request that `make_request` builds around a reply channel, and waits for the
    /// reply.
    async fn ask_supervisor<T>(
        &self,
        make_request: impl FnOnce(oneshot::Sender<Result<T>>) -> SupervisorRequest,
    ) -> Result<T> {
        let (sender, reply) = oneshot::channel();
        self.send_to_supervisor(make_request(sender)).await?;
        reply.await.map_err(|_| Error::shutting_down())?
    }

    fn subscribe(&self) -> Result<EventReceiver> {
        let events = self.supervisor.events.upgrade().ok_or_else(Error::shutting_down)?;
        Ok(events.subscribe())
    }
}

/// Returns an empty outcome for each of the `apps` that has none in `finished`.
fn unfinished_outcomes(apps: &[String], finished: &[AppOutcome]) -> Vec<AppOutcome> {
    apps.iter()
        .filter(|&app| finished.iter().all(|outcome| outcome.app != *app))
        .map(|app| AppOutcome { app: app.clone(), ..AppOutcome::default() })
        .collect()
}
