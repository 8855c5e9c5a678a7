//! The servers in `tests/apps/receivers`, which receive what log transports send.

use serde_json::Value;

use super::wait::poll;
use super::{RunningCommand, Sandbox, free_port, json_lines};

/// A web hook or a mail server on a loopback port.
///
/// A test can stop it and start it again on the same port. What it has received is kept in a file.
pub(crate) struct LogReceiver<'a> {
    pub(crate) port: u16,
    sandbox: &'a Sandbox,
    /// The shell line that starts the server.
    line: String,
    /// The server's process, or `None` while the server is stopped.
    server: Option<RunningCommand>,
}

impl Sandbox {
    /// Starts an HTTP server that records each POST. `mode` is `tls`, a service whose limits to
    /// enforce, or empty.
    #[track_caller]
    pub(crate) fn web_hook(&self, mode: &str) -> LogReceiver<'_> {
        self.start_receiver("python3 receivers/web_hook.py", mode)
    }

    /// Starts an SMTP server that records each mail. `mode` is `starttls`, `tls` or `plain`.
    #[track_caller]
    pub(crate) fn mail_server(&self, mode: &str) -> LogReceiver<'_> {
        // Only the system's Python can import aiosmtpd, which is installed as a system package.
        self.start_receiver("/usr/bin/python3 receivers/mail_server.py", mode)
    }

    /// Starts an SMTP server that records each command, and whose replies
    /// [`LogReceiver::set_status`] can change.
    #[track_caller]
    pub(crate) fn scripted_mail_server(&self) -> LogReceiver<'_> {
        self.start_receiver("python3 receivers/scripted_mail.py", "")
    }

    /// Starts an HTTP proxy that records the first line of each request as its `body`.
    #[track_caller]
    pub(crate) fn http_proxy(&self) -> LogReceiver<'_> {
        self.start_receiver("python3 receivers/proxy.py", "")
    }

    #[track_caller]
    fn start_receiver(&self, program: &str, mode: &str) -> LogReceiver<'_> {
        let port = free_port();
        let line = format!("exec {program} {port} {mode}");
        let mut receiver = LogReceiver { port, sandbox: self, line, server: None };
        receiver.start();
        receiver
    }
}

impl LogReceiver<'_> {
    /// Starts the server, and waits until it listens.
    #[track_caller]
    pub(crate) fn start(&mut self) {
        let server = self.server.insert(self.sandbox.spawn_shell(&self.line));
        server.wait_for("ready\n");
    }

    /// Kills the server, so that its port refuses connections.
    pub(crate) fn stop(&mut self) {
        self.server = None;
    }

    /// Sets the HTTP status of a web hook's responses. With `hang`, the web hook does not respond
    /// until another status is set. Each server's script lists what else it accepts.
    pub(crate) fn set_status(&self, status: &str) {
        self.sandbox.sh(&format!("echo {status} >status && mv status status-{}", self.port));
    }

    /// Returns each request or mail that has arrived so far.
    pub(crate) fn received(&self) -> Vec<Value> {
        json_lines(&self.sandbox.read(format!("received-{}.jsonl", self.port)))
    }

    /// Returns the log records in the requests that a web hook has answered with 200.
    pub(crate) fn records(&self) -> Vec<Value> {
        let accepted = self.received().into_iter().filter(|request| request["status"] == 200);
        accepted.flat_map(|request| json_lines(request["body"].as_str().unwrap())).collect()
    }

    /// Waits until the body of a request or mail contains `text`, and returns all that has arrived.
    #[track_caller]
    pub(crate) fn wait_for(&self, text: &str) -> Vec<Value> {
        let has_text = |message: &Value| message["body"].as_str().unwrap().contains(text);
        let messages = poll(|| Some(self.received()).filter(|all| all.iter().any(has_text)));
        let Some(messages) = messages else {
            let received = format!("{:?}", self.received());
            panic!("timed out waiting for {text:?} in {received:.3000}");
        };
        messages
    }
}
