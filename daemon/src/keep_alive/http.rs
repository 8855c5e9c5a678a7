//! Follows the reads and writes on one connection, and finds the start of a response.
//!
//! Watching can begin at any point of a connection, which need not even carry HTTP. So a write
//! counts as the start of a response only if all of this holds:
//!
//! - It begins with a whole status line, and is not inside a response whose length is known.
//! - It is the first write after a request.
//! - That request was the first thing read since watching began, or since the previous response.
//!
//! A protocol with frames, such as TLS, HTTP/2 or WebSocket, never meets these conditions, whatever
//! its payload is: a frame's header comes first in both directions.

use super::ConnectionState;

/// How much of a read or a write is looked at. Servers usually refuse a longer request line.
pub(super) const MAX_HEAD_BYTES: usize = 8 << 10;
const MAX_HEADERS: usize = 100;
/// After this many exchanges without a status line, a connection is not plain HTTP.
const MAX_UNRECOGNISED_EXCHANGES: u8 = 3;

/// What to do before the worker's write goes ahead.
#[derive(Debug, PartialEq)]
pub(super) enum WriteAction {
    Nothing,
    /// The write starts a response. Sending this first adds `Connection: close` to it.
    SendPrefix(Vec<u8>),
    /// The client has sent another request although it was told to close. If the prefix went into
    /// something that only looked like a response, the client and the server no longer agree where
    /// a response ends, so the connection must carry no further one.
    Disconnect,
}

#[derive(Default)]
pub(super) struct HttpConnection {
    phase: HttpPhase,
    /// Whether a response on this connection has said `Connection: close`.
    is_asked_to_close: bool,
    /// The bytes of the current request's body that are still to be read, if their number is known.
    unread_body: u64,
    /// The bytes of the current response that are still to be written, if their number is known.
    unwritten_response: u64,
    has_read_since_write: bool,
    /// How often a read was followed by a write without a status line, since the last request that
    /// was recognised and answered.
    unrecognised_exchanges: u8,
}

#[derive(Default)]
enum HttpPhase {
    /// Nothing has been read or written since watching began.
    #[default]
    Start,
    /// A response has begun, and nothing has been read since.
    Responding,
    /// These bytes are the start of what may be a request.
    ReadingRequest(Vec<u8>),
    AwaitingResponse {
        is_head_request: bool,
    },
    /// The data is not the start of an HTTP message. It may be the middle of one, so a status line
    /// ends this phase.
    Unrecognised,
    /// The connection has been upgraded, has become a tunnel, or never was plain HTTP.
    OtherProtocol,
}

impl HttpConnection {
    pub(super) fn state(&self) -> ConnectionState {
        match self.phase {
            _ if self.is_asked_to_close => ConnectionState::AskedToClose,
            HttpPhase::Start | HttpPhase::Responding => ConnectionState::NoRequest,
            HttpPhase::ReadingRequest(_) | HttpPhase::AwaitingResponse { .. } => {
                ConnectionState::AwaitingResponse
            }
            HttpPhase::Unrecognised => ConnectionState::Unrecognised,
            HttpPhase::OtherProtocol => ConnectionState::NotHttp,
        }
    }

