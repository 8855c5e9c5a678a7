//! Probes one worker again and again. What the results add up to is for the engine to say.

mod http;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use pmr_core::Result;
use pmr_core::event::Address;
use pmr_core::plan::HelperCommand;
use pmr_core::spec::{Environment, HealthCheck, Probe, ProbeAddress};
use pmr_engine::{ProbeFailure, WorkerEvent, WorkerLaunch};
use tokio::net::{TcpStream, lookup_host};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until, timeout};

use crate::ports::probe::ProbeTarget;
use crate::ports::{WorkerSockets, watch};
use crate::process::{Mark, ProcScanner, ProcessService, ProcessTree, helper_command};
use crate::reporter::WorkerReporter;
use crate::support::blocking::run_blocking_now;

/// A start or a reload waits for the first pass, so until then the probes come this often.
const EAGER: Duration = Duration::from_millis(250);

/// Each takes a thread of the blocking pool.
static COMMANDS: Semaphore = Semaphore::const_new(16);

pub(crate) struct Prober {
    pub(crate) launch: WorkerLaunch,
    pub(crate) reporter: Rc<WorkerReporter>,
    pub(crate) sockets: Rc<WorkerSockets>,
    pub(crate) tree: ProcessTree,
    pub(crate) census: ProcScanner,
    pub(crate) processes: ProcessService,
}

/// What one probe leaves to the next.
#[derive(Default)]
struct Memory {
    /// One that the worker has bound itself. Finding it takes a look at the whole machine.
    own_port: Option<SocketAddr>,
    /// The source port of the first in a row to time out. A worker that is only busy gets to it in the end.
    unanswered: Option<u16>,
}

/// How to reach a worker.
enum Route {
    /// Through its own socket of a shared port.
    Steered(ProbeTarget),
    Plain(Vec<SocketAddr>),
}

impl Prober {
    pub(crate) async fn run(self, check: HealthCheck, is_new: bool) {
        let (began, mut passes, mut is_new) = (Instant::now(), 0, is_new);
        let mut memory = Memory::default();
        loop {
            let started = Instant::now();
            // A new one may yet open a port that comes before it.
            memory.own_port.take_if(|_| is_new);
            let result = self.probe(&check, &mut memory).await;
            passes = if result.is_ok() {
                check.healthy_threshold.saturating_add(1).min(passes + 1)
            } else {
                0
            };
            if passes <= check.healthy_threshold {
                self.reporter.send(WorkerEvent::Probed(result)).await;
            }
            is_new &= passes < check.healthy_threshold
                && began.elapsed() < Duration::from(check.grace_period);
            let interval = Duration::from(check.interval);
            let Some(next) =
                started.checked_add(if is_new { interval.min(EAGER) } else { interval })
            else {
                return;
            };
            sleep_until(next).await;
        }
    }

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
        Memory { own_port, unanswered }: &mut Memory,
    ) -> Result<(), ProbeFailure> {
        let failure = |cause| ProbeFailure { cause, not_accepting: false };
        let env = self.environment();
        let Some(aim) = check.probe.resolve_address(&env).map_err(failure)? else {
            return self
                .run_command(check, env)
                .await
                .map_err(|error| failure(error.cause.replace('\n', "; ")));
        };
        let mut door = None;
        let attempt = async {
            let (stream, host) = match self.route(&aim, &env, own_port).await? {
                Route::Steered(found) => {
                    let door = door.insert(found);
                    let stream = door.connect(&self.sockets).await?;
                    unanswered.get_or_insert(stream.local_addr()?.port());
                    (stream, door.address())
                }
                Route::Plain(addresses) => {
                    let stream =
                        TcpStream::connect(&*addresses).await.inspect_err(|_| *own_port = None)?;
                    let address = stream.peer_addr()?;
                    (stream, address)
                }
            };
            match (&aim.path, &door) {
                (Some(path), _) => {
                    http::get(
                        stream,
                        aim.place.clone().unwrap_or(("localhost".into(), host.port())),
                        path,
                        aim.is_tls,
                    )
                    .await
                }
                // The kernel would take the connection even for a worker that hangs.
                (None, Some(door)) => door.await_accepted(stream).await,
                (None, None) => Ok(()),
            }
        };
        match timeout(check.timeout.into(), attempt).await {
            Ok(result) => {
                *unanswered = None;
                result.map_err(|error| failure(error.to_string()))
            }
            Err(_) => Err(ProbeFailure {
                cause: format!("no answer within {}", check.timeout),
                not_accepting: match door.zip(*unanswered) {
                    Some((door, port)) => door.is_still_queued(port).await,
                    None => false,
                },
            }),
        }
    }

    async fn route(
        &self,
        aim: &ProbeAddress,
        env: &Environment,
        own_port: &mut Option<SocketAddr>,
    ) -> io::Result<Route> {
        let doors = ProbeTarget::all(&self.sockets);
        if let Some((host, port)) = &aim.place {
            let addresses: Vec<_> = lookup_host((host.as_str(), *port)).await?.collect();
            let steered = doors.into_iter().find(|door| {
                addresses.iter().any(|&address| door.receives_connections_to(address))
            });
            return Ok(steered.map_or(Route::Plain(addresses), Route::Steered));
        }
        // Of several ports it is the one that PORT names, or else the lowest.
        let rank = |address: SocketAddr| {
            (Some(address.port().into()) != env.number("PORT"), address.port())
        };
        if let Some(door) = doors.into_iter().min_by_key(|door| rank(door.address())) {
            return Ok(Route::Steered(door));
        }
        if own_port.is_none() {
            let found = watch::own_listeners(self.tree.clone(), self.census.clone()).await;
            let tcp = found
                .into_iter()
                .filter_map(|it| if let Address::Tcp(address) = it { Some(address) } else { None });
            *own_port = tcp.min_by_key(|&address| rank(address));
        }
        let address = own_port.ok_or_else(|| io::Error::other("it listens on no TCP port"))?;
        let loopbacks = [IpAddr::from([127, 0, 0, 1]), IpAddr::from([0, 0, 0, 0, 0, 0, 0, 1u16])];
        let ips = if address.ip().is_unspecified() { &loopbacks[..] } else { &[address.ip()] };
        Ok(Route::Plain(ips.iter().map(|&ip| (ip, address.port()).into()).collect()))
    }

    async fn run_command(&self, check: &HealthCheck, env: Environment) -> Result<()> {
        let (Probe::Command(line) | Probe::Http(line) | Probe::Tcp(line)) = &check.probe;
        let (mark, generation) = (Mark::unique(), &self.launch.generation);
        let (command, caller) = (&generation.plan.command, &generation.spec.caller);
        let (cwd, identity) = (&*command.cwd, command.identity.as_ref());
        let recipe = helper_command::shell_spawn_spec(
            "the command",
            &HelperCommand { line, cwd, env: &env, caller, identity },
            mark,
        )?;
        let (processes, patience, turn) =
            (self.processes.clone(), check.timeout.into(), COMMANDS.acquire().await);
        let run = move || {
            (helper_command::run("the command", recipe, mark, patience, &processes), turn)
                .0
                .map(drop)
        };
        let mut guard = Leash(Some(mark));
        let result = run_blocking_now(run).await.unwrap_or(Ok(()));
        guard.0 = None;
        result
    }
}

/// Ends a command whose result nobody waits for any more.
struct Leash(Option<Mark>);

impl Drop for Leash {
    fn drop(&mut self) {
        if let Some(mark) = self.0 {
            tokio::task::spawn_blocking(move || {
                ProcessTree::from_mark(mark).kill_after(Duration::ZERO)
            });
        }
    }
}
