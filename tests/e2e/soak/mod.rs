//! Every kind of fault and command at once, under constant load, and then the accounts.
//!
//! `PMR_SOAK_SECONDS` and `PMR_SOAK_SEED` choose another run. The seed fixes what is done and in
//! which order, though not how it falls together.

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

use audit::{Faults, Kill, LAG};
use fastrand::Rng;
use nix::sys::signal::Signal;

use crate::harness::{
    LogReceiver, Process, Sandbox, assert_not_contains, free_port, ipv4, wait_for_value, wait_until,
};

const APPS: [&str; 2] = ["js", "py"];
const WORKERS: usize = 2;

struct Soak<'a> {
    pmr: &'a Sandbox,
    addresses: [SocketAddr; 2],
    faults: Mutex<Faults>,
}

/// What could leak.
#[derive(Debug)]
struct Holdings {
    descriptors: usize,
    /// Of the daemon, the keeper and the journal, in KiB.
    memory: u64,
}

/// Clients must end even if the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn option(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

#[test]
#[ignore = "second tier"]
fn every_request_and_line_is_accounted_for() {
    let (seconds, seed) = (option("PMR_SOAK_SECONDS", 60), option("PMR_SOAK_SEED", 1));
    let (elsewhere, pmr) = (Sandbox::new(), Sandbox::new().with_small_disk("128m"));
    let mut sink = elsewhere.web_hook("");
    let soak = Soak::start(&pmr, sink.port);
    let (stop, mut rng) = (AtomicBool::new(false), Rng::with_seed(seed));
    let at_first = soak.holdings();

    let (requests, (last_pair, warm)) = scope(|threads| {
        let clients = [0, 1].map(|app| {
            let (stop, address) = (&stop, soak.addresses[app]);
            // Only Node's keep-alive connections are ended cleanly.
            [("/", false), ("/slow", false), ("/", app == 0), ("/slow", app == 0)].map(
                |(path, kept)| threads.spawn(move || clients::ask_until(stop, address, path, kept)),
            )
        });
        let stop = Stop(&stop);
        // A leak shows only in a daemon that lasts, so the last one does.
        let part = Duration::from_secs(seconds) / 8;
        soak.storm(part * 5, true, &mut rng, &mut sink);
        soak.storm(part, false, &mut rng, &mut sink);
        let warm = (pmr.daemon_and_keeper(), soak.memory());
        soak.storm(part * 2, false, &mut rng, &mut sink);
        drop(stop);
        (clients.map(|app| Vec::from_iter(app.into_iter().flat_map(|it| it.join().unwrap()))), warm)
    });

    APPS.iter().for_each(|app| drop(pmr.ok(&format!("scale {app} {WORKERS}"))));
    pmr.sh("pmr reload");
    wait_until("all is as it was", || {
        let known = pmr.workers().into_iter().chain(pmr.supervisors()).chain(pmr.mount_holder());
        BTreeSet::from_iter(pmr.processes()) == known.collect()
            && pmr.statuses() == ["online"; 2 * WORKERS]
    });
    let at_last = wait_for_value(&format!("no descriptor has leaked since {at_first:?}"), || {
        Some(soak.holdings()).filter(|it| it.descriptors <= at_first.descriptors + SPARE)
    });
    // The daemon gives back what a command has needed a moment after it.
    let at_last = wait_for_value(&format!("{at_last:?} is not much over {warm} KiB"), || {
        Some(soak.holdings()).filter(|it| it.memory <= warm + warm / 4 + 1024)
    });
    assert_eq!(pmr.daemon_and_keeper(), last_pair, "a daemon has died by itself");
    assert_not_contains(&pmr.daemon_log(), "panicked");

    let mut faults = soak.faults.into_inner().unwrap();
    let mut report = format!(
        "soak of {seconds} s, seed {seed}: {} worker kills, {} daemon kills, {} full disks; \
         {at_first:?}, then {warm} KiB, at last {at_last:?}\n",
        faults.killed_workers.len(),
        faults.daemon_kills.len(),
        faults.full_disk.len()
    );
    for (app, requests) in APPS.iter().zip(&requests) {
        let failed = faults.account_for_requests(app, requests);
        assert!(requests.len() > 10 * failed.max(10), "{failed} of {} failed", requests.len());
        wait_until("every loss is marked", || pmr.slot_of(app).pmr("logs")["fault"].is_null());
        let dropped = pmr.slot_of(app).pmr("logs")["dropped_lines"].as_u64().unwrap() as usize;
        let [file, error_file] = ["out", "error"].map(|stream| format!("{app}-{stream}.log"));
        let [log, error_log] = [&file, &error_file].map(|file| whole_history(&pmr, file));
        let lost = faults.account_for_lines(requests, [&log, &error_log], dropped);
        report += &format!(
            "{app}: {} requests, {failed} failed on killed workers; {} archives, {dropped} lines \
             dropped and counted, {lost} lost with a daemon\n",
            requests.len(),
            pmr.archives(&file).len()
        );
    }
    std::io::stderr().write_all(report.as_bytes()).unwrap();
}

