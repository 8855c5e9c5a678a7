//! Runs one worker's health check at its interval, and reports the results. The engine decides from
//! them whether the worker is healthy.

mod http;
mod lookup;
mod tls;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use pmr_core::Result;
use pmr_core::event::Address;
use pmr_core::plan::{HelperCommand, SocketPassing};
use pmr_core::spec::{Environment, HealthCheck, Probe, ProbeAddress, ProbeHeaders};
use pmr_engine::{ProbeFailure, WorkerEvent, WorkerLaunch};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until};

use crate::ports::probe::ProbeTarget;
use crate::ports::unix_probe::UnixProbeTarget;
use crate::ports::{WorkerSockets, watch};
use crate::process::{ProcScanner, ProcessService, ProcessTree, helper_command};
use crate::reporter::WorkerReporter;

/// The longest interval while a worker starts. It is short because a start or a reload is waiting
/// for the worker to pass.
const MAX_STARTUP_INTERVAL: Duration = Duration::from_millis(250);

/// The longest interval on probation, which may be shorter than the usual interval.
const MAX_PROBATION_INTERVAL: Duration = Duration::from_secs(1);

/// Everything that is needed to probe one worker.
pub(super) struct Prober {
    pub(super) launch: WorkerLaunch,
    pub(super) reporter: Rc<WorkerReporter>,
    pub(super) sockets: Rc<WorkerSockets>,
    pub(super) tree: ProcessTree,
    pub(super) scanner: ProcScanner,
    pub(super) processes: ProcessService,
}

/// The state that is kept from one probe to the next.
#[derive(Default)]
struct ProberState {
    /// The address that the worker has bound by itself. It is cached because finding it takes a scan
    /// of the whole machine.
    own_listener: Option<SocketAddr>,
    /// The source port of the first probe in the current run of timeouts. A worker that is only busy
    /// accepts that connection eventually, while a worker that hangs leaves it queued.
    first_unanswered_port: Option<u16>,
    /// Whether the worker has ever passed its check.
    has_passed: bool,
}

/// The end of a probe that has not failed.
enum ProbeOutcome {
    Passed,
    /// Other workers have accepted all of the probe's connections, so it says nothing about this one.
    NotReached,
}

/// How a probe reaches the worker.
enum ProbeRoute {
    /// The port is shared, so the connection is steered to the worker's own socket.
    Steered(ProbeTarget),
    /// An ordinary connection to the first of these addresses that accepts it.
    Direct(Vec<SocketAddr>),
    /// The worker has no TCP port, but may have a Unix socket.
    Unix,
}

impl Prober {
    /// Probes until the task is aborted. `is_starting` says that the worker is not online yet.
    pub(super) async fn run(self, check: HealthCheck, mut is_starting: bool) {
        let started = Instant::now();
        let mut state = ProberState { has_passed: !is_starting, ..ProberState::default() };
        let mut passes_in_a_row = 0;
        loop {
            let probe_started = Instant::now();
            if is_starting {
                // The worker may still open a port that is preferred to the cached one.
                state.own_listener = None;
            }
            let result = self.probe(&check, &mut state).await;

            // The engine needs every failure, but no more passes in a row than the threshold.
            match result {
                Err(failure) => {
                    passes_in_a_row = 0;
                    self.reporter.send(WorkerEvent::Probed(Err(failure))).await;
                }
                Ok(ProbeOutcome::Passed) if passes_in_a_row < check.healthy_threshold => {
                    passes_in_a_row += 1;
                    self.reporter.send(WorkerEvent::Probed(Ok(()))).await;
                }
                Ok(ProbeOutcome::Passed | ProbeOutcome::NotReached) => {}
            }

            let is_healthy = passes_in_a_row >= check.healthy_threshold;
            state.has_passed |= is_healthy;
            if is_healthy || started.elapsed() >= Duration::from(check.grace_period) {
                is_starting = false;
            }
            let mut interval = Duration::from(check.interval);
            if is_starting {
                interval = interval.min(MAX_STARTUP_INTERVAL);
            } else if self.sockets.is_being_judged() {
                interval = interval.min(MAX_PROBATION_INTERVAL);
            }
            let Some(next_probe) = probe_started.checked_add(interval) else { return };
            sleep_until(next_probe).await;
        }
    }

