//! Reads a client's request, which is one line of JSON, and checks its protocol version.

use interprocess::local_socket::tokio::Stream;
use pmr_core::protocol::{Envelope, MAX_REQUEST_BYTES, Request, VERSION};
use pmr_core::{Context, Error, Result};
use serde::de::IgnoredAny;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::sync::{Semaphore, SemaphorePermit};

const CHUNK_BYTES: usize = 64 * 1024;

/// Limits the memory of all long requests together, with one permit for each chunk after a
/// request's first. Without this limit, the clients could make the daemon hold gigabytes.
static CHUNK_PERMITS: Semaphore = Semaphore::const_new(4 * MAX_REQUEST_BYTES / CHUNK_BYTES);

/// A request that has been read, but not parsed.
struct RequestLine {
    bytes: Vec<u8>,
    /// Returned to [`CHUNK_PERMITS`] when the line is dropped.
    permits: Vec<SemaphorePermit<'static>>,
}

/// Waits for the client's request.
pub(super) async fn receive(stream: &Stream) -> Result<Envelope<Request>> {
    let line = read_line(stream).await?;
    parse(&line.bytes)
}

async fn read_line(stream: &Stream) -> Result<RequestLine> {
    let mut line = RequestLine { bytes: Vec::new(), permits: Vec::new() };
    let mut reader = BufReader::new(stream.take(MAX_REQUEST_BYTES as u64));
    loop {
        let mut chunk = (&mut reader).take(CHUNK_BYTES as u64);
        let length = chunk.read_until(b'\n', &mut line.bytes).await.cannot("read the request")?;
        if line.bytes.ends_with(b"\n") {
            return Ok(line);
        }
        if length < CHUNK_BYTES {
            let max_mib = MAX_REQUEST_BYTES / (1024 * 1024);
            return Err(Error::new(format!(
                "the request is cut short, or longer than {max_mib} MiB"
            )));
        }

        let permit = CHUNK_PERMITS.try_acquire().map_err(|_| {
            Error::new("too many long requests are under way").next("Try again in a moment")
        })?;
        line.permits.push(permit);
    }
}

fn parse(line: &[u8]) -> Result<Envelope<Request>> {
    const ACTION: &str = "understand the request";

    match serde_json::from_slice::<Envelope<Request>>(line) {
        Ok(envelope) => {
            if envelope.protocol != VERSION && !envelope.request.is_version_independent() {
                return Err(version_mismatch(envelope.protocol));
            }
            Ok(envelope)
        }
        Err(parse_error) => {
            // The client may be another version of pmr, so read the envelope without the request.
            let envelope: Envelope<Option<IgnoredAny>> =
                serde_json::from_slice(line).cannot(ACTION)?;
            if envelope.protocol != VERSION {
                return Err(version_mismatch(envelope.protocol));
            }
            Err(parse_error).cannot(ACTION).map_err(|error| error.next(update_advice()))
        }
    }
}

fn version_mismatch(client_version: u32) -> Error {
    Error::new(format!("the daemon speaks protocol {VERSION}, and this command {client_version}"))
        .next(update_advice())
}

fn update_advice() -> String {
    format!(
        "The daemon is pmr {}, pid {}. `pmr update` moves it to the pmr that you run, and restarts \
         no worker",
        env!("CARGO_PKG_VERSION"),
        std::process::id()
    )
}