/// An archive that is being compressed may be there twice, or be renamed as it is read.
fn whole_history(pmr: &Sandbox, file: &str) -> String {
    wait_for_value("the archives are at rest", || {
        let before = pmr.archives(file);
        let is_twice = |plain: &PathBuf| before.contains(&plain.with_extension("log.gz"));
        let text = pmr.log_history(file);
        (!before.iter().any(is_twice) && pmr.archives(file) == before).then_some(text)
    })
}

/// Sockets are kept for reuse: as many as two generations of the most workers need and those that stand
/// behind them, for each app.
/// And a log has an index once it is written to.
const SPARE: usize = APPS.len() * (4 * MOST_WORKERS + 2);
const MOST_WORKERS: usize = 4;

impl<'a> Soak<'a> {
    fn start(pmr: &'a Sandbox, sink: u16) -> Self {
        pmr.sh("mkdir bad && echo 'throw 1' >bad/server.js && echo 'exit(1)' >bad/server.py");
        let addresses = APPS.map(|app| {
            let address = ipv4(free_port());
            pmr.sh(&format!(
                "ln -s soak {app} && LISTEN={address} pmr start {app}/server.{app} --name {app} \
                 -i {WORKERS} --settle-time 100 --restart-delay 0 --log-max-size 64K --log-compress \
                 --log-retain 100000 --transport http://127.0.0.1:{sink}/"
            ));
            address
        });
        pmr.wait_until_serving();
        Self { pmr, addresses, faults: Mutex::default() }
    }

    /// Leaves the disk and the sink in good order.
    fn storm(&self, span: Duration, ends_daemons: bool, rng: &mut Rng, sink: &mut LogReceiver) {
        let (end, mut own_rng) = (Instant::now() + span, rng.fork());
        let repeat = |rng: &mut Rng, act: &mut dyn FnMut(&mut Rng)| {
            while Instant::now() < end {
                act(rng);
                sleep(Duration::from_millis(rng.u64(..600)));
            }
        };
        let mut rngs = [(); 2].map(|()| own_rng.fork());
        let [operator, killer] = &mut rngs;
        scope(|threads| {
            threads.spawn(|| repeat(operator, &mut |rng| self.operate(rng, ends_daemons)));
            threads.spawn(|| repeat(killer, &mut |rng| self.kill(rng, ends_daemons)));
            repeat(&mut own_rng, &mut |rng| self.obstruct(rng, sink));
        });
    }

