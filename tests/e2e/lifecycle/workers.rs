//! The number of workers, their mode, and the environment that each worker starts with.

use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;

use crate::harness::{Process, Sandbox, Slot, responding_workers, wait_until};

fn slot_count(pmr: &Sandbox, name: &str) -> usize {
    pmr.slots().iter().filter(|slot| slot.name == name).count()
}

/// Waits until the slot's worker is blocked in `sleep`, and returns the worker. Until then, the
/// shell or the dynamic loader may have files of its own open.
fn sleeping_worker(slot: &Slot) -> Process {
    let worker = slot.process;
    wait_until("the worker sleeps", || {
        worker.status("Name").unwrap() == "sleep"
            && worker.status("State").unwrap().starts_with('S')
    });
    worker
}

#[test]
fn max_zero_and_negative_instances_are_relative_to_the_cpu_count() {
    let pmr = Sandbox::new();
    // `available_parallelism` respects the cgroup's CPU quota, as pmr does.
    let cpus = std::thread::available_parallelism().unwrap().get();
    for (instances, count) in [("3", 3), ("max", cpus), ("0", cpus), ("-1", 1.max(cpus - 1))] {
        pmr.ok(&format!("start idle.sh --name n{instances} -i {instances} --settle-time 0"));
        assert_eq!(slot_count(&pmr, &format!("n{instances}")), count, "-i {instances}");
    }
}

#[test]
fn max_respects_the_affinity_of_the_caller() {
    let pmr = Sandbox::new().with_daemon();
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    let cpu = (0..CpuSet::count()).find(|&cpu| allowed.is_set(cpu) == Ok(true)).unwrap();
    pmr.sh(&format!("taskset -c {cpu} pmr start idle.sh -i max --settle-time 0"));
    assert_eq!(pmr.slot().process.status("Cpus_allowed_list"), Some(cpu.to_string()));
}

#[test]
fn the_mode_follows_from_the_instances_unless_it_is_forced() {
    let pmr = Sandbox::new();
    for (args, mode) in [
        ("idle.sh", "fork_mode"),
        ("idle.sh -i 1", "fork_mode"),
        ("idle.sh -i 2", "cluster_mode"),
        ("idle.sh --cluster", "cluster_mode"),
        ("idle.sh -i 2 -x", "fork_mode"),
        ("describes-itself.js", "fork_mode"),
        ("describes-itself.js -i 1", "cluster_mode"),
    ] {
        pmr.ok(&format!("start {args} --settle-time 0"));
        assert_eq!(pmr.slots()[0].pm2_env("exec_mode"), mode, "{args}");
        pmr.ok("delete all");
    }
}

#[test]
fn a_worker_inherits_from_the_caller_and_not_from_the_daemon() {
    let pmr = Sandbox::new().with_daemon_command(
        "trap '' HUP INT USR1; ulimit -S -n 900; umask 077; export OF_DAEMON=1
        exec pmr daemon 7</dev/null",
    );
    for (name, mode) in [("fork", "-x"), ("cluster", "--cluster")] {
        let caller_limits = pmr.sh(&format!(
            "trap '' TERM; ulimit -S -n 321; umask 027; export OF_CALLER=1; cat /proc/self/limits
            pmr start sleep --name {name} {mode} --settle-time 0 -- 600 8</dev/null >/dev/null"
        ));
        let worker = sleeping_worker(pmr.slots().last().unwrap());

        let env = worker.env();
        assert!(env.contains_key("OF_CALLER") && !env.contains_key("OF_DAEMON"), "{env:?}");
        assert_eq!(worker.open_fds(), [0, 1, 2], "{name} mode");
        assert_eq!(worker.status("Umask").unwrap(), "0027");
        for mask in ["SigIgn", "SigBlk"] {
            assert_eq!(worker.status(mask).unwrap(), "0000000000000000", "{mask} in {name} mode");
        }

        // The daemon marks process trees with the limit on file locks, which Linux ignores.
        let enforced_limits = |table: &str| -> Vec<String> {
            table.lines().filter(|row| !row.contains("file locks")).map(String::from).collect()
        };
        assert_eq!(enforced_limits(&worker.read("limits")), enforced_limits(&caller_limits.stdout));
    }
}

#[test]
fn a_worker_knows_its_name_id_and_instance() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --name first --settle-time 0");
    pmr.ok("start idle.sh --name second -i 2 --settle-time 0");
    let identity = |slot| {
        let env = sleeping_worker(slot).env();
        ["name", "pm_id", "NODE_APP_INSTANCE"].map(|variable| env[variable].clone())
    };
    let slots = pmr.slots();
    let identities: Vec<_> = slots.iter().map(identity).collect();
    assert_eq!(identities, [["first", "0", "0"], ["second", "1", "0"], ["second", "2", "1"]]);
}

#[test]
fn the_environment_changes_only_with_update_env() {
    let pmr = Sandbox::new();
    let colour = || sleeping_worker(&pmr.slot()).env().remove("COLOUR");
    pmr.sh("COLOUR=red pmr start idle.sh --settle-time 0");

    pmr.sh("COLOUR=green pmr restart idle");
    assert_eq!(colour().unwrap(), "red");

    pmr.sh("COLOUR=green pmr restart idle --update-env");
    assert_eq!(colour().unwrap(), "green");

    pmr.ok("restart idle --update-env");
    assert_eq!(colour(), None);
}

#[test]
fn scaling_adds_and_removes_the_highest_instances() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh -i 2 --settle-time 0");
    let first = pmr.slots()[0].process;
    for (size, count) in [("+2", 4), ("-1", 3), ("1", 1), ("2", 2)] {
        pmr.ok(&format!("scale idle {size}"));
        let slots = pmr.slots();
        let instances: Vec<_> =
            slots.iter().map(|slot| slot.pm2_env("NODE_APP_INSTANCE").clone()).collect();
        assert_eq!(instances, (0..count).collect::<Vec<u64>>(), "after scale {size}");
        assert_eq!(slots[0].process, first);
        assert_eq!(
            pmr.processes().len() as u64,
            count + 2,
            "the workers, the daemon and its keeper"
        );
    }
}

#[test]
fn scaling_up_turns_a_fork_mode_app_into_a_cluster() {
    let pmr = Sandbox::new();
    pmr.ok("start server.js");
    pmr.ok("scale server 2");
    pmr.wait_until_serving();
    assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
}
