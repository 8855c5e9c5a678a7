//! Each server goes through three reloads under load. No request may fail, and no drain may be slow.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::Value;

use super::clients::{Clients, Endpoint, worker_of};
use super::installed::sandbox_with;
use super::nginx::{NGINX_ARGS, Protocol, Proxy};
use crate::harness::{Sandbox, wait_until};

const WORKERS: usize = 2;
const RELOADS: usize = 3;
const MAX_DRAIN: Duration = Duration::from_secs(2);

const PHP_FPM: &str = r#"bin/php-fpm -- --no-php-ini --prefix "$PWD" --fpm-config php-fpm.conf"#;

#[test]
#[ignore = "second tier"]
fn gunicorn_sync() {
    Site::on_tcp("python").check("bin/gunicorn -- --bind $LISTEN web:wsgi");
}

#[test]
#[ignore = "second tier"]
fn gunicorn_gthread() {
    Site::on_tcp("python").check("bin/gunicorn -- --bind $LISTEN --threads 4 web:wsgi");
}

#[test]
#[ignore = "second tier"]
fn uvicorn_with_asyncio() {
    Site::on_tcp("python").check("bin/uvicorn -- --port $PORT --loop asyncio --http h11 web:asgi");
}

#[test]
#[ignore = "second tier"]
fn uvicorn_with_uvloop() {
    Site::on_tcp("python")
        .check("bin/uvicorn -- --port $PORT --loop uvloop --http httptools web:asgi");
}

#[test]
#[ignore = "second tier"]
fn go() {
    Site::on_tcp("go").check("./server");
}

#[test]
#[ignore = "second tier"]
fn jdk() {
    Site::on_tcp("jdk").check("java -- Server");
}

#[test]
#[ignore = "second tier"]
fn netty_with_nio() {
    Site::on_tcp("netty").check("java -- -cp '.:lib/*' Server nio");
}

#[test]
#[ignore = "second tier"]
fn netty_with_epoll() {
    Site::on_tcp("netty").check("java -- -cp '.:lib/*' -Djava.library.path=lib Server epoll");
}

#[test]
#[ignore = "second tier"]
fn asio() {
    Site::on_tcp("asio").check("./server");
}

#[test]
#[ignore = "second tier"]
fn puma() {
    Site::on_tcp("puma").check("puma -- --bind tcp://$LISTEN");
}

#[test]
#[ignore = "second tier"]
fn php_fpm() {
    Site::on_tcp("php-fpm").with_fastcgi().check(PHP_FPM);
}

#[test]
#[ignore = "second tier"]
fn nginx() {
    let site = Site::on_tcp("nginx");
    let config = format!("server {{ listen {}; return 200 $pid; }}", site.pmr.address);
    site.pmr.write_file("server/site.conf", config);
    site.check(&format!("bin/nginx -- {NGINX_ARGS}"));
}

#[test]
#[ignore = "second tier"]
fn bun() {
    Site::on_tcp("bun").check("node_modules/.bin/bun -- server.js");
}

#[test]
#[ignore = "second tier"]
fn deno() {
    Site::on_tcp("deno").check("node_modules/.bin/deno -- run --allow-net --allow-env server.js");
}

#[test]
#[ignore = "second tier"]
fn express() {
    Site::on_tcp("express").check("server.js");
}

#[test]
#[ignore = "second tier"]
fn next_behind_npm() {
    Site::on_tcp("next").check("npm -- start");
}

#[test]
#[ignore = "second tier"]
fn gunicorn_sync_on_a_unix_socket() {
    Site::on_unix_socket("python").check("bin/gunicorn -- --bind unix:$LISTEN web:wsgi");
}

#[test]
#[ignore = "second tier"]
fn gunicorn_gthread_on_a_unix_socket() {
    Site::on_unix_socket("python")
        .check("bin/gunicorn -- --bind unix:$LISTEN --threads 4 web:wsgi");
}

#[test]
#[ignore = "second tier"]
fn uvicorn_on_a_unix_socket() {
    Site::on_unix_socket("python").check("bin/uvicorn -- --uds $LISTEN web:asgi");
}

