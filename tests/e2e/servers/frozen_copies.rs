//! A Next.js app is built in the folder that it was started from, while it serves.

use nix::sys::signal::Signal;

use super::clients::{Clients, Endpoint};
use super::installed::sandbox_with;
use crate::harness::{Process, Sandbox, assert_contains, wait_until};

const ROUTE: &str = "server/app/route.js";

/// Runs `action` under load, and asserts that no request fails.
fn under_load(pmr: &Sandbox, action: impl FnOnce()) {
    let clients = Clients::start(&Endpoint::Tcp(pmr.address), pmr.address);
    action();
    clients.wait_for_responses_from(&pmr.workers());
    let (requests, failures) = clients.stop();
    assert!(failures.is_empty(), "{} of {requests} failed: {failures:#?}", failures.len());
}

#[test]
#[ignore = "second tier"]
fn next_is_rebuilt_in_place_broken_rejected_and_then_killed() {
    let pmr = sandbox_with("next");
    // The build overwrites these files, which are links to the installed ones.
    pmr.sh("cd server && cp -R .next built && rm -r .next && mv built .next");
    let route = pmr.read(ROUTE);
    pmr.sh(&format!("rm {ROUTE}"));
    pmr.write_file(ROUTE, &route);
    pmr.sh("cd server && exec pmr start npm --name web -i 2 --keep-releases 2 -- start");
    pmr.wait_until_serving();

    under_load(&pmr, || {
        pmr.write_file(ROUTE, format!("{route}\nconsole.log('second build');"));
        pmr.sh("cd server && npm run build");
        pmr.ok("reload web");
    });
    pmr.wait_for_log("web-out.log", "second build");

    let workers = pmr.workers();
    under_load(&pmr, || {
        pmr.write_file(ROUTE, "export function GET( {");
        pmr.spawn_shell("cd server && npm run build").fails();
        assert_contains(&pmr.fails("reload web").stderr, "production build");
    });
    assert_eq!(pmr.workers(), workers);

    // Requests that are in flight on a killed worker are lost, so the load starts once the workers
    // have gone. Its first connections wait for their replacements.
    let is_server = |process: &Process| process.read("cmdline").starts_with("next-server");
    let servers: Vec<_> = pmr.processes().into_iter().filter(is_server).collect();
    assert_eq!(servers.len(), workers.len());
    for process in workers.iter().chain(&servers) {
        process.signal(Signal::SIGKILL);
    }
    wait_until("the servers have gone", || servers.iter().all(|server| !server.is_alive()));
    under_load(&pmr, || {
        wait_until("the workers are replaced", || pmr.workers().is_disjoint(&workers));
        pmr.wait_until_serving();
    });
}
