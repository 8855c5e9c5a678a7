//! The soak test. It runs random commands and injects every kind of fault at once, under constant
//! load. Afterwards it checks for leaks, and accounts for every request and every log line.
//!
//! `PMR_SOAK_SECONDS` and `PMR_SOAK_SEED` choose another run. The seed fixes the sequence of
//! actions in each thread, but not how the threads interleave.

mod audit;
mod clients;

use std::collections::BTreeSet;
use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use audit::{InjectedFaults, MAX_LAG, WorkerKill};
use clients::{RecordedRequest, SoakClient};
use fastrand::Rng;
use nix::sys::signal::Signal;

use crate::harness::{
    LogReceiver, Process, Sandbox, assert_not_contains, free_port, ipv4, wait_for_value, wait_until,
};

/// The names of the apps, which are also the extensions of their scripts in `tests/apps/soak`.
const APPS: [&str; 2] = ["js", "py"];

/// How many workers each app has at the start and at the end.
const WORKERS: usize = 2;
const MAX_WORKERS: usize = 4;

/// How many more file descriptors pmr may have at the end than at the start.
///
/// pmr keeps sockets for reuse. Each app may have enough for two generations of [`MAX_WORKERS`],
/// and a spare behind each of those. Each of its two logs also has an index once it is written to.
const FD_ALLOWANCE: usize = APPS.len() * (4 * MAX_WORKERS + 2);

/// The apps under test, and the faults that have been injected so far.
struct Soak<'a> {
    pmr: &'a Sandbox,
    /// The address of each of [`APPS`].
    addresses: [SocketAddr; 2],
    faults: Mutex<InjectedFaults>,
}

/// The resources that pmr could leak.
#[derive(Debug)]
struct ResourceSnapshot {
    descriptors: usize,
    /// The memory of the daemon, the keeper and the journal, in KiB.
    memory: u64,
}

/// The state after warming up, from which on the daemon must neither die nor grow much.
struct WarmState {
    daemon_and_keeper: (Process, Process),
    memory_kib: u64,
}

/// Whether a phase of the run may end the daemon, by killing it or by updating it.
#[derive(Clone, Copy, PartialEq)]
enum DaemonFaults {
    Allowed,
    Forbidden,
}

/// Sets the clients' stop flag when dropped, so that the clients end even if the test panics.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
#[ignore = "second tier"]
fn every_request_and_line_is_accounted_for() {
    let seconds = env_number("PMR_SOAK_SECONDS", 60);
    let seed = env_number("PMR_SOAK_SEED", 1);

    // The receiver has its own sandbox, so that it is not among the processes of the apps' sandbox.
    let receiver_sandbox = Sandbox::new();
    let pmr = Sandbox::new().with_small_disk("128m");
    let mut receiver = receiver_sandbox.web_hook("");
    let soak = Soak::start(&pmr, receiver.port);
    let initial = soak.resources();

    let (requests, warm) = soak.run_under_load(Duration::from_secs(seconds), seed, &mut receiver);

    soak.return_to_initial_state();
    let warm_kib = warm.memory_kib;
    let last = wait_for_value(&format!("no descriptor has leaked since {initial:?}"), || {
        Some(soak.resources()).filter(|now| now.descriptors <= initial.descriptors + FD_ALLOWANCE)
    });
    // The daemon frees the memory that a command has used a moment after the command ends.
    let last = wait_for_value(&format!("{last:?} is not much over {warm_kib} KiB"), || {
        Some(soak.resources()).filter(|now| now.memory <= warm_kib + warm_kib / 4 + 1024)
    });
    assert_eq!(pmr.daemon_and_keeper(), warm.daemon_and_keeper, "a daemon has died by itself");
    assert_not_contains(&pmr.daemon_log(), "panicked");

    let mut faults = soak.faults.into_inner().unwrap();
    let mut report = format!(
        "soak of {seconds} s, seed {seed}: {} worker kills, {} daemon kills, {} full disks; \
         {initial:?}, then {warm_kib} KiB, at last {last:?}\n",
        faults.worker_kills.len(),
        faults.daemon_kills.len(),
        faults.full_disk.len()
    );
    for (app, requests) in APPS.iter().zip(&requests) {
        report += &audit_app(&pmr, app, requests, &mut faults);
    }
    // The test runner would capture `eprintln!`, and show it only if the test failed.
    std::io::stderr().write_all(report.as_bytes()).unwrap();
}

