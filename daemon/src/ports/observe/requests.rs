//! Tells which of a worker's connections have a request in flight, without looking at their data.
//!
//! This is an estimate from the kernel's statistics, which holds for any protocol in which the
//! client asks and the server answers, with or without TLS.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use pmr_core::event::Address;

use super::connections::is_on_port;
use super::sock_diag::{self, CLOSE_WAIT, ESTABLISHED, TcpSocketInfo, bytes_at, find_attribute};

/// A response that has been silent for this long counts as finished.
const RESPONSE_GAP_MILLIS: u32 = 100;
/// A request that has had no answer for this long is taken for a message that needs none.
const MAX_REQUEST_AGE_MILLIS: u32 = 30_000;

/// What has been sent and received on a TCP connection, and when.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TcpActivity {
    unread_bytes: u32,
    unacknowledged_bytes: u32,
    millis_since_sent: u32,
    millis_since_received: u32,
    millis_since_acknowledged: u32,
    segments_sent: u32,
    segments_received: u32,
}

impl TcpActivity {
    pub(crate) fn has_request_in_flight(&self) -> bool {
        let is_responding = self.unacknowledged_bytes > 0
            || (self.segments_sent > 0 && self.millis_since_sent < RESPONSE_GAP_MILLIS);
        let is_recent = self.millis_since_received < MAX_REQUEST_AGE_MILLIS;
        self.unread_bytes > 0 || is_responding || (is_recent && self.client_spoke_last())
    }

    pub(super) fn has_received_within(&self, time: Duration) -> bool {
        self.segments_received > 0 && u128::from(self.millis_since_received) < time.as_millis()
    }

    fn client_spoke_last(&self) -> bool {
        if self.segments_received == 0 {
            return false;
        }
        if self.segments_sent == 0 || self.millis_since_received < self.millis_since_sent {
            return true;
        }
        // The kernel's clock ticks only every few milliseconds. Equal times mean either a quick
        // response, or a request that has followed a response at once. In the second case the
        // request was the client's last packet. Also, if each response has k segments, a connection
        // with no open request has sent k times as many segments as it has received.
        self.millis_since_received == self.millis_since_sent
            && self.millis_since_acknowledged == self.millis_since_received
            && !self.segments_sent.is_multiple_of(self.segments_received)
    }

    /// Whether the request that was in flight at `earlier` still is. A busy connection always has
    /// one in flight, but a new request shows that the earlier one has been answered.
    pub(crate) fn continues_request_of(&self, earlier: &Self) -> bool {
        let has_moved_on = self.segments_sent != earlier.segments_sent
            && self.segments_received != earlier.segments_received
            && self.client_spoke_last();
        self.has_request_in_flight() && !has_moved_on
    }
}

/// Returns the activity of each accepted TCP connection on `addresses`, by inode. This blocks.
pub(crate) fn tcp_activity(addresses: &[Address]) -> io::Result<HashMap<u64, TcpActivity>> {
    let mut activities = HashMap::new();
    visit_tcp_activity(|socket, activity| {
        if is_on_port(socket, addresses) {
            activities.insert(socket.inode, activity);
        }
    })?;
    Ok(activities)
}

/// Calls `visit` for each of the machine's TCP connections. This blocks.
pub(super) fn visit_tcp_activity(
    mut visit: impl FnMut(&TcpSocketInfo, TcpActivity),
) -> io::Result<()> {
    sock_diag::dump_tcp_sockets(&[ESTABLISHED, CLOSE_WAIT], 1 << (INET_DIAG_INFO - 1), |body| {
        if let Some(socket) = sock_diag::parse_socket(body)
            && let Some(activity) = parse_activity(body)
        {
            visit(&socket, activity);
        }
    })
}

/// The attribute that holds a `struct tcp_info`.
const INET_DIAG_INFO: u16 = 2;

/// Parses a `struct inet_diag_msg` and the attributes after it.
fn parse_activity(body: &[u8]) -> Option<TcpActivity> {
    const STATE_OFFSET: usize = 1;
    const RQUEUE_OFFSET: usize = 56;
    const WQUEUE_OFFSET: usize = 60;
    const ATTRIBUTES_OFFSET: usize = 72;
    // Offsets in `struct tcp_info`.
    const LAST_DATA_SENT_OFFSET: usize = 44;
    const LAST_DATA_RECV_OFFSET: usize = 52;
    const LAST_ACK_RECV_OFFSET: usize = 56;
    const DATA_SEGS_IN_OFFSET: usize = 152;
    const DATA_SEGS_OUT_OFFSET: usize = 156;

    let number_at = |bytes: &[u8], offset| bytes_at(bytes, offset).map(u32::from_ne_bytes);
    let info = find_attribute(body.get(ATTRIBUTES_OFFSET..)?, INET_DIAG_INFO)?;
    // The client's FIN counts as one byte of the receive queue.
    let fin_bytes = if body.get(STATE_OFFSET) == Some(&CLOSE_WAIT) { 1 } else { 0 };
    Some(TcpActivity {
        unread_bytes: number_at(body, RQUEUE_OFFSET)?.saturating_sub(fin_bytes),
        unacknowledged_bytes: number_at(body, WQUEUE_OFFSET)?,
        millis_since_sent: number_at(info, LAST_DATA_SENT_OFFSET)?,
        millis_since_received: number_at(info, LAST_DATA_RECV_OFFSET)?,
        millis_since_acknowledged: number_at(info, LAST_ACK_RECV_OFFSET)?,
        segments_sent: number_at(info, DATA_SEGS_OUT_OFFSET)?,
        segments_received: number_at(info, DATA_SEGS_IN_OFFSET)?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A connection with no queued data, from its two counts of segments and their ages.
    fn activity(received: (u32, u32), sent: (u32, u32)) -> TcpActivity {
        TcpActivity {
            segments_received: received.0,
            millis_since_received: received.1,
            millis_since_acknowledged: received.1.min(sent.1),
            segments_sent: sent.0,
            millis_since_sent: sent.1,
            ..TcpActivity::default()
        }
    }

    #[test]
    fn a_request_is_in_flight_until_its_response_has_been_sent() {
        assert!(activity((1, 500), (0, 500)).has_request_in_flight());
        assert!(activity((3, 500), (2, 900)).has_request_in_flight());
        assert!(activity((1, 900), (7, 20)).has_request_in_flight());
        assert!(!activity((3, 900), (3, 500)).has_request_in_flight());
    }

    #[test]
    fn an_unused_connection_and_an_old_unanswered_message_are_idle() {
        assert!(!activity((0, 0), (0, 0)).has_request_in_flight());
        assert!(!activity((2, 40_000), (1, 50_000)).has_request_in_flight());
    }

    #[test]
    fn within_one_tick_of_the_clock_the_counts_decide() {
        assert!(!activity((5, 500), (5, 500)).has_request_in_flight());
        assert!(!activity((5, 500), (10, 500)).has_request_in_flight());
        assert!(activity((6, 500), (5, 500)).has_request_in_flight());
        assert!(activity((6, 500), (10, 500)).has_request_in_flight());
    }

    #[test]
    fn a_later_request_does_not_prolong_an_earlier_one_but_an_upload_or_a_download_does() {
        let earlier = activity((3, 10), (2, 50));
        assert!(!activity((4, 5), (3, 30)).continues_request_of(&earlier));
        assert!(activity((9, 5), (2, 250)).continues_request_of(&earlier));
        assert!(activity((3, 210), (9, 5)).continues_request_of(&earlier));
    }
}