    /// Handles a read that has returned `length` bytes. `data` fetches the first of them, and is
    /// called only if they matter.
    pub(super) fn handle_read(&mut self, length: u64, data: impl FnOnce() -> Vec<u8>) {
        self.has_read_since_write = true;
        if self.unread_body > 0 {
            self.unread_body = self.unread_body.saturating_sub(length);
            return;
        }
        let mut head = match &mut self.phase {
            HttpPhase::Start | HttpPhase::Responding => Vec::new(),
            HttpPhase::ReadingRequest(head) => std::mem::take(head),
            HttpPhase::AwaitingResponse { .. }
            | HttpPhase::Unrecognised
            | HttpPhase::OtherProtocol => return,
        };
        let total_length = head.len() as u64 + length;
        head.extend(data());
        head.truncate(MAX_HEAD_BYTES);

        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        let parsed = request.parse(&head);
        let is_whole = head.len() as u64 == total_length && head.len() < MAX_HEAD_BYTES;
        self.phase = match parsed {
            Ok(httparse::Status::Partial) if is_whole => HttpPhase::ReadingRequest(head),
            _ if request.version.is_none() => HttpPhase::Unrecognised,
            _ if request.method == Some("CONNECT") => HttpPhase::OtherProtocol,
            Ok(httparse::Status::Complete(head_length)) => {
                let message_length = content_length(request.headers)
                    .map_or(0, |body_length| body_length.saturating_add(head_length as u64));
                self.unread_body = message_length.saturating_sub(total_length);
                HttpPhase::AwaitingResponse { is_head_request: request.method == Some("HEAD") }
            }
            // The request line is valid, and the headers are too many to follow.
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                HttpPhase::AwaitingResponse { is_head_request: request.method == Some("HEAD") }
            }
            Err(_) => HttpPhase::Unrecognised,
        };
    }

    /// Handles a write that is about to happen. `data` fetches its first bytes, and is called only
    /// if they matter.
    pub(super) fn handle_write(&mut self, data: impl FnOnce() -> Vec<u8>) -> WriteAction {
        let follows_read = std::mem::take(&mut self.has_read_since_write);
        if matches!(self.phase, HttpPhase::OtherProtocol) {
            return WriteAction::Nothing;
        }
        if self.unwritten_response > 0 {
            // Either the client has sent its next request early, or the length was that of a HEAD
            // response. This write or a later one may be a body, so the request must not count.
            if matches!(self.phase, HttpPhase::AwaitingResponse { .. }) {
                self.phase = HttpPhase::Unrecognised;
                self.unwritten_response = 0;
            }
            return WriteAction::Nothing;
        }

        let data = data();
        let Some(response) = ResponseHead::parse(&data) else {
            self.handle_write_without_status_line(follows_read);
            return WriteAction::Nothing;
        };
        match response.status {
            101 => self.phase = HttpPhase::OtherProtocol,
            // The final response is still to come, unless this write has it too.
            ..200 if response.head_length == Some(data.len()) => {}
            ..200 => self.phase = HttpPhase::Responding,
            _ => return self.handle_final_response(&response),
        }
        WriteAction::Nothing
    }

    fn handle_write_without_status_line(&mut self, follows_read: bool) {
        if matches!(self.phase, HttpPhase::Responding) {
            return;
        }
        self.phase = HttpPhase::Unrecognised;
        if follows_read {
            self.unrecognised_exchanges += 1;
            if self.unrecognised_exchanges >= MAX_UNRECOGNISED_EXCHANGES {
                self.phase = HttpPhase::OtherProtocol;
            }
        }
    }

    fn handle_final_response(&mut self, response: &ResponseHead) -> WriteAction {
        let previous_phase = std::mem::replace(&mut self.phase, HttpPhase::Responding);
        let HttpPhase::AwaitingResponse { is_head_request } = previous_phase else {
            // The request was not seen, so this write may be a body that imitates a response.
            self.unwritten_response = response.length.unwrap_or(0);
            return WriteAction::Nothing;
        };
        self.unrecognised_exchanges = 0;
        self.unwritten_response = if is_head_request { 0 } else { response.length.unwrap_or(0) };

        if response.says_close {
            self.is_asked_to_close = true;
            WriteAction::Nothing
        } else if self.is_asked_to_close {
            WriteAction::Disconnect
        } else {
            let headers = b"Connection: close\r\nX-Pmr-Drain: ";
            WriteAction::SendPrefix([response.status_line, headers].concat())
        }
    }

    /// Notes that the prefix of a [`WriteAction::SendPrefix`] has been sent.
    pub(super) fn handle_prefix_sent(&mut self) {
        self.is_asked_to_close = true;
    }

    /// Notes that a write has succeeded with `length` bytes.
    pub(super) fn handle_written(&mut self, length: u64) {
        self.unwritten_response = self.unwritten_response.saturating_sub(length);
    }
}

struct ResponseHead<'a> {
    /// Includes the line ending.
    status_line: &'a [u8],
    status: u16,
    /// The length of the status line and the headers, if the first write has all of them.
    head_length: Option<usize>,
    /// The length of the headers and the body together, if the first write shows it.
    length: Option<u64>,
    says_close: bool,
}

impl<'a> ResponseHead<'a> {
    /// Returns `None` unless `data` starts with a whole HTTP/1.1 status line.
    fn parse(data: &'a [u8]) -> Option<Self> {
        if !data.starts_with(b"HTTP/1.1 ") {
            return None;
        }
        let status_line = &data[..=memchr::memchr(b'\n', data)?];
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut response = httparse::Response::new(&mut headers);
        let parsed = response.parse(data);
        let status = response.code.filter(|_| response.reason.is_some())?;

        let mut head =
            Self { status_line, status, head_length: None, length: None, says_close: false };
        if let Ok(httparse::Status::Complete(head_length)) = parsed {
            head.head_length = Some(head_length);
            let has_body = !matches!(status, 204 | 304);
            let body_length = if has_body { content_length(response.headers) } else { Some(0) };
            head.length = body_length.map(|length| length.saturating_add(head_length as u64));
            head.says_close = header_value(response.headers, "connection")
                .is_some_and(|value| value.eq_ignore_ascii_case("close"));
        }
        Some(head)
    }
}