    /// Returns the variables that a probe's address or command can use.
    fn environment(&self) -> Environment {
        let WorkerLaunch { slot, instance, generation, .. } = &self.launch;
        let mut env = generation.plan.env.clone();
        generation.spec.settings.set_worker_variables(&mut env, *slot, *instance);
        env.set("PMR_WORKER_PID", self.tree.leader().to_string());
        env
    }

    async fn probe(
        &self,
        check: &HealthCheck,
        state: &mut ProberState,
    ) -> Result<ProbeOutcome, ProbeFailure> {
        let failure = |cause| ProbeFailure { cause, not_accepting: false };
        let env = self.environment();
        let Some(address) = check.probe.resolve_address(&env).map_err(failure)? else {
            let result = self.run_command(check, env).await.map(|()| ProbeOutcome::Passed);
            return result.map_err(|error| failure(error.cause.replace('\n', "; ")));
        };

        let headers = check.resolve_headers(&env).map_err(failure)?;
        let mut steered_to = None;
        let attempt = self.probe_address(check, &address, &headers, &env, state, &mut steered_to);
        if let Ok(result) = tokio::time::timeout(check.timeout.into(), attempt).await {
            state.first_unanswered_port = None;
            return result.map_err(|error| failure(error.to_string()));
        }

        let not_accepting = match (steered_to, state.first_unanswered_port) {
            (Some(target), Some(source_port)) => target.is_still_queued(source_port).await,
            _ => false,
        };
        Err(ProbeFailure { cause: format!("no answer within {}", check.timeout), not_accepting })
    }

    /// Makes an HTTP or TCP probe. A steered probe stores its target in `steered_to`, where the
    /// caller still finds it if a timeout cancels this future.
    async fn probe_address(
        &self,
        check: &HealthCheck,
        address: &ProbeAddress,
        headers: &ProbeHeaders,
        env: &Environment,
        state: &mut ProberState,
        steered_to: &mut Option<ProbeTarget>,
    ) -> io::Result<ProbeOutcome> {
        let (stream, port) = match self.find_route(address, env, state).await? {
            ProbeRoute::Unix => return self.probe_unix(check, address, headers, state).await,
            ProbeRoute::Steered(target) => {
                let target = steered_to.insert(target);
                let stream = target.connect(&self.sockets).await?;
                let source_port = stream.local_addr()?.port();
                state.first_unanswered_port.get_or_insert(source_port);
                (stream, target.address().port())
            }
            ProbeRoute::Direct(addresses) => {
                let connected = TcpStream::connect(addresses.as_slice()).await;
                if connected.is_err() {
                    // The worker may have moved to another port.
                    state.own_listener = None;
                }
                let stream = connected?;
                let port = stream.peer_addr()?.port();
                (stream, port)
            }
        };

        if let Some(path) = &address.path {
            let (host, port) = address.place.clone().unwrap_or(("localhost".into(), port));
            http::get(stream, host, port, path, headers, address.is_tls).await?;
        } else if let Some(target) = steered_to {
            // Connecting proves nothing, because the kernel does it even for a worker that hangs.
            target.await_accepted(stream).await?;
        }
        Ok(ProbeOutcome::Passed)
    }

