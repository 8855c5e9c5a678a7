//! Real servers and launchers, stopped with the default settings.
//!
//! The apps and configurations are in `tests/apps/graceful`. Every app is in fork mode, so no drain
//! protects a request, and only the choice of the signal does.

use crate::harness::{
    HttpConnection, Sandbox, assert_has_line, assert_not_contains, free_port, ipv4, is_refused,
    wait_until,
};

const LOG: &str = "app-out.log";
const NGINX: &str = r#"nginx -e stderr -p "$PWD" -c nginx.conf"#;

/// Creates a sandbox in which the configurations have their ports filled in. `$BACKEND` is a second
/// port, for the server behind a proxy.
fn sandbox() -> Sandbox {
    let mut pmr = Sandbox::new();
    pmr.set_env("BACKEND", free_port().to_string());
    pmr.sh(r#"for file in graceful/*; do
        sed "s|@PORT@|$PORT|; s|@BACKEND@|$BACKEND|; s|@FOLDER@|$PWD|" $file > ${file#*/}
    done"#);
    pmr
}

fn start(pmr: &Sandbox, name: &str, line: &str) {
    pmr.write_file("line", line);
    pmr.ok(&format!(r#"start "$(cat line)" --name {name} --settle-time 0 --kill-timeout 40s"#));
}

/// Stops the app while it is busy, and lets its work end only once it has had the signal.
fn stop_while_busy(pmr: &Sandbox) {
    let events = pmr.events();
    let stopping = pmr.spawn("stop app");
    events.wait_for("stopping");
    // This command takes long enough for a server to act on the signal.
    pmr.ok("describe app");
    pmr.write_file("release", "");
    stopping.succeeds();
    assert_eq!(pmr.slot_of("app").last_exit()["forced"], false);
}

/// Checks that `describe` shows `choice`, and that a request in flight survives a stop.
fn check_request_finishes(pmr: &Sandbox, choice: &str) {
    wait_until("the server listens", || !is_refused(pmr.address));
    let mut connection = HttpConnection::open(pmr.address).unwrap();
    connection.send("GET / HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").unwrap();
    wait_until("the request has arrived", || pmr.folder().join("holding").exists());
    assert_has_line(&pmr.ok("describe app").stdout, &["stop signal", choice]);

    stop_while_busy(pmr);
    assert_eq!(connection.next_line().unwrap().trim_end(), "HTTP/1.1 200 OK");
}

fn check_server(line: &str, choice: &str) {
    let pmr = sandbox();
    start(&pmr, "app", line);
    check_request_finishes(&pmr, choice);
}

fn wait_for_backend(pmr: &Sandbox) {
    let backend = ipv4(pmr.sh("echo $BACKEND").stdout.trim().parse().unwrap());
    wait_until("the backend listens", || !is_refused(backend));
}

fn check_proxy(line: &str, choice: &str) {
    let pmr = sandbox();
    start(&pmr, "backend", "python-with-gunicorn -m gunicorn -b 127.0.0.1:$BACKEND held:app");
    wait_for_backend(&pmr);
    start(&pmr, "app", line);
    check_request_finishes(&pmr, choice);
}

#[test]
#[ignore = "second tier"]
fn gunicorn_finishes_its_request_with_or_without_launchers() {
    let gunicorn = "python-with-gunicorn -m gunicorn -w 1 -b 127.0.0.1:$PORT held:app";
    check_server(gunicorn, "SIGTERM to gunicorn");
    check_server(&format!("tini -s -- sh -c '{gunicorn}; true'"), "SIGTERM to gunicorn");
}

#[test]
#[ignore = "second tier"]
fn starman_finishes_its_request() {
    check_server("starman --workers 1 --listen 127.0.0.1:$PORT held.psgi", "SIGQUIT to starman");
}

#[test]
#[ignore = "second tier"]
fn unicorn_finishes_its_request() {
    check_server("unicorn --listen 127.0.0.1:$PORT held.ru", "SIGQUIT to unicorn");
}

#[test]
#[ignore = "second tier"]
fn nginx_finishes_its_request() {
    check_proxy(&format!("{NGINX} -g 'daemon off;'"), "SIGQUIT to nginx");
}

#[test]
#[ignore = "second tier"]
fn haproxy_finishes_its_request() {
    check_proxy("haproxy -db -f haproxy.cfg", "SIGUSR1 to haproxy");
    check_proxy("haproxy -W -db -f haproxy.cfg", "SIGUSR1 to haproxy");
}

#[test]
#[ignore = "second tier"]
fn apache_finishes_its_request() {
    let modules = r#"$(dirname "$(command -v apache2)")/../apache2-bin/usr/lib/apache2/modules"#;
    let line = format!(r#"MODULES="{modules}" apache2 -d "$PWD" -f apache.conf -DFOREGROUND"#);
    check_proxy(&line, "SIGWINCH to apache2");
}

#[test]
#[ignore = "second tier"]
fn php_fpm_finishes_its_request() {
    let pmr = sandbox();
    start(&pmr, "app", r#"php-fpm -n -R -p "$PWD" -y php-fpm.conf --nodaemonize"#);
    wait_for_backend(&pmr);
    pmr.sh("sed -i 's|proxy_pass http://|fastcgi_pass |' nginx.conf");
    start(&pmr, "front", &format!("{NGINX} -g 'daemon off;'"));
    check_request_finishes(&pmr, "SIGQUIT to php-fpm");
}

#[test]
#[ignore = "second tier"]
fn erlang_shuts_down_in_order() {
    let pmr = sandbox();
    start(&pmr, "app", r#"erl -noshell -eval 'io:format("up~n")'"#);
    pmr.wait_for_log(LOG, "up");
    assert_has_line(&pmr.ok("describe app").stdout, &["stop signal", "SIGTERM to beam.smp"]);
    pmr.ok("stop app");
    assert_eq!(pmr.slot().last_exit()["code"], 0);
}

#[test]
#[ignore = "second tier"]
fn celery_finishes_its_job() {
    let celery = "python-with-celery -m celery -A held_job worker -c 1";
    for (launcher, flags) in [("", ""), ("timeout 600", "--kill-signal TERM")] {
        let pmr = sandbox();
        pmr.sh("mkdir queue && python-with-celery -c 'import held_job; held_job.hold.delay()'");
        pmr.ok(&format!("start '{launcher} {celery}' --name app --kill-timeout 40s {flags}"));
        wait_until("the job has begun", || pmr.folder().join("holding").exists());
        stop_while_busy(&pmr);
        assert!(pmr.folder().join("finished").exists(), "{launcher} {flags}");
    }
}

#[test]
#[ignore = "second tier"]
fn real_launchers_pass_on_no_second_signal() {
    let app = "python3 counts-signals.py";
    for launcher in [
        "yarn -s start".to_owned(),
        "tini -s -g -- npm start -s".to_owned(),
        "make -s".to_owned(),
        format!("nodemon -q -w Makefile --exec '{app}'"),
        format!("python-with-uv -m uv run --no-project --offline {app}"),
    ] {
        let pmr = Sandbox::new();
        pmr.write_file("package.json", format!(r#"{{"scripts": {{"start": "{app}"}}}}"#));
        pmr.write_file("Makefile", format!("run:\n\t{app}\n"));
        start(&pmr, "app", &launcher);
        pmr.wait_for_log(LOG, "app up");
        stop_while_busy(&pmr);
        let log = pmr.wait_for_log(LOG, "app done");
        assert!(log.starts_with("app up\napp SIGINT\napp done\n"), "{launcher}: {log}");
    }
}

#[test]
#[ignore = "second tier"]
fn nodemon_is_a_launcher_although_it_has_a_channel_to_its_script() {
    let pmr = Sandbox::new();
    start(&pmr, "app", "nodemon -q -w graceful-stop.js graceful-stop.js 300");
    pmr.wait_for_log(LOG, "started");
    let nodemon = format!("({})", pmr.slot().process.0);
    assert_not_contains(&pmr.ok("describe app").stdout, &nodemon);
    pmr.ok("stop app");
    pmr.wait_for_exact_log(LOG, "started\nsaved after SIGINT\n");
}

#[test]
#[ignore = "second tier"]
fn nginx_without_daemon_off_gets_a_message_that_names_the_option() {
    for mode in ["-x", "-i 2"] {
        let pmr = sandbox();
        // nginx listens before it forks, so it may be online for a moment.
        pmr.ok(&format!("start '{NGINX}' --name app --no-wait {mode}"));
        wait_until("the log names the cause", || pmr.timeline("app").contains("has daemonised"));
        assert_has_line(&pmr.timeline("app"), &["nginx has daemonised", "-g 'daemon off;'"]);
    }
}