    fn operate(&self, rng: &mut Rng, may_update: bool) {
        let (app, began) = (APPS[rng.usize(..2)], Instant::now());
        let (line, is_good) = match rng.u8(..6) {
            0 if may_update => ("pmr update".to_owned(), true),
            1 => (format!("ln -sfn bad {app}; pmr reload {app}"), false),
            2 => (format!("pmr scale {app} {}", rng.usize(1..=MOST_WORKERS)), true),
            3 => ("pmr reloadLogs".to_owned(), true),
            _ => (format!("pmr reload {app}"), true),
        };
        let output =
            self.pmr.spawn_shell(&line).try_finish().unwrap_or_else(|| panic!("{line} hangs"));
        self.pmr.sh(&format!("ln -sfn soak {app}"));
        // A worker or a daemon that is killed on its way up fails the command, as it should.
        let faults = self.faults.lock().unwrap();
        let was_disturbed = match line.as_str() {
            "pmr update" => faults.daemon_kills.last().is_some_and(|&kill| kill + LAG >= began),
            "pmr reloadLogs" => false,
            _ => faults.killed_workers.iter().any(|kill| kill.app == app && kill.span.end >= began),
        };
        assert!(
            output.status.success() == is_good || is_good && was_disturbed,
            "{line}: {output:?}"
        );
    }

    fn kill(&self, rng: &mut Rng, may_kill_daemon: bool) {
        let (choice, mut workers) = (rng.u8(..6), self.pmr.slots());
        workers.retain(|slot| slot.process.0 > 0);
        let victim = workers.get(rng.usize(..) % workers.len().max(1));
        let mut faults = self.faults.lock().unwrap();
        if choice == 0 && may_kill_daemon {
            self.pmr.responding_daemon().signal(Signal::SIGKILL);
            faults.daemon_kills.push(Instant::now());
        } else if let (1 | 2, Some(slot)) = (choice, victim) {
            let (victim, began) = (slot.process, Instant::now());
            victim.signal(Signal::SIGKILL);
            wait_until("pmr knows of it", || {
                victim.is_gone() && !self.pmr.workers().contains(&victim)
            });
            faults.killed_workers.push(Kill {
                app: slot.name.clone(),
                victim,
                span: began..Instant::now(),
            });
        }
    }

    fn obstruct(&self, rng: &mut Rng, sink: &mut LogReceiver) {
        let (began, span) = (Instant::now(), Duration::from_millis(rng.u64(200..2500)));
        match rng.u8(..4) {
            0 => {
                self.pmr.spawn_shell(r#"cat /dev/zero >>"$DISK/ballast""#).fails();
                sleep(span);
                self.pmr.sh(r#"rm "$DISK/ballast""#);
                // A line that was printed just before may have been on its way.
                let full = began - LAG..Instant::now();
                self.faults.lock().unwrap().full_disk.push(full);
            }
            1 => {
                sink.stop();
                sleep(span);
                sink.start();
            }
            2 => {
                sink.set_status("hang");
                sleep(span);
                sink.set_status("200");
            }
            _ => {
                let follower = self.pmr.follow_logs("--raw --lines 1", "\n");
                follower.process().signal(Signal::SIGSTOP);
                let mut mute = UnixStream::connect(self.pmr.home().join("pmr.sock")).unwrap();
                let _ = mute.write_all(b"{\"protocol\":");
                let _idle = self.addresses.map(|address| TcpStream::connect(address).unwrap());
                sleep(span);
            }
        }
    }

    fn memory(&self) -> u64 {
        let own = |process: Process| -> u64 {
            process.status("RssAnon").unwrap().trim_end_matches(" kB").parse().unwrap()
        };
        let keeper = self.pmr.keeper();
        let size_in_memory = |fd: u32| {
            let link = format!("/proc/{}/fd/{fd}", keeper.0);
            std::fs::read_link(&link).ok()?.to_str()?.starts_with("/memfd:").then_some(())?;
            Some(std::fs::metadata(link).ok()?.len() >> 10)
        };
        let files = keeper.open_fds().into_iter().filter_map(size_in_memory);
        self.pmr.supervisors().map(own).into_iter().chain(files).sum()
    }

    fn holdings(&self) -> Holdings {
        Holdings { descriptors: self.pmr.keeper().open_fds().len(), memory: self.memory() }
    }
}