    async fn probe_unix(
        &self,
        check: &HealthCheck,
        address: &ProbeAddress,
        headers: &ProbeHeaders,
        state: &ProberState,
    ) -> io::Result<ProbeOutcome> {
        const HTTP_PORT: u16 = 80;

        let target =
            UnixProbeTarget { sockets: &self.sockets, tree: &self.tree, scanner: &self.scanner };
        let connection = if self.launch.generation.plan.command.hand_over == SocketPassing::None {
            target.connect_to_own().await?
        } else {
            // Most of the timeout is left for the request.
            target.connect_to_pooled(Duration::from(check.timeout) / 4).await?
        };
        let Some(connection) = connection else {
            return Err(io::Error::other(
                "it listens on no TCP port, and on no Unix socket that pmr can probe",
            ));
        };

        // A new worker needs a result even if it never wins a connection, so its release answers.
        if connection.is_to_sibling && state.has_passed {
            return Ok(ProbeOutcome::NotReached);
        }
        if let Some(path) = &address.path {
            http::get(connection.stream, "localhost".into(), HTTP_PORT, path, headers, false)
                .await?;
        }
        Ok(ProbeOutcome::Passed)
    }

    async fn find_route(
        &self,
        address: &ProbeAddress,
        env: &Environment,
        state: &mut ProberState,
    ) -> io::Result<ProbeRoute> {
        let targets = ProbeTarget::all(&self.sockets);
        if let Some((host, port)) = &address.place {
            let resolved = lookup::resolve(host, *port, &self.launch.generation.spec.name).await?;
            for target in targets {
                if resolved.iter().any(|&address| target.receives_connections_to(address)) {
                    return Ok(ProbeRoute::Steered(target));
                }
            }
            return Ok(ProbeRoute::Direct(resolved));
        }

        // The check names no host and port, so it is for a port that the worker listens on.
        let preferred = targets.into_iter().min_by_key(|target| port_rank(target.address(), env));
        if let Some(target) = preferred {
            return Ok(ProbeRoute::Steered(target));
        }
        if state.own_listener.is_none() {
            state.own_listener = self.find_own_listener(env).await;
        }
        match state.own_listener {
            Some(listener) => Ok(ProbeRoute::Direct(addresses_to_reach(listener))),
            None => Ok(ProbeRoute::Unix),
        }
    }

    /// Finds the preferred TCP address among those that the worker has bound by itself.
    async fn find_own_listener(&self, env: &Environment) -> Option<SocketAddr> {
        let listeners = watch::find_client_addresses(self.tree.clone(), self.scanner.clone()).await;
        let tcp_addresses = listeners.into_iter().filter_map(|listener| match listener {
            Address::Tcp(address) => Some(address),
            _ => None,
        });
        tcp_addresses.min_by_key(|&address| port_rank(address, env))
    }

    /// Runs the check's command, in the worker's folder and as the worker's user.
    async fn run_command(&self, check: &HealthCheck, env: Environment) -> Result<()> {
        const NAME: &str = "the command";
        // Only `Probe::Command` gets here, because the other two resolve to an address.
        let (Probe::Command(line) | Probe::Http(line) | Probe::Tcp(line)) = &check.probe;
        let generation = &self.launch.generation;
        let command = HelperCommand {
            line,
            cwd: &generation.plan.command.cwd,
            env: &env,
            caller: &generation.spec.caller,
            identity: generation.plan.command.identity.as_ref(),
        };
        let spawn_spec = helper_command::shell_spawn_spec(NAME, &command)?;
        helper_command::run(NAME, spawn_spec, check.timeout.into(), &self.processes).await?;
        Ok(())
    }
}

/// Returns the key that sorts a worker's addresses: first the port in `PORT`, then the lowest port.
fn port_rank(address: SocketAddr, env: &Environment) -> (bool, u16) {
    let is_other_port = env.number("PORT") != Some(address.port().into());
    (is_other_port, address.port())
}

/// Returns the addresses on which to try a listener. A wildcard address is reached on loopback.
fn addresses_to_reach(listener: SocketAddr) -> Vec<SocketAddr> {
    let with_port = |ip: IpAddr| SocketAddr::new(ip, listener.port());
    if listener.ip().is_unspecified() {
        vec![with_port(Ipv4Addr::LOCALHOST.into()), with_port(Ipv6Addr::LOCALHOST.into())]
    } else {
        vec![with_port(listener.ip())]
    }
}