fn env_number(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

/// Accounts for the requests and the log lines of one app, and returns its line of the report.
fn audit_app(
    pmr: &Sandbox,
    app: &str,
    requests: &[RecordedRequest],
    faults: &mut InjectedFaults,
) -> String {
    let failed = faults.account_for_requests(app, requests);
    assert!(requests.len() > 10 * failed.max(10), "{failed} of {} failed", requests.len());

    wait_until("every loss is marked", || pmr.slot_of(app).pmr("logs")["fault"].is_null());
    let dropped = pmr.slot_of(app).pmr("logs")["dropped_lines"].as_u64().unwrap() as usize;
    let [file, error_file] = ["out", "error"].map(|stream| format!("{app}-{stream}.log"));
    let log = stable_history(pmr, &file);
    let error_log = stable_history(pmr, &error_file);
    let lost = faults.account_for_lines(requests, &log, &error_log, dropped);

    format!(
        "{app}: {} requests, {failed} failed on killed workers; {} archives, {dropped} lines \
         dropped and counted, {lost} lost with a daemon\n",
        requests.len(),
        pmr.archives(&file).len()
    )
}

/// Reads the history of a log at a moment when its archives do not change.
///
/// An archive that is being compressed may exist twice, or may be renamed while it is read.
fn stable_history(pmr: &Sandbox, file: &str) -> String {
    wait_for_value("the archives are at rest", || {
        let before = pmr.archives(file);
        let exists_twice = |plain: &PathBuf| before.contains(&plain.with_extension("log.gz"));
        let text = pmr.log_history(file);
        let is_stable = !before.iter().any(exists_twice) && pmr.archives(file) == before;
        is_stable.then_some(text)
    })
}

/// Repeats `action` with random pauses until `deadline`.
fn repeat_until(deadline: Instant, mut rng: Rng, mut action: impl FnMut(&mut Rng)) {
    while Instant::now() < deadline {
        action(&mut rng);
        sleep(Duration::from_millis(rng.u64(..600)));
    }
}

impl<'a> Soak<'a> {
    /// Starts the apps. Each runs through a link that points to the good release, `soak`, and that
    /// can be pointed to the release `bad`.
    fn start(pmr: &'a Sandbox, receiver_port: u16) -> Self {
        pmr.sh("mkdir bad && echo 'throw 1' >bad/server.js && echo 'exit(1)' >bad/server.py");
        let addresses = APPS.map(|app| {
            let address = ipv4(free_port());
            pmr.sh(&format!(
                "ln -s soak {app} && LISTEN={address} pmr start {app}/server.{app} --name {app} \
                 -i {WORKERS} --settle-time 100 --restart-delay 0 --log-max-size 64K --log-compress \
                 --log-retain 100000 --probation 300 --pre-start true --post-start true \
                 --transport http://127.0.0.1:{receiver_port}/"
            ));
            address
        });
        pmr.wait_until_serving();
        Self { pmr, addresses, faults: Mutex::default() }
    }

    /// Runs the clients and injects faults for `duration`. Returns the requests of each app, and
    /// the state at the start of the last quarter.
    fn run_under_load(
        &self,
        duration: Duration,
        seed: u64,
        receiver: &mut LogReceiver,
    ) -> ([Vec<RecordedRequest>; 2], WarmState) {
        let stop = AtomicBool::new(false);
        let mut rng = Rng::with_seed(seed);

        scope(|threads| {
            let client_threads = [0, 1].map(|app| {
                self.clients(app).map(|client| threads.spawn(|| client.run_until(&stop)))
            });
            let stop_guard = StopOnDrop(&stop);

            // A leak shows only in a daemon that runs for long, so the last daemon is left alive.
            let eighth = duration / 8;
            self.run_phase(eighth * 5, DaemonFaults::Allowed, &mut rng, receiver);
            self.run_phase(eighth, DaemonFaults::Forbidden, &mut rng, receiver);
            let warm = WarmState {
                daemon_and_keeper: self.pmr.daemon_and_keeper(),
                memory_kib: self.memory_kib(),
            };
            self.run_phase(eighth * 2, DaemonFaults::Forbidden, &mut rng, receiver);

            drop(stop_guard);
            let requests = client_threads.map(|app_threads| {
                app_threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
            });
            (requests, warm)
        })
    }

    /// Creates the clients of the app with the index `app` in [`APPS`].
    fn clients(&self, app: usize) -> [SoakClient; 4] {
        // pmr closes keep-alive connections cleanly only for Node.
        let is_node = app == 0;
        [("/", false), ("/slow", false), ("/", is_node), ("/slow", is_node)]
            .map(|(path, keep_alive)| SoakClient::new(self.addresses[app], path, keep_alive))
    }

    /// Runs commands, kills processes and blocks I/O, on three threads, for `duration`. Afterwards
    /// the disk has free space and the receiver works.
    fn run_phase(
        &self,
        duration: Duration,
        daemon_faults: DaemonFaults,
        rng: &mut Rng,
        receiver: &mut LogReceiver,
    ) {
        let deadline = Instant::now() + duration;
        let mut io_rng = rng.fork();
        let command_rng = io_rng.fork();
        let kill_rng = io_rng.fork();

        scope(|threads| {
            threads.spawn(|| {
                repeat_until(deadline, command_rng, |rng| {
                    self.run_random_command(rng, daemon_faults)
                });
            });
            threads.spawn(|| {
                repeat_until(deadline, kill_rng, |rng| self.kill_at_random(rng, daemon_faults));
            });
            repeat_until(deadline, io_rng, |rng| self.block_random_io(rng, receiver));
        });
    }

    /// Runs a random command, and asserts that it succeeds or fails as it should.
    fn run_random_command(&self, rng: &mut Rng, daemon_faults: DaemonFaults) {
        let app = APPS[rng.usize(..2)];
        let start = Instant::now();
        let hold_canary = format!("pmr reload {app} --canary 30 --hold && sleep 0.5");
        let (line, should_succeed) = match rng.u8(..10) {
            0 if daemon_faults == DaemonFaults::Allowed => ("pmr update".to_owned(), true),
            1 => (format!("ln -sfn bad {app}; pmr reload {app}"), false),
            2 => (format!("pmr scale {app} {}", rng.usize(1..=MAX_WORKERS)), true),
            3 => ("pmr reloadLogs".to_owned(), true),
            4 => (format!("{hold_canary} && pmr promote {app}"), true),
            5 => (format!("{hold_canary} && pmr rollback {app}"), true),
            6 => (format!("pmr reload {app} && pmr rollback {app}"), true),
            7 => (format!("pmr reload {app} --post-start false"), false),
            _ => (format!("pmr reload {app}"), true),
        };

        let Some(output) = self.pmr.spawn_shell(&line).try_finish() else {
            panic!("{line} hangs");
        };
        self.pmr.sh(&format!("ln -sfn soak {app}"));

        // A command is right to fail if a worker or a daemon is killed while it starts.
        let faults = self.faults.lock().unwrap();
        let was_disturbed = match line.as_str() {
            "pmr update" => faults.daemon_kills.last().is_some_and(|&kill| kill + MAX_LAG >= start),
            "pmr reloadLogs" => false,
            _ => faults.worker_kills.iter().any(|kill| kill.app == app && kill.span.end >= start),
        };
        assert!(
            output.status.success() == should_succeed || (should_succeed && was_disturbed),
            "{line}: {output:?}"
        );
    }

    /// Kills the daemon, kills a random worker, or does nothing.
    fn kill_at_random(&self, rng: &mut Rng, daemon_faults: DaemonFaults) {
        let choice = rng.u8(..6);
        let mut slots = self.pmr.slots();
        slots.retain(|slot| slot.process.0 > 0);
        let chosen_slot = slots.get(rng.usize(..) % slots.len().max(1));

        // The lock is held until the kill is recorded, so that a command that the kill has failed
        // finds the record.
        let mut faults = self.faults.lock().unwrap();
        match (choice, chosen_slot) {
            (0, _) if daemon_faults == DaemonFaults::Allowed => {
                self.pmr.responding_daemon().signal(Signal::SIGKILL);
                faults.daemon_kills.push(Instant::now());
            }
            (1 | 2, Some(slot)) => {
                let worker = slot.process;
                let start = Instant::now();
                worker.signal(Signal::SIGKILL);
                wait_until("pmr knows of it", || {
                    worker.is_gone() && !self.pmr.workers().contains(&worker)
                });
                let span = start..Instant::now();
                faults.worker_kills.push(WorkerKill { app: slot.name.clone(), worker, span });
            }
            _ => {}
        }
    }

    /// For a random time, fills the disk, stops or hangs the receiver, or stalls clients.
    fn block_random_io(&self, rng: &mut Rng, receiver: &mut LogReceiver) {
        let start = Instant::now();
        let duration = Duration::from_millis(rng.u64(200..2500));
        match rng.u8(..4) {
            0 => {
                self.pmr.spawn_shell(r#"cat /dev/zero >>"$DISK/ballast""#).fails();
                sleep(duration);
                self.pmr.sh(r#"rm "$DISK/ballast""#);
                // A line that was printed shortly before may not have reached the disk yet.
                let period = start - MAX_LAG..Instant::now();
                self.faults.lock().unwrap().full_disk.push(period);
            }
            1 => {
                receiver.stop();
                sleep(duration);
                receiver.start();
            }
            2 => {
                receiver.set_status("hang");
                sleep(duration);
                receiver.set_status("200");
            }
            _ => self.stall_clients(duration),
        }
    }

    /// Keeps clients connected that make no progress: a paused `pmr logs`, half a request on the
    /// control socket, and an idle connection to each app.
    fn stall_clients(&self, duration: Duration) {
        let follower = self.pmr.follow_logs("--raw --lines 1", "\n");
        follower.process().signal(Signal::SIGSTOP);
        let mut control_socket = UnixStream::connect(self.pmr.home().join("pmr.sock")).unwrap();
        let _ = control_socket.write_all(b"{\"protocol\":");
        let _idle = self.addresses.map(|address| TcpStream::connect(address).unwrap());
        sleep(duration);
    }

    /// Scales and reloads the apps, and waits until they are online and no stray process is left.
    fn return_to_initial_state(&self) {
        let pmr = self.pmr;
        for app in APPS {
            pmr.ok(&format!("scale {app} {WORKERS}"));
        }
        pmr.sh("pmr reload");

        wait_until("all is as it was", || {
            let mut expected = pmr.workers();
            expected.extend(pmr.supervisors());
            expected.extend(pmr.mount_holder());
            BTreeSet::from_iter(pmr.processes()) == expected
                && pmr.statuses() == ["online"; 2 * WORKERS]
        });
    }

    /// Returns the anonymous memory of the daemon and the keeper, plus the size of their memfds.
    fn memory_kib(&self) -> u64 {
        let keeper = self.pmr.keeper();
        let fds = keeper.open_fds();
        let anonymous: u64 = self.pmr.supervisors().into_iter().map(anonymous_memory_kib).sum();
        let memfds: u64 = fds.into_iter().filter_map(|fd| memfd_size_kib(keeper, fd)).sum();
        anonymous + memfds
    }

    fn resources(&self) -> ResourceSnapshot {
        let descriptors = self.pmr.keeper().open_fds().len();
        ResourceSnapshot { descriptors, memory: self.memory_kib() }
    }
}

fn anonymous_memory_kib(process: Process) -> u64 {
    process.status("RssAnon").unwrap().trim_end_matches(" kB").parse().unwrap()
}

/// Returns `None` if the descriptor is not a memfd, or has been closed.
fn memfd_size_kib(process: Process, fd: u32) -> Option<u64> {
    let link = format!("/proc/{}/fd/{fd}", process.0);
    let target = std::fs::read_link(&link).ok()?;
    if !target.to_str()?.starts_with("/memfd:") {
        return None;
    }
    Some(std::fs::metadata(link).ok()?.len() >> 10)
}
