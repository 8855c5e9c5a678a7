//! What the preload does for a Node app: it drains HTTP/2, and lets a worker end by itself.

use crate::harness::{HttpConnection, Sandbox, assert_not_contains};

fn check_reload_loses_no_stream(pmr: &Sandbox, scheme: &str, server_args: &str) {
    pmr.start_server(&format!("http2-server.js -i 1 --drain-timeout 1h -- {server_args}"));
    let client = pmr.spawn_shell(&format!("exec node http2-client.js {scheme}://$LISTEN"));
    pmr.wait_for_log("http2-server-out.log", "holding");

    let mut reload = pmr.spawn("reload");
    assert_eq!(client.wait_for("moved"), "goaway\nmoved\n");
    assert!(reload.is_running(), "the old worker still has a stream");

    pmr.sh("touch release");
    client.succeeds();
    reload.succeeds();
}

#[test]
fn a_reload_loses_no_http2_stream() {
    check_reload_loses_no_stream(&Sandbox::new(), "http", "plain");
}

#[test]
#[ignore = "second tier"]
fn a_reload_loses_no_http2_stream_over_tls() {
    let pmr = Sandbox::new();
    pmr.sh("sh receivers/certificates.sh");
    check_reload_loses_no_stream(&pmr, "https", "tls");
}

#[test]
#[ignore = "second tier"]
fn an_http2_server_asks_its_http1_clients_to_reconnect() {
    let pmr = Sandbox::new();
    pmr.sh("sh receivers/certificates.sh");
    pmr.start_server("http2-server.js -i 1 --drain-timeout 1h -- tls");
    pmr.write_file(
        "client.py",
        "import http.client, os, ssl
context = ssl._create_unverified_context()
connection = http.client.HTTPSConnection(os.environ['LISTEN'], context=context)
while connection.request('GET', '/') or not (response := connection.getresponse()).will_close:
    print(response.read(), flush=True)",
    );
    let client = pmr.spawn_shell("exec python3 client.py");
    client.wait_for("\n");

    pmr.ok("reload");
    client.succeeds();
}

/// A client that makes one HTTP/2 request, stays connected, and prints any GOAWAY.
const IDLE_CLIENT: &str = r#"exec node -e '
const session = require("http2").connect(`http://${process.env.LISTEN}`);
session.once("goaway", () => console.log("goaway")).on("error", () => {});
session.request().resume().on("end", () => console.log("answered"));'"#;

#[test]
fn an_idle_http2_session_does_not_delay_a_reload() {
    let pmr = Sandbox::new();
    pmr.start_server("http2-server.js -i 1 --drain-timeout 1h");
    let client = pmr.spawn_shell(IDLE_CLIENT);
    client.wait_for("answered");

    pmr.ok("reload");
    assert_eq!(client.succeeds().stdout, "answered\ngoaway\n");
}

#[test]
fn without_close_keep_alive_no_goaway_is_sent() {
    let pmr = Sandbox::new();
    pmr.start_server("http2-server.js -i 1 --drain-timeout 1s --no-close-keep-alive");
    let client = pmr.spawn_shell(IDLE_CLIENT);
    client.wait_for("answered");

    pmr.ok("reload");
    assert_not_contains(&client.succeeds().stdout, "goaway");
}

#[test]
fn without_close_keep_alive_no_response_says_close() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "app.js",
        "require('./web.js').serve(); process.on('SIGURG', () => console.log('draining'));",
    );
    pmr.start_server("app.js -i 1 --drain-timeout 1h --no-close-keep-alive");
    let mut connection = HttpConnection::open(pmr.address).unwrap();
    connection.send_request("/hold").unwrap();
    pmr.wait_for_log("app-out.log", "holding");

    let reload = pmr.spawn("reload");
    pmr.wait_for_log("app-out.log", "draining");
    pmr.sh("touch release");
    assert!(!connection.read_response().unwrap().is_closing);
    drop(connection);
    reload.succeeds();
}

/// An app that only closes its server when it is asked to stop. It listens on its first argument.
const CLOSES_ITS_SERVER: &str = "
const server = require('http').createServer().listen(process.argv[2], () => console.log('up'));
const close = () => server.close(() => console.log('closed'));
process.once('SIGINT', close);
if (process.argv[3] === 'messages') process.on('message', close);";

#[test]
fn a_worker_ends_once_it_has_closed_its_server() {
    for args in [
        "-i 1 -- $PORT",
        "-i 1 -- $PORT messages",
        "-x -- $PORT messages",
        "-i 1 --shutdown-with-message -- $PORT messages",
    ] {
        let pmr = Sandbox::new();
        pmr.write_file("app.js", CLOSES_ITS_SERVER);
        pmr.ok(&format!("start app.js --kill-timeout 1h --settle-time 0 {args}"));
        pmr.wait_for_log("app-out.log", "up");

        pmr.ok("stop app");
        assert_eq!(pmr.slot().last_exit()["code"], 0, "{args}");
    }
}

#[test]
fn a_drained_worker_on_a_unix_socket_waits_for_its_stop_signal() {
    let pmr = Sandbox::new();
    pmr.write_file("app.js", CLOSES_ITS_SERVER);
    pmr.start_server("app.js -i 1 --kill-timeout 1h -- app.sock");
    pmr.ok("reload");
    pmr.wait_for_log("app-out.log", "closed");
}

#[test]
fn a_cluster_worker_that_sets_its_exit_code_ends_with_it() {
    let pmr = Sandbox::new();
    pmr.write_file("app.js", "process.exitCode = 3;");
    pmr.fails("start app.js -i 1 --no-autorestart --settle-time 1h");
    assert_eq!(pmr.slot().last_exit()["code"], 3);
}

#[test]
fn the_workers_of_an_apps_own_cluster_keep_their_channel() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "app.js",
        "const cluster = require('cluster');
if (cluster.isPrimary) cluster.fork();
else setTimeout(() => console.log('kept alive'), 100).unref();",
    );
    pmr.ok("start app.js -x --settle-time 0");
    pmr.wait_for_log("app-out.log", "kept alive");
}

/// The programs in `node_modules/.bin` are symlinks, and find their modules from their real path.
#[test]
fn a_script_that_is_a_symlink_runs_under_its_real_path() {
    let pmr = Sandbox::new();
    pmr.write_file("package/tool.js", "console.log(__filename);");
    pmr.sh("ln -s package/tool.js link.js");

    pmr.ok("start 'node link.js' --name tool --no-autorestart --no-wait");
    let real_path = pmr.absolute_path("package/tool.js");
    pmr.wait_for_exact_log("tool-out.log", format!("{real_path}\n"));
}
