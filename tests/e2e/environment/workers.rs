//! The variables that differ between an app's workers.

use super::write_app_file;
use crate::harness::{Sandbox, assert_contains};

#[test]
fn instance_var_names_the_instance_number() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh -i 2 --instance-var SEAT --port 7010 --settle-time 0");
    for (instance, slot) in pmr.slots().iter().enumerate() {
        slot.assert_env(&[&format!("SEAT={instance}"), "NODE_APP_INSTANCE", "PORT=7010"]);
    }
    assert_eq!(pmr.slots().len(), 2);
}

#[test]
fn increment_var_gives_each_worker_its_own_number_through_scaling_and_reloads() {
    let pmr = Sandbox::new();
    write_app_file(&pmr, "instances: 2, increment_var: PORT, env: { PORT: 7020 }");
    pmr.ok("start app.yml");
    pmr.ok("scale app 3");
    pmr.ok("reload app");
    let ports: Vec<_> = pmr.slots().iter().map(|slot| slot.worker_env()["PORT"].clone()).collect();
    assert_eq!(ports, ["7020", "7021", "7022"]);
}

#[test]
fn with_increment_var_only_a_node_script_is_a_cluster() {
    let pmr = Sandbox::new();
    let cases =
        [("idle.sh", "shell", "fork_mode"), ("describes-itself.js", "node", "cluster_mode")];
    for (script, name, mode) in cases {
        pmr.ok(&format!("start {script} -n {name} -i 2 --increment-var PORT --settle-time 0"));
        assert_eq!(pmr.slot_of(name).pm2_env("exec_mode"), mode);
    }
}

#[test]
fn increment_var_needs_a_number() {
    let pmr = Sandbox::new();
    write_app_file(&pmr, "instances: 2, increment_var: SEAT, env: { SEAT: front }");
    assert_contains(&pmr.fails("start app.yml").stderr, "SEAT");
    assert!(pmr.workers().is_empty());
}
