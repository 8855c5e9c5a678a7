//! Our end of a connection to an agent.

use std::io::{BufReader, Write};
use std::process::{Child, ChildStdin, ChildStdout, Stdio};
use std::sync::mpsc::{
    Receiver, RecvTimeoutError, Sender, {self},
};
use std::thread;
use std::time::Duration;

use pmr_core::process_file::deploy::SshOptions;
use pmr_core::{Context, Error, Result};
use serde::de::DeserializeOwned;

use super::command::{START_AGENT, ssh_command};
use super::host::RemoteHost;
use crate::tools::fleet::protocol::{
    AgentRequest, GREETING, HEARTBEAT_INTERVAL, LineTag, PROTOCOL_VERSION, read_line,
};

/// Dropping it hangs up, and waits until the agent has ended.
pub(crate) struct SshSession {
    orders: Sender<Vec<u8>>,
    replies: BufReader<ChildStdout>,
    ssh: SshProcess,
}

struct SshProcess {
    process: Child,
    /// Ends when its stderr does.
    complaints: Receiver<()>,
}

impl SshSession {
    pub(crate) fn open(host: &RemoteHost, login: &SshOptions) -> Result<Self> {
        let mut command = ssh_command(&host.name, login, START_AGENT);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut process = command.spawn().cannot("run ssh")?;
        let (Some(stdin), Some(stdout), Some(stderr)) =
            (process.stdin.take(), process.stdout.take(), process.stderr.take())
        else {
            unreachable!("all three are piped");
        };
        let ((orders, outbox), (is_open, complaints)) = (mpsc::channel(), mpsc::channel());
        let host = host.clone();
        thread::spawn(move || send(stdin, &outbox));
        thread::spawn(move || (host.relay_output(stderr), drop(is_open)));
        let replies = BufReader::new(stdout);
        let mut session = Self { orders, replies, ssh: SshProcess { process, complaints } };
        session.await_greeting().map(|()| session)
    }

    fn await_greeting(&mut self) -> Result<()> {
        while let Some(line) = read_line(&mut self.replies) {
            match String::from_utf8_lossy(&line).split_once(GREETING) {
                Some((_, protocol)) if protocol.parse() == Ok(PROTOCOL_VERSION) => return Ok(()),
                Some(_) => return Err(mismatch("its pmr speaks another protocol")),
                None => {}
            }
        }
        Err(match self.ssh.finish() {
            Some(255) | None => Error::new("ssh cannot reach it, or cannot log in"),
            Some(127) => Error::new("pmr is not installed there")
                .next("Install it on the PATH that `ssh HOST COMMAND` has"),
            Some(_) => mismatch("its pmr does not take orders over ssh"),
        })
    }

    /// Carries out an order, and passes on what it prints meanwhile.
    pub(crate) fn request<T: DeserializeOwned>(
        &mut self,
        order: &AgentRequest,
        mut hear: impl FnMut(LineTag, &[u8]),
    ) -> Result<T> {
        let _ = self.orders.send(serde_json::to_vec(order).cannot("write an order")?);
        while let Some(line) = read_line(&mut self.replies) {
            match line.split_first().and_then(|(&tag, rest)| Some((LineTag::from_byte(tag)?, rest)))
            {
                Some((LineTag::Answer, json)) => {
                    let answer = serde_json::from_slice::<Result<T>>(json);
                    return answer.map_err(|_| mismatch("its answer does not fit the order"))?;
                }
                Some((tag, text)) => hear(tag, text),
                None => {}
            }
        }
        self.ssh.finish();
        Err(Error::new("the connection has ended"))
    }
}

fn mismatch(cause: &str) -> Error {
    Error::new(cause).next(concat!("Install pmr ", env!("CARGO_PKG_VERSION"), " there too"))
}

fn send(mut stdin: ChildStdin, outbox: &Receiver<Vec<u8>>) {
    loop {
        let line = match outbox.recv_timeout(HEARTBEAT_INTERVAL) {
            Err(RecvTimeoutError::Disconnected) => return,
            order => order.unwrap_or_default(),
        };
        if stdin.write_all(&[&line, b"\n".as_slice()].concat()).is_err() {
            return;
        }
    }
}

impl SshProcess {
    /// Its exit code, once it has had its say.
    fn finish(&mut self) -> Option<i32> {
        let code = self.process.wait().ok()?.code();
        // A `ControlPersist` master keeps the stream open.
        let _ = self.complaints.recv_timeout(Duration::from_millis(200));
        code
    }
}

impl Drop for SshProcess {
    fn drop(&mut self) {
        self.finish();
    }
}
