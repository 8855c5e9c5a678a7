//! The local end of an ssh connection to an agent.

use std::io::{BufReader, Write};
use std::process::{Child, ChildStdin, ChildStdout, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use pmr_core::process_file::deploy::SshOptions;
use pmr_core::{Context, Error, Result};
use serde::de::DeserializeOwned;

use super::command::{START_AGENT_COMMAND, ssh_command};
use super::host::RemoteHost;
use crate::tools::fleet::protocol::{
    AgentRequest, GREETING, HEARTBEAT_INTERVAL, LineTag, PROTOCOL_VERSION, read_line,
};

/// The exit code of `ssh` when the error is its own, and not the remote command's.
const EXIT_SSH_ERROR: i32 = 255;

/// The exit code of a shell that cannot find a command.
const EXIT_COMMAND_NOT_FOUND: i32 = 127;

/// How long to wait for the rest of standard error after `ssh` exits. The stream may never close,
/// because a `ControlPersist` master process inherits it.
const STDERR_TIMEOUT: Duration = Duration::from_millis(200);

/// A connection to the agent on one host. Dropping it disconnects, and waits for the agent to exit.
pub(crate) struct SshSession {
    // The fields are dropped in this order. `ssh` exits only after `requests` is dropped, which
    // closes its standard input.
    requests: Sender<Vec<u8>>,
    stdout: BufReader<ChildStdout>,
    ssh: SshProcess,
}

impl SshSession {
    /// Starts the agent on `host`, and waits for its greeting.
    pub(crate) fn open(host: &RemoteHost, options: &SshOptions) -> Result<Self> {
        let mut command = ssh_command(&host.name, options, START_AGENT_COMMAND);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().cannot("run ssh")?;
        let stdin = child.stdin.take().expect("stdin is piped");
        let stdout = child.stdout.take().expect("stdout is piped");
        let stderr = child.stderr.take().expect("stderr is piped");

        let (requests, request_receiver) = mpsc::channel();
        thread::spawn(move || write_requests(stdin, &request_receiver));

        let (stderr_open, stderr_closed) = mpsc::channel();
        let host = host.clone();
        thread::spawn(move || {
            host.relay_output(stderr);
            drop(stderr_open);
        });

        let ssh = SshProcess { child, stderr_closed };
        let mut session = Self { requests, stdout: BufReader::new(stdout), ssh };
        session.read_greeting()?;
        Ok(session)
    }

    /// Sends a request and waits for its reply. Each line of output or progress that arrives before
    /// the reply goes to `handle_line`.
    pub(crate) fn request<T: DeserializeOwned>(
        &mut self,
        request: &AgentRequest,
        mut handle_line: impl FnMut(LineTag, &[u8]),
    ) -> Result<T> {
        let json = serde_json::to_vec(request).cannot("write an order")?;
        // If the connection has ended, the read below finds out.
        let _ = self.requests.send(json);

        while let Some(line) = read_line(&mut self.stdout) {
            let Some((&tag, text)) = line.split_first() else { continue };
            match LineTag::from_byte(tag) {
                Some(LineTag::Reply) => return parse_reply(text),
                Some(tag) => handle_line(tag, text),
                None => {}
            }
        }

        self.ssh.wait();
        Err(Error::new("the connection has ended"))
    }

    /// Skips the output of login scripts until the greeting, and checks the protocol version.
    fn read_greeting(&mut self) -> Result<()> {
        while let Some(line) = read_line(&mut self.stdout) {
            let line = String::from_utf8_lossy(&line);
            let Some((_, version)) = line.split_once(GREETING) else { continue };
            if version.parse() != Ok(PROTOCOL_VERSION) {
                return Err(version_mismatch_error("its pmr speaks another protocol"));
            }
            return Ok(());
        }

        Err(match self.ssh.wait() {
            Some(EXIT_SSH_ERROR) | None => Error::new("ssh cannot reach it, or cannot log in"),
            Some(EXIT_COMMAND_NOT_FOUND) => Error::new("pmr is not installed there")
                .next("Install it on the PATH that `ssh HOST COMMAND` has"),
            Some(_) => version_mismatch_error("its pmr does not take orders over ssh"),
        })
    }
}

fn parse_reply<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    match serde_json::from_slice::<Result<T>>(json) {
        Ok(reply) => reply,
        Err(_) => Err(version_mismatch_error("its answer does not fit the order")),
    }
}

fn version_mismatch_error(cause: &str) -> Error {
    Error::new(cause).next(concat!("Install pmr ", env!("CARGO_PKG_VERSION"), " there too"))
}

/// Writes each request to the standard input of `ssh`, and a heartbeat whenever there has been no
/// request for a while. Returns when the session is dropped or the connection ends.
fn write_requests(mut stdin: ChildStdin, requests: &Receiver<Vec<u8>>) {
    loop {
        let mut line = match requests.recv_timeout(HEARTBEAT_INTERVAL) {
            Ok(request) => request,
            Err(RecvTimeoutError::Timeout) => Vec::new(),
            Err(RecvTimeoutError::Disconnected) => return,
        };
        line.push(b'\n');
        if stdin.write_all(&line).is_err() {
            return;
        }
    }
}

/// The `ssh` child process. Dropping it waits for the process to exit.
struct SshProcess {
    child: Child,
    /// Carries no messages. It disconnects once all of the child's standard error is printed.
    stderr_closed: Receiver<()>,
}

impl SshProcess {
    /// Waits until `ssh` has exited and its standard error is printed. Returns its exit code, if it
    /// has one.
    fn wait(&mut self) -> Option<i32> {
        let status = self.child.wait().ok()?;
        let _ = self.stderr_closed.recv_timeout(STDERR_TIMEOUT);
        status.code()
    }
}

impl Drop for SshProcess {
    fn drop(&mut self) {
        self.wait();
    }
}
