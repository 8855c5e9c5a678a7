//! Our end of a connection to an agent.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdin, ChildStdout, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use pmr_core::file::deploy::Login;
use pmr_core::{Context, Error, Result};
use serde::de::DeserializeOwned;

use super::ssh::{START_AGENT, ssh};
use super::wire::{GREETING, Order, PROTOCOL, PULSE, Tag, read_line};
use crate::output::{Output, Style};

/// A host's name, and how what comes from it is shown.
#[derive(Clone)]
pub(crate) struct Host {
    pub(crate) name: String,
    width: usize,
    output: Output,
}

impl Host {
    pub(crate) fn all(names: &[String], output: &Output) -> Vec<Self> {
        let width = names.iter().map(String::len).max().unwrap_or(0);
        names
            .iter()
            .map(|name| Self { name: name.clone(), width, output: output.clone() })
            .collect()
    }

    /// Prints the line on the stream that it came from, behind the host's column.
    pub(crate) fn show(&self, tag: Tag, line: &[u8]) -> io::Result<()> {
        let Self { name, width, output } = self;
        let screen = if tag == Tag::Stdout { output.stdout } else { output.stderr };
        let label = match tag {
            Tag::Progress if output.silent => return Ok(()),
            Tag::Progress => format!("{name}: "),
            _ => screen.paint(Style::DIM, &format!("{name:width$} │")) + " ",
        };
        let text = [label.as_bytes(), line, b"\n"].concat();
        match tag {
            Tag::Stdout => io::stdout().write_all(&text),
            _ => io::stderr().write_all(&text).or(Ok(())),
        }
    }

    /// Shows all that comes from `source` as progress, whichever stream it is.
    pub(crate) fn relay(&self, source: impl Read) {
        for line in BufReader::new(source).split(b'\n').map_while(io::Result::ok) {
            let _ = self.show(Tag::Stderr, line.trim_ascii_end());
        }
    }

    pub(crate) fn report(&self, error: &Error) {
        self.output.error(Some(&self.name), error, &[]);
    }
}

/// Dropping it hangs up, and waits until the agent has ended.
pub(crate) struct Session {
    orders: Sender<Vec<u8>>,
    replies: BufReader<ChildStdout>,
    ssh: Ssh,
}

struct Ssh {
    process: Child,
    /// Ends when its stderr does.
    complaints: Receiver<()>,
}

impl Session {
    pub(crate) fn open(host: &Host, login: &Login) -> Result<Self> {
        let mut command = ssh(&host.name, login, START_AGENT);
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
        thread::spawn(move || (host.relay(stderr), drop(is_open)));
        let replies = BufReader::new(stdout);
        let mut session = Self { orders, replies, ssh: Ssh { process, complaints } };
        session.await_greeting().map(|()| session)
    }

    fn await_greeting(&mut self) -> Result<()> {
        while let Some(line) = read_line(&mut self.replies) {
            match String::from_utf8_lossy(&line).split_once(GREETING) {
                Some((_, protocol)) if protocol.parse() == Ok(PROTOCOL) => return Ok(()),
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
    pub(crate) fn ask<T: DeserializeOwned>(
        &mut self,
        order: &Order,
        mut hear: impl FnMut(Tag, &[u8]),
    ) -> Result<T> {
        let _ = self.orders.send(serde_json::to_vec(order).cannot("write an order")?);
        while let Some(line) = read_line(&mut self.replies) {
            match line.split_first().and_then(|(&tag, rest)| Some((Tag::of(tag)?, rest))) {
                Some((Tag::Answer, json)) => {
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
        let line = match outbox.recv_timeout(PULSE) {
            Err(RecvTimeoutError::Disconnected) => return,
            order => order.unwrap_or_default(),
        };
        if stdin.write_all(&[&line, b"\n".as_slice()].concat()).is_err() {
            return;
        }
    }
}

impl Ssh {
    /// Its exit code, once it has had its say.
    fn finish(&mut self) -> Option<i32> {
        let code = self.process.wait().ok()?.code();
        // A `ControlPersist` master keeps the stream open.
        let _ = self.complaints.recv_timeout(Duration::from_millis(200));
        code
    }
}

impl Drop for Ssh {
    fn drop(&mut self) {
        self.finish();
    }
}
