//! The client's end of the control socket.

use std::hash::{BuildHasher, RandomState};
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::AsFd;

use interprocess::local_socket::{GenericFilePath, Stream, prelude::*};
use nix::sys::socket::{UnixCredentials, getsockopt, sockopt};
use nix::unistd::geteuid;

use crate::home::Home;
use crate::protocol::{Envelope, Frame, Request, VERSION};
use crate::{Context, Error, Result};

/// A request that has met so many daemons without a word in answer may be what ends them.
const MOST_REPEATS: u32 = 10;

/// A connection to the daemon, good for one request. If the daemon is replaced meanwhile, the
/// request is repeated to its successor, and the answer starts over.
pub struct Client {
    home: Home,
    stream: BufReader<Stream>,
    /// The process that made the socket. It is the same for a daemon and its successors.
    founder: i32,
    repeatable: Option<Vec<u8>>,
}

impl Client {
    /// Returns `None` if no daemon runs in `home`.
    pub fn connect(home: &Home) -> Result<Option<Self>> {
        let connect =
            |path: &std::path::Path| Stream::connect(path.to_fs_name::<GenericFilePath>()?);
        let stream = match home.with_socket_path(connect) {
            Ok(stream) => stream,
            Err(e) if matches!(e.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
                return Ok(None);
            }
            Err(e) => {
                return Err(Error::new(format!("cannot reach {}: {e}", home.socket().display()))
                    .next("Run pmr as the user who owns that folder, or set PMR_HOME"));
            }
        };
        // Requests carry our environment, which a stranger's socket must not get.
        let peer = {
            let Stream::UdSocket(socket) = &stream;
            peer(socket).cannot("identify the daemon")?
        };
        if !geteuid().is_root() && peer.uid() != geteuid().as_raw() {
            return Err(Error::new(format!(
                "the daemon in {} is another user's",
                home.root().display()
            ))
            .next("Run pmr as that user, or set PMR_HOME to a folder of your own"));
        }
        let (home, stream) = (home.clone(), BufReader::new(stream));
        Ok(Some(Self { home, stream, founder: peer.pid(), repeatable: None }))
    }

    pub fn send(&mut self, request: &Request) -> Result<()> {
        let ticket = Some(RandomState::new().hash_one(std::process::id()));
        let mut line = serde_json::to_vec(&Envelope { protocol: VERSION, ticket, request })
            .cannot("encode the request")?;
        line.push(b'\n');
        self.write(&line)?;
        self.repeatable = (!matches!(request, Request::Tell { .. })).then_some(line);
        Ok(())
    }

    fn write(&mut self, line: &[u8]) -> Result<()> {
        match self.stream.get_mut().write_all(line) {
            // The daemon hung up early, and may have left a refusal that says why.
            Err(e) if matches!(e.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) => {
                Ok(())
            }
            sent => sent.cannot("send the request"),
        }
    }

    /// The next frame, or `None` once the daemon has ended. A refusal is an error.
    pub fn receive(&mut self) -> Result<Option<Frame>> {
        for _ in 0..MOST_REPEATS {
            let mut line = Vec::new();
            match self.stream.read_until(b'\n', &mut line) {
                Err(e) if e.kind() == ErrorKind::ConnectionReset => {}
                read => drop(read.cannot("read the daemon's answer")?),
            }
            if line.ends_with(b"\n") {
                return match serde_json::from_slice(&line)
                    .cannot("understand the daemon's answer")?
                {
                    Frame::Refused(error) => Err(explain(error)),
                    frame => Ok(Some(frame)),
                };
            } else if !self.repeat()? {
                break;
            }
        }
        Ok(None)
    }

    /// Returns whether there is a successor to ask.
    fn repeat(&mut self) -> Result<bool> {
        let Some(line) = self.repeatable.take() else { return Ok(false) };
        let Some(next) = Self::connect(&self.home)?.filter(|next| next.founder == self.founder)
        else {
            return Ok(false);
        };
        self.stream = next.stream;
        self.write(&line)?;
        self.repeatable = Some(line);
        Ok(true)
    }

    /// The bytes that follow a [`Frame::Output`], or `None` if the daemon ended among them.
    pub fn receive_bytes(&mut self, count: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.stream.read_exact(&mut bytes).ok().map(|()| bytes)
    }
}

/// Who is at the other end. Their pid is 0 if they are outside our pid namespace, which
/// `interprocess` would take for an error.
pub fn peer(socket: &impl AsFd) -> nix::Result<UnixCredentials> {
    getsockopt(socket, sockopt::PeerCredentials)
}

/// Version 0.1 has no keeper, and says no more than this of a request that it does not know.
fn explain(refusal: Error) -> Error {
    if !refusal.cause.starts_with("cannot understand the request: unknown variant")
        || refusal.next_step.is_some()
    {
        return refusal;
    }
    Error::new("the daemon is pmr 0.1, which has no such request and cannot be updated in place")
        .next("Run `pmr save && pmr kill && pmr resurrect`, which restarts the apps this once")
}