fn header_value<'a>(headers: &[httparse::Header<'a>], name: &str) -> Option<&'a str> {
    let header = headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
    str::from_utf8(header.value).ok().map(str::trim)
}

fn content_length(headers: &[httparse::Header]) -> Option<u64> {
    header_value(headers, "content-length")?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const REQUEST: &str = "GET / HTTP/1.1\r\nHost: a\r\n\r\n";
    const RESPONSE: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi";

    enum Call<'a> {
        Read(&'a str),
        Write(&'a str),
    }
    use Call::*;

    /// Plays the calls, and returns each action with the index of its call.
    fn actions(calls: &[Call]) -> Vec<(usize, String)> {
        let first_bytes = |text: &str| text.bytes().take(MAX_HEAD_BYTES).collect();
        let mut connection = HttpConnection::default();
        let mut actions = Vec::new();
        for (index, call) in calls.iter().enumerate() {
            match call {
                Read(text) => connection.handle_read(text.len() as u64, || first_bytes(text)),
                Write(text) => {
                    match connection.handle_write(|| first_bytes(text)) {
                        WriteAction::Nothing => {}
                        WriteAction::SendPrefix(prefix) => {
                            connection.handle_prefix_sent();
                            actions.push((index, String::from_utf8(prefix).unwrap()));
                        }
                        WriteAction::Disconnect => actions.push((index, "disconnect".to_owned())),
                    }
                    connection.handle_written(text.len() as u64);
                }
            }
        }
        actions
    }

    fn acted_on(calls: &[Call]) -> Vec<usize> {
        actions(calls).into_iter().map(|(index, _)| index).collect()
    }

    #[test]
    fn the_prefix_repeats_the_status_line_with_its_reason() {
        let found = actions(&[Read(REQUEST), Write("HTTP/1.1 418 Short and stout\r\nA: b\r\n")]);
        let prefix = "HTTP/1.1 418 Short and stout\r\nConnection: close\r\nX-Pmr-Drain: ";
        assert_eq!(found, [(1, prefix.to_owned())]);
        for without_reason in ["HTTP/1.1 200 \r\n\r\n", "HTTP/1.1 200\r\n\r\n"] {
            assert_eq!(acted_on(&[Read(REQUEST), Write(without_reason)]), [1]);
        }
    }

    #[test]
    fn a_request_is_recognised_however_it_is_split_and_however_large_its_headers_are() {
        for split in 1..REQUEST.len() {
            let (first, second) = REQUEST.split_at(split);
            assert_eq!(acted_on(&[Read(first), Read(second), Write(RESPONSE)]), [2]);
        }
        for headers in [format!("Cookie: {}\r\n", "x".repeat(20_000)), "A: b\r\n".repeat(200)] {
            let request = format!("GET / HTTP/1.1\r\n{headers}\r\n");
            assert_eq!(acted_on(&[Read(&request), Write(RESPONSE)]), [1]);
        }
    }

    #[test]
    fn a_response_whose_request_was_not_seen_is_left_alone_and_the_next_one_is_not() {
        assert_eq!(acted_on(&[Write(RESPONSE), Read(REQUEST), Write(RESPONSE)]), [2]);
        let upload = [Read("rest of a body"), Write(RESPONSE), Read(REQUEST), Write(RESPONSE)];
        assert_eq!(acted_on(&upload), [3]);
    }

    #[test]
    fn an_interim_response_is_left_alone() {
        let request = "PUT / HTTP/1.1\r\nContent-Length: 2\r\nExpect: 100-continue\r\n\r\n";
        let interim = "HTTP/1.1 100 Continue\r\n\r\n";
        assert_eq!(acted_on(&[Read(request), Write(interim), Read("hi"), Write(RESPONSE)]), [3]);
    }

    #[test]
    fn a_response_that_closes_by_itself_is_left_alone() {
        let response = "HTTP/1.1 200 OK\r\nconnection: Close\r\n\r\n";
        assert_eq!(acted_on(&[Read(REQUEST), Write(response)]), [0; 0]);
    }

    #[test]
    fn upgraded_connections_and_tunnels_are_left_alone() {
        let upgrade = (REQUEST, "HTTP/1.1 101 Switching Protocols\r\n\r\n");
        let tunnel = ("CONNECT a:80 HTTP/1.1\r\n\r\n", "HTTP/1.1 200 OK\r\n\r\n");
        for (request, response) in [upgrade, tunnel] {
            let calls = [Read(request), Write(response), Read(REQUEST), Write(RESPONSE)];
            assert_eq!(acted_on(&calls), [0; 0]);
        }
    }

    #[test]
    fn frames_that_carry_http_are_left_alone_wherever_watching_begins() {
        let frame = "\0\0\x1b\0\0\0\0\0\x01";
        let exchange = || [Read(frame), Read(REQUEST), Write(frame), Write(RESPONSE)];
        let calls: Vec<Call> = (0..3).flat_map(|_| exchange()).collect();
        for start in 0..calls.len() {
            assert_eq!(acted_on(&calls[start..]), [0; 0], "from call {start}");
        }
    }

    #[test]
    fn an_echoed_body_that_imitates_http_is_left_alone_wherever_watching_begins() {
        let echo = || [Read(REQUEST), Write(REQUEST), Read(RESPONSE), Write(RESPONSE)];
        let calls: Vec<Call> = (0..3).flat_map(|_| echo()).collect();
        for start in 0..calls.len() {
            assert_eq!(acted_on(&calls[start..]), [0; 0], "from call {start}");
        }
    }

    #[test]
    fn bodies_of_known_length_are_never_taken_for_messages() {
        let request = format!("POST / HTTP/1.1\r\nContent-Length: {}\r\n\r\n", REQUEST.len());
        let response = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", RESPONSE.len());
        let early_response = [Read(&request), Write(&response), Read(REQUEST), Write(RESPONSE)];
        assert_eq!(acted_on(&early_response), [1]);
        let pipelined = [Write(&response), Read(REQUEST), Write(RESPONSE), Write(RESPONSE)];
        assert_eq!(acted_on(&pipelined), [0; 0]);
    }

    #[test]
    fn a_head_response_from_before_watching_delays_the_header_and_endangers_no_body() {
        let head = "HTTP/1.1 200 OK\r\nContent-Length: 99999\r\n\r\n";
        let exchange = || [Read(REQUEST), Write(RESPONSE)];
        let calls: Vec<Call> =
            [Write(head)].into_iter().chain((0..3).flat_map(|_| exchange())).collect();
        assert_eq!(acted_on(&calls), [6]);
    }

    #[test]
    fn a_body_after_an_interim_and_a_final_response_in_one_write_is_left_alone() {
        let both = "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\n\r\n";
        assert_eq!(acted_on(&[Read(REQUEST), Write(both), Write(RESPONSE)]), [0; 0]);
    }

    #[test]
    fn exchanges_without_a_status_line_show_another_protocol_and_a_download_does_not() {
        let mut download = HttpConnection::default();
        let mut other = HttpConnection::default();
        for _ in 0..MAX_UNRECOGNISED_EXCHANGES {
            download.handle_write(|| vec![0x17; 5]);
            other.handle_read(5, || vec![0x17; 5]);
            other.handle_write(|| vec![0x17; 5]);
        }
        assert_eq!(download.state(), ConnectionState::Unrecognised);
        assert_eq!(other.state(), ConnectionState::NotHttp);
    }

    #[test]
    fn a_connection_that_was_told_to_close_carries_no_further_response() {
        let found = actions(&[Read(REQUEST), Write(RESPONSE), Read(REQUEST), Write(RESPONSE)]);
        assert_eq!(found.len(), 2);
        assert_eq!(found[1], (3, "disconnect".to_owned()));
    }

    #[test]
    fn text_that_only_resembles_a_request_or_a_status_line_is_not_one() {
        for request in ["GET key\r\n", "PING\r\n", "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", "GET / HTT"]
        {
            assert_eq!(acted_on(&[Read(request), Write(RESPONSE)]), [0; 0], "{request}");
        }
        for response in ["HTTP/1.1 200 OK", "HTTP/1.1 2xx\r\n", "HTTP/1.0 200 OK\r\n\r\n"] {
            assert_eq!(acted_on(&[Read(REQUEST), Write(response)]), [0; 0], "{response}");
        }
    }
}
