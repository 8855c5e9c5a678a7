//! A real nginx in front of the server under test.

use std::net::SocketAddr;

use super::clients::Endpoint;
use super::installed::link_server;
use crate::harness::{RunningCommand, Sandbox, free_port, ipv4, is_refused, wait_until};

/// The arguments that make nginx use only the working directory.
pub(super) const NGINX_ARGS: &str = "-p . -c nginx.conf -e stderr";

/// What nginx speaks to the server behind it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Protocol {
    /// HTTP/1.1, on connections that nginx keeps open and uses again.
    Http,
    /// FastCGI, with a connection for each request. FastCGI has no way for a server to say that
    /// a response is the last on its connection.
    FastCgi,
}

/// An nginx that never tries a request again, so that every lost request is a 502.
pub(super) struct Proxy {
    pub(super) address: SocketAddr,
    command: RunningCommand,
}

impl Proxy {
    #[track_caller]
    pub(super) fn start(pmr: &Sandbox, upstream: &Endpoint, protocol: Protocol) -> Self {
        let address = ipv4(free_port());
        let upstream = match upstream {
            Endpoint::Tcp(address) => address.to_string(),
            Endpoint::Unix(path) => format!("unix:{}", path.display()),
        };
        let location = match protocol {
            Protocol::Http => r#"
                proxy_pass http://app;
                proxy_http_version 1.1;
                proxy_set_header Connection "";
                proxy_next_upstream off;"#
                .to_owned(),
            Protocol::FastCgi => format!(
                "fastcgi_pass app;
                fastcgi_param SCRIPT_FILENAME {};
                fastcgi_param REQUEST_METHOD $request_method;
                fastcgi_param CONTENT_LENGTH $content_length;
                fastcgi_next_upstream off;",
                pmr.absolute_path("server/index.php")
            ),
        };

        link_server(pmr, "nginx", "proxy");
        let site = format!(
            "upstream app {{ server {upstream} max_fails=0; keepalive 16; }}
            server {{ listen {address}; location / {{ {location} }} }}"
        );
        pmr.write_file("proxy/site.conf", site);

        let mut command = pmr
            .spawn_shell(&format!("cd proxy && LD_LIBRARY_PATH=lib exec bin/nginx {NGINX_ARGS}"));
        wait_until("nginx listens", || {
            assert!(command.is_running(), "nginx ended: {}", command.stderr());
            !is_refused(address)
        });
        Self { address, command }
    }

    /// Returns nginx's error log, which gives the cause of each 502.
    pub(super) fn errors(&self) -> String {
        self.command.stderr()
    }
}
