//! A server from `tests/apps/receivers` for a transport to send to.

use serde_json::Value;

use super::wait::poll;
use super::{Running, Sandbox, free_port, json_lines};

/// It can be stopped and started again on the same port, and keeps what it has received.
pub(crate) struct Receiver<'a> {
    pub(crate) port: u16,
    sandbox: &'a Sandbox,
    line: String,
    running: Option<Running>,
}

impl Sandbox {
    /// `mode` is `tls`, or empty.
    #[track_caller]
    pub(crate) fn web_hook(&self, mode: &str) -> Receiver<'_> {
        self.receiver("python3 receivers/web_hook.py", mode)
    }

    /// `mode` is `starttls`, `tls` or `plain`.
    #[track_caller]
    pub(crate) fn mail_server(&self, mode: &str) -> Receiver<'_> {
        // Only the system's Python sees the system's packages.
        self.receiver("/usr/bin/python3 receivers/mail_server.py", mode)
    }

    #[track_caller]
    fn receiver(&self, program: &str, mode: &str) -> Receiver<'_> {
        let port = free_port();
        let line = format!("exec {program} {port} {mode}");
        let mut receiver = Receiver { port, sandbox: self, line, running: None };
        receiver.start();
        receiver
    }
}

impl Receiver<'_> {
    #[track_caller]
    pub(crate) fn start(&mut self) {
        self.running.insert(self.sandbox.shell(&self.line)).wait_for("ready\n");
    }

    pub(crate) fn stop(&mut self) {
        self.running = None;
    }

    /// Sets the status of a web hook's answers, or makes it `hang`.
    pub(crate) fn answer(&self, status: &str) {
        self.sandbox.sh(&format!("echo {status} >status && mv status status-{}", self.port));
    }

    /// Each request or mail so far.
    pub(crate) fn received(&self) -> Vec<Value> {
        json_lines(&self.sandbox.read(format!("received-{}.jsonl", self.port)))
    }

    /// The records in the batches that a web hook has accepted.
    pub(crate) fn records(&self) -> Vec<Value> {
        let accepted = self.received().into_iter().filter(|request| request["status"] == 200);
        accepted.flat_map(|request| json_lines(request["body"].as_str().unwrap())).collect()
    }

    /// Waits until some body holds `text`, and returns all that was received.
    #[track_caller]
    pub(crate) fn wait_for(&self, text: &str) -> Vec<Value> {
        let holds = |it: &Value| it["body"].as_str().unwrap().contains(text);
        let Some(all) = poll(|| Some(self.received()).filter(|all| all.iter().any(holds))) else {
            panic!("timed out waiting for {text:?} in {:.3000}", format!("{:?}", self.received()));
        };
        all
    }
}