#[test]
#[ignore = "second tier"]
fn puma_on_a_unix_socket() {
    Site::on_unix_socket("puma").check("puma -- --bind unix://$LISTEN");
}

#[test]
#[ignore = "second tier"]
fn php_fpm_on_a_unix_socket() {
    Site::on_unix_socket("php-fpm").with_fastcgi().check(PHP_FPM);
}

/// A sandbox with one installed server, which is to listen on `$LISTEN`.
struct Site {
    pmr: Sandbox,
    endpoint: Endpoint,
    protocol: Protocol,
}

impl Site {
    fn on_tcp(server: &str) -> Self {
        let pmr = sandbox_with(server);
        Self { endpoint: Endpoint::Tcp(pmr.address), pmr, protocol: Protocol::Http }
    }

    fn on_unix_socket(server: &str) -> Self {
        let mut pmr = sandbox_with(server);
        let path = pmr.folder().join("server/app.sock");
        pmr.set_env("LISTEN", &path);
        Self { pmr, endpoint: Endpoint::Unix(path), protocol: Protocol::Http }
    }

    fn with_fastcgi(self) -> Self {
        Self { protocol: Protocol::FastCgi, ..self }
    }

    /// Starts the server with `pmr start -i 2 ARGS`, and reloads it under load.
    fn check(self, args: &str) {
        let Self { pmr, endpoint, protocol } = &self;
        // The harness shortens the probation, and these servers are to run with the defaults.
        pmr.sh(&format!("unset PMR_PROBATION; cd server && exec pmr start -i {WORKERS} {args}"));

        let proxy = Proxy::start(pmr, endpoint, *protocol);
        let server = match protocol {
            Protocol::Http => endpoint.clone(),
            Protocol::FastCgi => Endpoint::Tcp(proxy.address),
        };
        self.wait_until_all_workers_respond(&server);
        let errors_at_start = proxy.errors().len();

        let events = pmr.events();
        let clients = Clients::start(&server, proxy.address);
        let mut workers = pmr.workers();
        clients.wait_for_responses_from(&workers);
        for _ in 0..RELOADS {
            pmr.ok("reload");
            assert!(workers.iter().all(|old| !old.is_alive()), "one of {workers:?} still runs");
            workers = pmr.workers();
            assert_eq!(workers.len(), WORKERS);
            clients.wait_for_responses_from(&workers);
        }
        let (requests, mut failures) = clients.stop();

        let stops = events.wait_for_n("stopping", RELOADS * WORKERS);
        let starts = events.wait_for_n("draining", RELOADS * WORKERS);
        let drains: Vec<Duration> = starts.iter().map(|start| drain_time(start, &stops)).collect();
        let summary =
            format!("{} of {requests} requests failed; drains: {drains:?}", failures.len());
        println!("{summary}");

        failures.dedup();
        let proxy_errors = &proxy.errors()[errors_at_start..];
        assert!(failures.is_empty(), "{summary}\n{failures:#?}\n{proxy_errors:.2000}");
        assert!(drains.iter().all(|&drain| drain <= MAX_DRAIN), "{summary}");
        assert_eq!(events.sequence(&["forced_kill", "backoff"]), [""; 0]);
    }

    fn wait_until_all_workers_respond(&self, server: &Endpoint) {
        let workers = self.pmr.workers();
        let mut seen = BTreeSet::new();
        wait_until("every worker has responded", || {
            seen.extend(server.get().ok().and_then(|process| worker_of(process, &workers)));
            seen.len() == WORKERS
        });
    }
}

/// Returns the time from a worker's `draining` event to its `stopping` event.
fn drain_time(start: &Value, stops: &[Value]) -> Duration {
    let stop = stops.iter().find(|stop| stop["pid"] == start["pid"]).expect("a `stopping` event");
    let time = |event: &Value| Duration::from_millis(event["time"].as_u64().unwrap());
    time(stop) - time(start)
}
