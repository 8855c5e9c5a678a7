//! Node's `listen({reusePort: true})`, which Node 20 does not have.

use super::installed::sandbox_with;
use crate::harness::{LoadGenerator, assert_contains, assert_not_contains, responding_workers};

#[test]
#[ignore = "second tier"]
fn a_bad_release_of_a_node_24_server_with_reuse_port_is_rejected_and_gets_no_request() {
    let pmr = sandbox_with("node24");
    let node = pmr.absolute_path("server/node_modules/node/bin/node");
    pmr.start_server(&format!("server/server.js -i 2 --interpreter {node}"));
    assert_eq!(pmr.slots()[0].process.binary(), Some(node.into()));

    let load = LoadGenerator::start(pmr.address);
    pmr.ok("reload");
    let workers = pmr.workers();

    pmr.sh("touch never-listens");
    assert_contains(&pmr.fails("reload --listen-timeout 2s").stderr, "did not listen on");

    pmr.sh("mv never-listens unhealthy");
    let stderr = pmr.fails(r#"reload --health-check '{http: "/", grace_period: "1s"}'"#).stderr;
    assert_contains(&stderr, "it answered 500");

    load.assert_none_failed();
    assert_eq!(responding_workers(pmr.address, 2), workers);
    assert_not_contains(&pmr.timeline("server --lines 200"), "cannot share");
}
